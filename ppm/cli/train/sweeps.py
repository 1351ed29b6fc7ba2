"""What a sweep of runs adds: the runs that it has made before, the trials that a search has left, and advice."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ppm.cli.messages import say
from ppm.cli.overrides import parse
from ppm.cli.run_folder import RECORD, Run
from ppm.cli.train.config import RUN_KEYS, Config, is_the_same_run, trains_a_range
from ppm.cli.train.planning import TrainingJob
from ppm.errors import InputError
from ppm.training.search import resume_study


class EarlierRuns:
    """A folder is named after the swept values, so one config has other names in a narrower or a wider sweep."""

    def __init__(self) -> None:
        self.configs: dict[Path, dict[Path, Config]] = {}

    def folder_of(self, job: TrainingJob, planned: Mapping[Path, TrainingJob]) -> Path | None:
        """Another folder of its sweep that already holds the run that ``job`` asks for."""
        if job.error is not None or job.resumes or job.composed.hydra.sweep.subdir:
            return None
        if job.root not in self.configs:
            self.configs[job.root] = {}
            for record in sorted(job.root.glob(f"*/{RECORD}")):
                with suppress(InputError):
                    self.configs[job.root][record.parent] = _placeless(Run.open(record.parent).config, record.parent)
        asked = _placeless(job.config, job.folder)
        same = [folder for folder, stored in self.configs[job.root].items() if is_the_same_run(stored, asked)]
        return None if job.folder in same else next((folder for folder in same if folder not in planned), None)


def _placeless(config: Config, folder: Path) -> Config:
    """Without the run's own folder, which a callback's settings may name."""
    return json.loads(json.dumps(config).replace(json.dumps(str(folder.absolute()))[1:-1], ""))


def prepare_search(cfg: DictConfig, overrides: list[str]) -> None:
    """Set ``cfg.hydra.sweeper`` to the trials that are left."""
    sweeper = cfg.hydra.sweeper
    if not sweeper._target_.endswith(".OptunaSweeper"):
        return
    if sweeper.n_trials <= (random := sweeper.sampler.get("n_startup_trials", 0)):
        say(f"All {sweeper.n_trials} trials are random, since hydra.sweeper.sampler.n_startup_trials is {random}.")
    if not isinstance(sweeper.storage, str):
        return
    sweeper.study_name = sweeper.study_name or _study_name(cfg, overrides)
    ended, begun = resume_study(sweeper.storage, sweeper.study_name)
    say(f"The study {sweeper.study_name} has {ended} of its {sweeper.n_trials} trials.")
    sweeper.n_trials = max(0, sweeper.n_trials - ended)
    if sweeper.sampler.get("seed") is not None:
        sweeper.sampler.seed += begun  # or it would draw its first trials again


def _study_name(cfg: DictConfig, overrides: list[str]) -> str:
    """The same for the same search, so that one storage can hold many."""
    values: Any = OmegaConf.to_container(cfg)
    settings = {key: values.get(key) for key in (*RUN_KEYS, "metric") if key not in ("logger", "name")}
    space = [values["hydra"]["sweeper"]["params"], sorted(one for one in overrides if parse(one).is_sweep_override())]
    return f"ppm-{hashlib.sha256(ascii([settings, space]).encode()).hexdigest()[:8]}"


def point_out_shared_maps(jobs: list[TrainingJob]) -> None:
    """Tell the user where a sweep trains more maps than it needs."""
    pairs = [job for job in jobs if job.config["sigma"] is not None and not trains_a_range(job.config)]
    series = _grouped(pairs, lambda job: json.dumps(job.config | {"sigma": 0, "gamma": 0}, sort_keys=True))
    for members in series:
        for group in _grouped(members, lambda job: f"{_ratio(job):.9g}"):
            say(
                f"{' and '.join(job.label for job in group)} share the ratio σ/γ = {_ratio(group[0]):.4g}, so they "
                "learn the same map. They differ only in the test measurement's noise and the prior's strength."
            )
    if series and not series[0][0].resumes:
        values = {key: sorted({job.config[key] for job in series[0]}) for key in ("sigma", "gamma")}
        ranges = (
            f"'{key}=[{each[0]:g},{each[-1]:g}]'" if each[1:] else f"{key}={each[0]:g}" for key, each in values.items()
        )
        grid = (f"{key}={','.join(f'{value:g}' for value in each)}" for key, each in values.items())
        say(
            f"One map can serve all {len(series[0])} pairs of σ and γ: train it with {' '.join(ranges)}, then run "
            f"`ppm evaluate -m run=RUN {' '.join(grid)}`."
        )


def _grouped(jobs: list[TrainingJob], key: Callable[[TrainingJob], str]) -> list[list[TrainingJob]]:
    """The groups of two or more."""
    groups = defaultdict(list)
    for job in jobs:
        groups[key(job)].append(job)
    return [group for group in groups.values() if len(group) > 1]


def _ratio(job: TrainingJob) -> float:
    return job.config["sigma"] / job.config["gamma"]
