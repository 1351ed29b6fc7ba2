"""From one config that Hydra composed to a job: its checked values and its folder. Nothing is written yet."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_module
from omegaconf import DictConfig, OmegaConf

from ppm.cli.launcher import Job, as_typed, visible
from ppm.cli.overrides import as_config, as_values, escape_interpolations, is_referred_to, parse, values_of
from ppm.cli.run_folder import Run
from ppm.cli.targets import distrusted, foreign_targets, trusted
from ppm.cli.train.config import RUN_KEYS, Config, completed, require_same_training
from ppm.cli.train.layers import FROM_FILE, GROUPS, find_resumed, plain_name
from ppm.errors import InputError

# These steer the command, and are no part of a run.
COMMAND_KEYS = ("output", "resume", "trust", "metric", "launcher", "sweep", "hydra")


@dataclass(eq=False, kw_only=True)
class TrainingJob(Job):
    root: Path  # of its sweep
    resumes: bool = False
    checkpoint: Path | None = None  # where to go on from, if not the newest
    as_found: Run | None = None  # the folder's record before this job claimed it

    def open_run(self) -> Run:
        """The run that was claimed for it, by a short path where there is one."""
        folder = Path(self.composed.hydra.runtime.output_dir)  # absolute, since hydra.job.chdir may have moved us
        return Run.open(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder)


def plan_job(
    cfg: DictConfig, root: Path, swept: Sequence[str] | None, import_paths: list[Path], folder: Path | None = None
) -> TrainingJob:
    """The job of ``cfg``, in ``root`` or, if it is one of a sweep over the overrides ``swept``, below it."""
    give_name(cfg)
    with visible(cfg):
        label = _label(cfg, swept or [])
        folder = folder or (root if swept is None else root / (cfg.hydra.sweep.subdir or label))
        job = TrainingJob(label, folder, cfg, root=root)
        stored = _take_over(job, Path(str(cfg.resume)), swept is not None) if cfg.get("resume") else None
    cfg.hydra.runtime.output_dir = escape_interpolations(str(job.folder.absolute()))
    if cfg.hydra.output_subdir == ".hydra":
        cfg.hydra.output_subdir = None  # claiming writes it
    with visible(cfg):
        values = _run_values(cfg)
    if isinstance(values.get("loss"), str) and any(one.startswith("loss=") for one in job.overrides):
        # Hydra lets a plain value in an experiment beat the group that the command line chose.
        values["loss"] = as_values(compose(f"loss/{cfg.hydra.runtime.choices['loss']}"))["loss"]
    if stored is not None:
        values = _as_first_overridden(values, stored, job)
    job.config = trusted(values, cfg.get("resume") or cfg.get("init") or "The config", cfg.get("trust", False))
    if foreign_targets(job.config):
        earlier = job.config.get("import_paths", []) if cfg.get("trust") is True else []
        job.config["import_paths"] = list(dict.fromkeys([*earlier, *map(str, import_paths)]))
    else:
        job.config["import_paths"] = []
    with job.failing_on_bad_input():
        job.config = completed(job.config)
        if stored is not None:
            require_same_training(completed(stored.config, is_trusted=False), job.config, stored.path)
    return job


def config_of(*overrides: str) -> Config:
    """The checked values of the single run that these overrides give."""
    with initialize_config_module("ppm.conf", version_base="1.3"):
        job = plan_job(compose("train", list(overrides), return_hydra_config=True), Path(), None, [])
    if job.error is not None:
        raise job.error
    return job.config


def give_name(cfg: DictConfig) -> None:
    """A config without a name takes its operator's, or its task's if it trains no map."""
    with visible(cfg):
        if "name" in cfg and cfg.name is None:
            operator = (cfg.hydra.runtime.choices.get("operator") or "sweep").removeprefix(FROM_FILE)
            cfg.name = "prior" if cfg.get("task") == "prior" else operator


def _run_values(cfg: DictConfig) -> Config:
    keys = [str(key) for key in cfg if key not in COMMAND_KEYS]
    kept = [key for key in keys if key in RUN_KEYS or not is_referred_to(key, cfg)]
    return values_of(cfg, kept)


def _take_over(job: TrainingJob, source: Path, is_sweep: bool) -> Run:
    run, job.checkpoint = find_resumed(source)
    job.resumes = True
    if run.path.is_file():
        job.label = job.folder.name
        return run
    asks_for_folder = any(one.startswith(("++output=", "hydra.run.dir=")) for one in _all_overrides(job.composed))
    if asks_for_folder and not is_sweep and job.folder.resolve() != run.path.resolve():
        raise InputError(f"A resumed run stays in {run.path}. To go on in {job.folder}, copy the folder there first.")
    job.label, job.folder = run.label, run.path
    return run


def _as_first_overridden(values: Config, run: Run, job: TrainingJob) -> Config:
    """Given the experiment that made a run, what its command line or grid set still beats that experiment."""
    record = run.path / ".hydra" / "overrides.yaml"
    first = [str(one) for one in yaml.safe_load(record.read_text(encoding="utf-8")) or []] if record.is_file() else []
    experiments = {one for one in job.overrides if one.startswith(("+experiment=", "+primary="))}
    if "resumed" in job.composed.hydra.runtime.choices and not experiments & set(first):
        return values
    given = [parse(one).key_or_group for one in job.overrides]
    merged, stored = as_config(values), as_config(distrusted(run.config))
    kept = {key: OmegaConf.select(merged, key) for key in given if key.partition(".")[0] in run.config}
    for key in (parse(one).key_or_group for one in first):
        if (top := key.partition(".")[0]) in run.config and not (top in GROUPS and top in given):
            OmegaConf.update(merged, key, _unresolved(OmegaConf.select(stored, key)), merge=False, force_add=True)
    for key in kept.keys() - GROUPS:
        OmegaConf.update(merged, key, _unresolved(kept[key]), merge=False, force_add=True)
    return as_values(merged)


def _unresolved(value: Any) -> Any:
    return escape_interpolations(value) if isinstance(value, str) else value


def _all_overrides(cfg: DictConfig) -> list[str]:
    return as_typed(cfg.hydra.overrides.hydra) + as_typed(cfg.hydra.overrides.task)


def _label(cfg: DictConfig, swept: Sequence[str]) -> str:
    """Such as ``xct_sigma-0.01_gamma-0.05_seed-1``."""
    noise = () if cfg.get("task") == "prior" else ("sigma", "gamma")
    parts = [str(cfg.get("name")), *(f"{key}-{_spelt(cfg.get(key))}" for key in noise)]
    for override in map(parse, swept):
        if override.key_or_group not in ("operator", "name", "sigma", "gamma"):
            parts.append(f"{override.key_or_group}-{override.value()}")
    return "_".join(map(plain_name, parts))


def _spelt(value: Any) -> str:
    return "-to-".join(map(str, value)) if OmegaConf.is_list(value) else str(value)
