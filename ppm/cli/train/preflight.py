"""Refusing now what would fail, or be ignored, only after the wait in the queue."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from ppm.checks import whole_number
from ppm.cli.messages import is_bad_input, unknown_key
from ppm.cli.operator_setup import build_operator
from ppm.cli.overrides import as_config, as_values
from ppm.cli.slurm import check_job_script
from ppm.cli.targets import foreign_targets
from ppm.cli.train.planning import Job, is_referred_to, visible
from ppm.errors import InputError

_SLURM_KEYS = ("partition", "account", "constraint", "gpus", "nodes", "minutes")


def runs_here(job: Job) -> bool:
    return job.composed.hydra.launcher._target_.endswith(".BasicLauncher")


def check_launcher(jobs: list[Job], folder: Path) -> None:
    launcher, *others = (_launcher_of(job.composed) for job in jobs)
    if any(other != launcher for other in others):
        raise InputError("These jobs differ in their launcher, but a sweep has only one. Give each its own command.")
    on_slurm = launcher["_target_"].endswith("SlurmLauncher")
    for job in jobs:
        _require_effect(job, on_slurm)
    if "submitit" not in launcher["_target_"]:
        return
    tasks = whole_number("launcher.gpus (Hydra's tasks_per_node)", launcher["tasks_per_node"])
    nodes = whole_number("launcher.nodes", launcher["nodes"])
    if not on_slurm and tasks * nodes > 1:
        raise InputError(f"submitit's local executor runs one task here. Set trainer.devices={tasks} instead.")
    gpus = launcher["gpus_per_node"]
    for job in jobs:
        if job.error is not None:
            continue
        devices = job.config["trainer"]["devices"]
        processes = tasks if devices == "auto" else devices
        if (tasks * nodes > 1 and processes != tasks) or (gpus and gpus != processes):
            raise InputError(
                f"Each node would have {gpus or 0} GPUs and {tasks} tasks, with trainer.devices={devices}. "
                f"These must agree: set launcher.gpus={max(gpus or 0, tasks, processes)} and none of the others."
            )
        if nodes * processes > (batch := job.config["recipe"]["batch"]):
            raise InputError(f"A batch of {batch} cannot be shared among {nodes * processes} devices. Use fewer.")
    if on_slurm and any(job.error is None for job in jobs):
        check_job_script(launcher, folder)


def check_what_a_node_would_find(jobs: list[Job]) -> None:
    """A bad operator, callback or data set becomes the job's error. A user's own operator may need the compute node."""
    passed = []
    for job in jobs:
        setting = [job.config.get(key) for key in ("operator", "eval", "prior", "callbacks")]
        if job.error is not None or setting in passed:
            continue
        from ppm.cli.evaluation_setup import evaluation_callbacks
        from ppm.cli.train.additions import own_callbacks

        try:
            own_callbacks(job.config)
            if not foreign_targets([job.config["operator"], job.config["prior"]]):
                evaluation_callbacks(as_config(job.config), build_operator(job.config), job.folder)
            passed.append(setting)
        except Exception as error:
            if not is_bad_input(error):
                raise
            job.error = error


def _launcher_of(cfg: DictConfig) -> dict[str, Any]:
    """Without the keys that only name things, which may follow a job's values."""
    with visible(cfg):
        return as_values(cfg.hydra.launcher) | {"submitit_folder": "", "name": ""}


def _require_effect(job: Job, on_slurm: bool) -> None:
    """Only the command line's own ``launcher=`` may set aside the Slurm keys of an experiment."""
    group = job.composed.get("launcher") or {}
    replaced = any(one.startswith("launcher=") for one in job.overrides)
    for key in map(str, group):
        if key == "name" or is_referred_to(f"launcher.{key}", job.composed):
            continue
        if key not in _SLURM_KEYS:
            known = [name for name in group if name != key]
            raise InputError(f"{unknown_key(f'launcher.{key}', known)} Other options are under hydra.launcher.")
        typed = any(one.lstrip("+").startswith(f"launcher.{key}=") for one in job.overrides)
        if not (on_slurm and group.get("name") != "local") and (typed or not replaced):
            raise InputError(f"launcher.{key} has no effect with this launcher. Choose launcher=slurm_a100.")
