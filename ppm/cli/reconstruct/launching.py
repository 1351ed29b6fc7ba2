"""The blocks of a volume as a job array, with the launcher settings that training has."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import OmegaConf

from ppm.checks import whole_number
from ppm.cli.messages import say
from ppm.cli.slurm import SETUP, check_job_script, outside_any_job
from ppm.errors import InputError
from ppm.io.scans.unfinished import UnfinishedVolume

if TYPE_CHECKING:
    import submitit

DEFAULT_JOBS = 16
_SECONDS_BETWEEN_LOOKS = 2
# submitit takes these for any cluster, and the rest with the cluster's name before them.
_COMMON = (
    "timeout_min",
    "cpus_per_task",
    "gpus_per_node",
    "tasks_per_node",
    "mem_gb",
    "nodes",
    "name",
    "stderr_to_stdout",
)


@dataclass(frozen=True)
class _Task:
    """A job, which submitit requeues as it is after its time limit or pre-emption. Finished blocks are then skipped."""

    function: Callable[..., None]
    values: dict[str, Any]

    def __call__(self, path: Path, folder: Path, blocks: list[int]) -> None:
        self.function(self.values, path, folder, blocks)

    def checkpoint(self, *arguments: Any) -> "submitit.helpers.DelayedSubmission":
        import submitit

        return submitit.helpers.DelayedSubmission(self, *arguments)


@dataclass(frozen=True)
class Launcher:
    """``settings`` are those of Hydra's submitit launcher."""

    settings: dict[str, Any]
    task: _Task | None = None

    def for_task(self, function: Callable[..., None], values: dict[str, Any]) -> "Launcher":
        return replace(self, task=_Task(function, values))

    @property
    def cluster(self) -> str:
        return "slurm" if self.settings["_target_"].endswith("SlurmLauncher") else "local"

    def spread(
        self, path: Path, volume: UnfinishedVolume, blocks: list[int], count: int | None, show: Callable[[float], None]
    ) -> None:
        """Solve ``blocks`` in an array of ``count`` jobs, each on one device, and wait for them."""
        devices = whole_number("launcher.nodes", self.settings["nodes"]) * (self.settings["gpus_per_node"] or 1)
        count = min(len(blocks), count or (devices if devices > 1 else DEFAULT_JOBS))
        logs = volume.folder.absolute() / "logs"
        shares = [blocks[first::count] for first in range(count)]
        with outside_any_job():
            jobs = self._submit(logs, [(path, volume.folder.absolute(), share) for share in shares])
        named = " to ".join(dict.fromkeys((jobs[0].job_id, jobs[-1].job_id)))
        say(f"Submitted {count} job(s), {named}. Their logs are in {logs}. They go on if this command ends.")

        waiting = set(blocks)
        while not all(job.done() for job in jobs):
            time.sleep(_SECONDS_BETWEEN_LOOKS)
            waiting = {block for block in waiting if not volume.has(block)}
            show(len(blocks) - len(waiting))
        for job, share in zip(jobs, shares, strict=True):
            if not all(map(volume.has, share)):
                cause = [line for line in (job.stderr() or "").splitlines() if line.strip()][-1:] or [job.state]
                raise InputError(
                    f"Job {job.job_id} ended before its blocks were solved: {cause[0]} Its log is in {logs}. The same "
                    "command goes on from the blocks that are done."
                )

    def _submit(self, logs: Path, arguments: list[tuple[Any, ...]]) -> list["submitit.Job"]:
        import submitit
        from submitit.core.utils import FailedJobError

        settings = {key: value for key, value in self.settings.items() if key not in ("_target_", "submitit_folder")}
        settings |= {"name": "ppm-reconstruct", "nodes": 1, "tasks_per_node": 1}
        settings["gpus_per_node"] = 1 if settings["gpus_per_node"] else None
        requeues = {}
        if self.cluster == "slurm":
            check_job_script(settings, logs)
            settings["setup"] = [*SETUP, *(settings["setup"] or [])]
            requeues = {"slurm_max_num_timeout": settings.pop("max_num_timeout")}
        executor = submitit.AutoExecutor(logs, cluster=self.cluster, **requeues)
        named = {key if key in _COMMON else f"{self.cluster}_{key}": value for key, value in settings.items()}
        executor.update_parameters(**{key: value for key, value in named.items() if value is not None})
        assert self.task is not None
        try:
            return executor.map_array(self.task, *zip(*arguments, strict=True))
        except FailedJobError as error:
            raise InputError(f"Slurm refused the jobs: {error} Check the launcher keys.") from error


def chosen_launcher() -> Launcher | None:
    """The launcher of this command. In a sweep, Hydra has used it already for each of the sweep's jobs."""
    hydra = HydraConfig.get()
    if hydra.mode != RunMode.RUN or "submitit" not in hydra.launcher._target_:
        return None
    stored: Any = OmegaConf.to_container(hydra.launcher)
    launcher = Launcher({key: _plain(hydra.launcher[key]) for key in stored if key != "submitit_folder"})
    if launcher.cluster == "slurm":
        check_job_script(launcher.settings, Path("/"))  # before any work; the folder is checked once it is known
    return launcher


def _plain(value: Any) -> Any:
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
