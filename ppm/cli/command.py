"""What every command does with the configs that Hydra composes: plan jobs, check them, launch them, list failures."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from ppm.cli.launcher import Job, Launcher, visible
from ppm.cli.messages import describe, is_bad_input, require_known_keys
from ppm.cli.overrides import is_referred_to
from ppm.errors import InputError


class Command(ABC):
    """A command must say how to ``launch`` its jobs. The other steps suit one whose job is its config, on one device.

    Attributes:
        is_sweep, searches: Whether Hydra sweeps, and whether its sweeper reads what the jobs return.
        folder: Of the sweep, or the single job. The launcher's logs go there.
        keys: All that it reads. Without any, it must itself refuse what it does not know.
    """

    is_sweep = searches = False
    folder: Path
    keys: Collection[str] = ()

    def __init__(self) -> None:
        self.jobs: list[Any] = []

    def folder_of(self, cfg: DictConfig) -> Path:
        with visible(cfg):
            return Path(str(cfg.hydra.sweep.dir))

    def takes_the_grid(self, cfg: DictConfig, overrides: list[str]) -> bool:
        """Whether a grid or sweeper that ``cfg`` brings applies."""
        return True

    def prepare_sweep(self, cfg: DictConfig, overrides: list[str]) -> None:  # noqa: B027
        """Adjust the config that the sweeper is about to be made from."""

    def plan(self, cfg: DictConfig, root: Path, swept: list[str]) -> list[Any]:
        """The jobs of one config, in which the overrides ``swept`` vary. ``root`` is the folder of its sweep.

        Nothing is written yet. A mistake that need not stop the other jobs becomes the job's ``error``.
        """
        if self.keys:
            given = [key for key in map(str, cfg) if key != "hydra" and not is_referred_to(key, cfg)]
            require_known_keys("", given, self.keys)
        with visible(cfg):
            folder = root / str(cfg.hydra.sweep.subdir) if self.is_sweep else Path(str(cfg.hydra.run.dir))
        return [Job(" ".join(swept) or cfg.hydra.job.config_name, folder, cfg)]

    def check(self, jobs: list[Any], launcher: Launcher) -> None:
        """Refuse now what would fail only after the wait in the queue."""
        for job in jobs:
            self.check_devices(job, launcher)
        launcher.check_job_script(self.folder)
        passed = []
        for job in jobs:
            # Reading a test set takes long, and σ, γ and the seed decide nothing that planning has not checked.
            setting = {key: value for key, value in job.config.items() if key not in ("sigma", "gamma", "seed")}
            if setting not in passed:
                with job.failing_on_bad_input():
                    self.check_before_the_queue(job)
                    passed.append(setting)

    def check_devices(self, job: Any, launcher: Launcher) -> None:
        if launcher.tasks * launcher.nodes > 1:
            raise InputError("Each of these jobs runs on one device. Leave launcher.gpus and launcher.nodes at 1.")

    def check_before_the_queue(self, job: Any) -> None:  # noqa: B027
        """Raise what a node would find wrong with ``job``, as far as this machine can tell."""

    @abstractmethod
    def launch(self, jobs: list[Any], launcher: Launcher) -> None:
        """Carry out those of ``jobs`` that have no error yet."""

    def run(self, batch: list[Job], launcher: Launcher) -> None:
        """One batch of the sweeper. A job that was planned before is not run again."""
        speaks_for_all = not self.jobs and (len(batch) > 1 or not self.searches)
        new = [job for job in dict.fromkeys(batch) if job not in self.jobs]
        if not launcher.is_here and sound(new):
            self.check(sound(new), launcher)
        # A mistake that all jobs share is one of the command line, and leaves nothing behind.
        if speaks_for_all and new[0].error is not None and len({job.reason for job in new}) == 1:
            raise new[0].error
        self.jobs += new
        self.launch(new, launcher)

    def conclude(self) -> None:
        """Raise if any job failed."""
        if not (failed := [job for job in self.jobs if job.error is not None]):
            return
        if len(self.jobs) == 1 and not (self.is_sweep and is_bad_input(failed[0].error)):
            raise failed[0].error
        place = f" in {self.folder}" if self.folder.is_dir() else ""
        lines = [f"  {job.label}: {describe(job.error)}" for job in failed]
        raise InputError("\n".join([f"{len(failed)} of {len(self.jobs)} jobs{place} failed:", *lines]))


def sound(jobs: list[Any]) -> list[Any]:
    """The jobs that have no error."""
    return [job for job in jobs if job.error is None]
