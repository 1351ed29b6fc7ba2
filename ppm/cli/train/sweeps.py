"""What a sweep of runs adds: the runs that it has made before, the metric that a job returns, and advice."""

import csv
import json
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ppm.cli.messages import say
from ppm.cli.run_folder import RECORD, Run
from ppm.cli.train.config import Config, is_the_same_run, trains_a_range
from ppm.cli.train.planning import TrainingJob
from ppm.errors import InputError

_DEFAULT = "eval/ppm/mace_nrmse_gt"
_ON_NOISE = ("val/loss", "val/res_nrmse")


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


def metric_name(metric: Any) -> str:
    return str(metric or _DEFAULT)


def require_metric(metric: Any, config: Config, is_needed: bool) -> None:
    """Refuse a name that does not exist and, if a sweeper needs it, a config that would not measure it."""
    name, settings = metric_name(metric), config["eval"]
    if name in _ON_NOISE:
        is_measured = name == "val/loss" or (config["sigma"] is not None and config["recipe"]["reference_samples"] > 0)
    elif name == _DEFAULT or _is_a_column(name):
        _, method, column = name.split("/")
        in_mace = column.startswith("mace_")
        is_listed = method == "ppm" or method in settings.get("mace_methods" if in_mace else "methods", [])
        is_measured = settings["name"] != "none" and is_listed and not (in_mace and settings.get("mace_images") == 0)
    else:
        raise InputError(
            f"There is no metric {name!r}. Choose {', '.join(_ON_NOISE)}, or eval/METHOD/COLUMN for a cell of "
            f"results.csv, such as {_DEFAULT}."
        )
    if is_needed and not is_measured:
        raise InputError(f"The sweeper needs {name}, which this config does not measure. Set eval= or another metric=.")


def read_metric(folder: Path, metric: Any) -> float | None:
    """From a finished run's files. A metric on noise is that of the best weights."""
    name = metric_name(metric)
    if name in _ON_NOISE:
        with (folder / "metrics.csv").open(encoding="utf-8", newline="") as file:
            rows = [row for row in csv.DictReader(file) if row.get("val/loss")]
        value = min(rows, key=lambda row: float(row["val/loss"])).get(name)
    elif (folder / "results.json").is_file():
        _, method, column = name.split("/")
        rows = json.loads((folder / "results.json").read_text(encoding="utf-8"))["rows"]
        value = next((row.get(column) for row in rows if row["method"] == method), None)
    else:
        value = None
    return None if value in (None, "") else float(value)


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


def _is_a_column(name: str) -> bool:
    if name.count("/") != 2 or not name.startswith("eval/"):
        return False
    from ppm.evaluation import Row

    return name.rpartition("/")[2] in Row.__annotations__.keys() - {"operator", "method"}
