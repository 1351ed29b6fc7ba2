"""Handing claimed runs to Hydra's launcher, and what each of its tasks then does."""

import os
import shutil
import signal
import sys
import time
from pathlib import Path
from typing import Any

import hydra
import submitit
from omegaconf import DictConfig
from submitit.core.utils import UncompletedJobError

from ppm.checks import whole_number
from ppm.cli.messages import describe, is_bad_input, say
from ppm.cli.overrides import literal, parse
from ppm.cli.planning import Plan
from ppm.cli.run_folder import Run
from ppm.errors import InputError

_SECONDS_FOR_SLURM_TO_ACT = 600


def check_launcher(plan: Plan) -> None:
    """Refuse now what would fail only after the wait in the queue."""
    launcher = plan.launcher
    if "submitit" not in launcher["_target_"]:
        return
    on_slurm = launcher["_target_"].endswith("SlurmLauncher")
    tasks = whole_number("launcher.gpus (Hydra's tasks_per_node)", launcher["tasks_per_node"])
    nodes = whole_number("launcher.nodes", launcher["nodes"])
    if not on_slurm and tasks * nodes > 1:
        raise InputError(f"submitit's local executor runs one task here. Set trainer.devices={tasks} instead.")
    gpus = launcher["gpus_per_node"]
    for job in plan.jobs:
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
    if on_slurm:
        _check_slurm(launcher, plan.folder)


def submit(runs: list[Run], plan: Plan, arguments: list[str], config_dir: Path | None) -> None:
    """Launch one job for each run, and wait for all. Each job leaves its outcome in the run's record."""
    folder = plan.folder.absolute()
    for_launcher = [argument for argument in arguments if _concerns_launcher(parse(argument).key_or_group)]
    sys.argv[1:] = [
        "--multirun",
        *([f"--config-dir={config_dir}"] if config_dir else []),
        *for_launcher,
        f"hydra.sweep.dir={literal(str(folder))}",
        "resume=" + ",".join(literal(str(run.path.absolute())) for run in runs),
    ]
    earlier = _job_ids(folder)
    say(f"Submitting {len(runs)} job(s). Their logs are in {folder / '.submitit'}. They go on if this command ends.")
    try:
        hydra.main("pkg://ppm.conf", "train", version_base="1.3")(run_task)()
    except UncompletedJobError as error:
        # Hydra stops waiting at the first job that the scheduler ended, as for lack of memory.
        say(str(error).strip())
        if plan.launcher["_target_"].endswith("SlurmLauncher"):
            for job_id in _job_ids(folder) - earlier:
                submitit.SlurmJob(folder / ".submitit" / "%j", job_id).wait()


def run_task(cfg: DictConfig) -> None:
    """One task of a launched job. Bad input is recorded and not raised, which would end Hydra's wait for the others."""
    from ppm.cli.job import follow, lead
    from ppm.cli.processes import ranks_started_for_us
    from ppm.training.signals import Interrupted

    try:
        with ranks_started_for_us() as ranks:
            if ranks.rank:
                follow(ranks)
            else:
                lead(Run.open(cfg.resume), ranks)
    except Interrupted as stop:
        say(f"Stopped by {stop}.")
        if stop.number == signal.SIGUSR2:
            signal.raise_signal(stop.number)  # on rank zero, submitit's handler now requeues the job and exits
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if "SLURM_JOB_ID" in os.environ:
            # Slurm requeues a pre-empted job only if it ends the job itself.
            time.sleep(_SECONDS_FOR_SLURM_TO_ACT)
        sys.exit(128 + stop.number)
    except Exception as error:
        if not is_bad_input(error):
            sys.excepthook(type(error), error, error.__traceback__)
        say(describe(error))


def _check_slurm(launcher: dict[str, Any], folder: Path) -> None:
    for key, value in {**launcher, **launcher["additional_parameters"], "output": str(folder.absolute())}.items():
        if isinstance(value, str) and not value.isprintable():
            raise InputError(f"{key} holds a line break or control character, which cannot go into a job script.")
    if set(str(folder.absolute())) & set("%\\"):
        raise InputError(f"Slurm reads % and \\ in {folder.absolute()} as patterns. Choose another output=.")
    if whole_number("launcher.minutes", launcher["timeout_min"]) * 60 <= launcher["signal_delay_s"]:
        raise InputError(
            f"A job stops {launcher['signal_delay_s']} s before its time limit, so it would never train. "
            "Raise launcher.minutes."
        )
    if not shutil.which("sbatch"):
        raise InputError("sbatch is not on this machine. Submit from a login node, or set launcher=local.")


def _concerns_launcher(key: str) -> bool:
    return key.startswith(("launcher", "hydra")) and not key.startswith(("hydra.run", "hydra.sweep", "hydra.mode"))


def _job_ids(folder: Path) -> set[str]:
    return {path.parent.name for path in folder.glob(".submitit/*/*_submitted.pkl")}
