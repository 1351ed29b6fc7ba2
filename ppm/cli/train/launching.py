"""Handing claimed jobs to the launcher that their config chose, and what each of its tasks then does."""

import os
import signal
import sys
import time
from copy import deepcopy
from pathlib import Path
from typing import Any

from hydra.core.plugins import Plugins
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, open_dict

from ppm.cli.messages import describe, is_bad_input, say
from ppm.cli.overrides import escape_interpolations, inert, literal, parse
from ppm.cli.plugins import FailingAloud
from ppm.cli.run_folder import Run
from ppm.cli.slurm import SETUP, asks_for_gpus, outside_any_job
from ppm.cli.train.planning import Job, visible
from ppm.errors import InputError

_SECONDS_FOR_SLURM_TO_ACT = 600
_SECONDS_FOR_OTHER_TASKS_TO_REPORT = 5


def launch(jobs: list[Job], folder: Path, context: HydraContext, task: TaskFunction) -> None:
    """Run ``task`` for each job, and wait for all. Each leaves its outcome in its run's record."""
    master = deepcopy(jobs[0].composed)
    master.hydra.sweep.dir = escape_interpolations(str(folder.absolute()))
    if master.hydra.output_subdir == ".hydra":
        master.hydra.output_subdir = None  # claiming has written it
    target = master.hydra.launcher._target_
    if target.endswith("SlurmLauncher"):
        master.hydra.launcher.setup = [*SETUP, *(master.hydra.launcher.setup or [])]
    callbacks: Any = FailingAloud(context.callbacks) if "submitit" in target else context.callbacks
    claimed = HydraContext(config_loader=_ClaimedConfigs(), callbacks=callbacks)  # type: ignore[arg-type]
    with visible(master):
        launcher = Plugins.instance().instantiate_launcher(hydra_context=claimed, task_function=task, config=master)
        logs = Path(master.hydra.launcher.get("submitit_folder", ""))
    batch = [[f"resume={literal(str(job.folder.absolute()))}"] for job in jobs]
    if "submitit" not in target:
        if not target.endswith(".BasicLauncher"):
            say(f"Running {len(jobs)} job(s) through {target.rpartition('.')[2]}.")
        launcher.launch(batch, initial_job_idx=jobs[0].composed.hydra.job.get("num", 0))
        return

    from submitit.core.utils import FailedSubmissionError, UncompletedJobError

    earlier, on_slurm = _submitted(logs), target.endswith("SlurmLauncher")
    outliving = " They go on if this command ends." if on_slurm else ""
    say(f"Submitting {len(jobs)} job(s). Their logs are in {logs.parent}.{outliving}")
    try:
        with outside_any_job():
            launcher.launch(batch, initial_job_idx=jobs[0].composed.hydra.job.get("num", 0))
    except (UncompletedJobError, FailedSubmissionError) as error:
        if not _submitted(logs) - earlier:
            raise InputError(f"The jobs were not accepted: {str(error).strip()}") from error
        # Hydra stops waiting at the first job that fails, or that the scheduler ends.
        for job_id in _submitted(logs) - earlier:
            _wait_for(logs, job_id, on_slurm)
        if any(Run.open(job.folder).state not in ("finished", "failed") for job in jobs):
            say(str(error).strip())


def run_of(cfg: DictConfig) -> Run:
    """The run that a task was launched for, by a short path where there is one."""
    folder = Path(cfg.resume)
    return Run.open(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder)


def run_task(cfg: DictConfig) -> None:
    """One task of a job in another process."""
    from ppm.cli.train.job import follow, lead
    from ppm.cli.train.processes import ranks_started_for_us
    from ppm.training.signals import Interrupted

    try:
        with ranks_started_for_us() as ranks:
            if ranks.rank:
                follow(ranks)
            else:
                lead(run_of(cfg), ranks, needs_gpu=asks_for_gpus(cfg))
    except Interrupted as stop:
        say(f"Stopped by {stop}.")
        if stop.number == signal.SIGUSR2:
            signal.raise_signal(stop.number)  # on rank zero, submitit's handler now requeues the job and exits
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if os.environ.get("SUBMITIT_EXECUTOR") == "slurm":
            # Slurm requeues a pre-empted job only if it ends the job itself.
            time.sleep(_SECONDS_FOR_SLURM_TO_ACT)
        sys.exit(128 + stop.number)
    except Exception as error:
        if not is_bad_input(error):
            sys.excepthook(type(error), error, error.__traceback__)
        say(describe(error))
        if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
            time.sleep(_SECONDS_FOR_OTHER_TASKS_TO_REPORT)  # since the first to fail gets the others killed
        # The error itself may not pickle, or not on the machine that waits.
        raise RuntimeError(describe(error)) from None


class _ClaimedConfigs:
    """Stands in for Hydra's config loader, so that a job runs what was checked, whatever becomes of the YAML files."""

    def load_sweep_config(self, master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
        cfg = deepcopy(master_config)
        with open_dict(cfg):
            cfg.resume = cfg.hydra.sweep.dir = parse(sweep_overrides[0]).value()
            cfg.hydra.sweep.subdir = ""
            for key, value in inert(Run.open(cfg.resume).config).items():
                cfg[key] = value
        return cfg


def _submitted(logs: Path) -> set[str]:
    return {path.name.removesuffix("_submitted.pkl") for path in logs.parent.rglob("*_submitted.pkl")}


def _wait_for(logs: Path, job_id: str, on_slurm: bool) -> None:
    import submitit

    if on_slurm:
        submitit.SlurmJob(logs, job_id).wait()
    else:
        try:
            os.waitpid(int(job_id), 0)  # A local job's id is that of our child process.
        except ChildProcessError:
            return
