"""A job array through submitit, on Slurm or on this machine: checked, submitted, and waited for."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NoReturn

from ppm.checks import whole_number
from ppm.cli.messages import say
from ppm.errors import InputError

# Lines of the job script. Hydra's launcher config has no key for srun's arguments, so they go by its variables.
_SETUP = (
    "export SLURM_KILL_BAD_EXIT=1  # srun --kill-on-bad-exit: one failed task ends the others",
    'test -z "$SLURM_CPUS_PER_TASK" || export SRUN_CPUS_PER_TASK="$SLURM_CPUS_PER_TASK"  # for Slurm 22.05 to 23.02',
)
_ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED"}
_ENDED |= {"TIMEOUT", "GONE"}  # The last is ours, for a job that squeue no longer knows.
_SECONDS_BETWEEN_LOOKS = 1
_MOST_SECONDS_BETWEEN_SQUEUES = 60
_SECONDS_FOR_OTHER_TASKS_TO_REPORT = 5
# As it stands in the traceback that submitit brings back.
_OUR_ERROR = re.compile(r"^ppm\.errors\.InputError: (.*?)\s*^-{20}", re.MULTILINE | re.DOTALL)


class RefusedError(InputError):
    """No job was accepted."""


def check_job_script(settings: dict[str, Any], folder: Path) -> None:
    """``settings`` are the values of ``hydra.launcher``, and ``folder`` is to hold the logs."""
    for key, value in {**settings, **settings["additional_parameters"], "output": str(folder.absolute())}.items():
        if isinstance(value, str) and not value.isprintable():
            raise InputError(f"{key} holds a line break or control character, which cannot go into a job script.")
    if set(str(folder.absolute())) & set("%\\"):
        raise InputError(f"Slurm reads % and \\ in {folder.absolute()} as patterns. Choose another output=.")
    if whole_number("launcher.minutes", settings["timeout_min"]) * 60 <= settings["signal_delay_s"]:
        raise InputError(
            f"A job stops {settings['signal_delay_s']} s before its time limit, so it would never work. "
            "Raise launcher.minutes."
        )
    if not shutil.which("sbatch"):
        raise InputError("sbatch is not on this machine. Submit from a login node, or set launcher=local.")


def run_array(
    tasks: Sequence[Callable[[], None]], settings: dict[str, Any], logs: Path, cluster: str, watch: Callable[[], None]
) -> list[str | None]:
    """Submit ``tasks`` and wait for all, calling ``watch`` meanwhile. Returns why each failed, or None."""
    jobs = _submit(tasks, settings, logs, cluster)
    named = " to ".join(dict.fromkeys((jobs[0].job_id, jobs[-1].job_id)))
    outliving = " They go on if this command ends." if cluster == "slurm" else ""
    say(f"Submitted {len(jobs)} job(s), {named}. Their logs are in {logs.parent}.{outliving}")
    queue = _Queue(jobs[0].job_id.partition("_")[0]) if cluster == "slurm" else None
    waiting = jobs
    while waiting:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
        if queue is None:
            waiting = [job for job in waiting if not job.done()]
        else:
            ended = queue.ended()
            waiting = [job for job in waiting if job.job_id not in ended and len(_reports(job)) < job.num_tasks]
        watch()
    return [_why_failed(job, job.state if queue is None else queue.states.get(job.job_id)) for job in jobs]


def job_id() -> str:
    """Of the job that this process belongs to."""
    import submitit

    return submitit.JobEnvironment().job_id


def fail(reason: str) -> NoReturn:
    """End a task with an error, which is how Slurm and the waiting command learn of it."""
    if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        time.sleep(_SECONDS_FOR_OTHER_TASKS_TO_REPORT)  # since the first to fail gets the others killed
    raise InputError(reason)


@dataclass
class _Requeued:
    """After its time limit or pre-emption a task starts again, and finds in its folder what it has done."""

    task: Callable[[], None]

    def __call__(self) -> None:
        self.task()

    def checkpoint(self) -> Any:
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


class _Queue:
    """The states of an array's jobs. submitit needs accounting for these, and takes a suspended job for ended.

    A job that squeue has never listed may be on another cluster, so only its result ends the wait for it.
    """

    def __init__(self, array: str) -> None:
        self.array = array
        self.states: dict[str, str] = {}
        self.earlier: dict[str, str] = {}
        self.start = self.next_look = time.monotonic()

    def ended(self) -> set[str]:
        """Those that were found so twice, since a job may pass through such a state on its way to a requeue."""
        if (now := time.monotonic()) >= self.next_look and shutil.which("squeue"):
            self.next_look = now + min((now - self.start) / 5, _MOST_SECONDS_BETWEEN_SQUEUES)
            command = ["squeue", "--noheader", "--array", "--states=all", "--format=%i %T", f"--jobs={self.array}"]
            answer = subprocess.run(command, capture_output=True, text=True)
            if answer.returncode == 0 or "Invalid job id" in answer.stderr:  # and not a controller that is busy
                gone = {job: state if state in _ENDED else "GONE" for job, state in self.states.items()}
                listed = dict(re.findall(r"^(\S+) (\w+)$", answer.stdout, re.MULTILINE))
                self.earlier, self.states = self.states, gone | listed
        return {job for job, state in self.earlier.items() if {state, self.states[job]} <= _ENDED}


def _submit(tasks: Sequence[Callable[[], None]], settings: dict[str, Any], logs: Path, cluster: str) -> list[Any]:
    import submitit
    from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf
    from submitit.core.utils import FailedJobError, FailedSubmissionError

    if cluster == "slurm":
        settings = settings | {"setup": [*_SETUP, *(settings["setup"] or [])]}
    common = {field.name for field in fields(BaseQueueConf)}
    given = {key: value for key, value in settings.items() if key != "_target_" and value is not None}
    named = {key if key in common else f"{cluster}_{key}": value for key, value in given.items()}
    requeues = {key: named.pop(key) for key in named.keys() & {"slurm_max_num_timeout"}}
    executor = submitit.AutoExecutor(logs, cluster=cluster, **requeues)
    executor.update_parameters(**named)
    try:
        with _outside_any_job():
            return executor.submit_array([_Requeued(task) for task in tasks])
    except (FailedJobError, FailedSubmissionError) as error:
        raise RefusedError(f"Slurm refused the jobs, and none runs. Check the launcher keys.\n{error}") from error


def _reports(job: Any) -> list[Any]:
    """The tasks of ``job`` that have left their outcome."""
    return [task for task in map(job.task, range(job.num_tasks)) if task.paths.result_pickle.exists()]


def _why_failed(job: Any, state: str | None) -> str | None:
    reports = _reports(job)
    if error := next(filter(None, (task.exception() for task in reports)), None):
        return ours[1] if (ours := _OUR_ERROR.search(str(error))) else str(error)
    if len(reports) == job.num_tasks or state == "COMPLETED":
        return None
    log = (job.task(0).stderr() or "").splitlines()
    own = [line for line in log if line.strip() and not re.match(r"srun:|slurmstepd|submitit [A-Z]+ |\[\d{4}-", line)]
    last = f" Its last words: {own[-1]}" if own else ""
    return f"Job {job.job_id} ended as {state}, with no result. Its log is {job.task(0).paths.stderr}.{last}"


@contextmanager
def _outside_any_job() -> Iterator[None]:
    """Hide the variables of a job that we are inside, as in an ``srun --pty`` shell, from the jobs that we submit."""
    kept = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT")
    names = [name for name in os.environ if name.startswith(("SLURM_", "SLURMD_")) and not name.startswith(kept)]
    hidden = {name: os.environ.pop(name) for name in names} if "SLURM_JOB_ID" in os.environ else {}
    try:
        yield
    finally:
        os.environ.update(hidden)
