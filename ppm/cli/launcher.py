"""Running jobs where their config says: in this process, through submitit, or through another of Hydra's launchers."""

import gc
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobStatus, run_job, setup_globals
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf, open_dict

from ppm.checks import whole_number
from ppm.cli import slurm
from ppm.cli.messages import describe, is_bad_input, say, unknown_key
from ppm.cli.overrides import as_values, escape_interpolations, is_referred_to
from ppm.errors import InputError
from ppm.provenance import LAUNCH, Provenance, launched_by

_SLURM_KEYS = ("partition", "account", "constraint", "gpus", "nodes", "minutes")


@dataclass(eq=False)
class Job:
    """One piece of a command's work. It travels whole, so it runs what was checked, whatever becomes of the YAML files.

    Attributes:
        folder: Hydra's output folder, which is made when the job starts.
        config: The checked values of ``composed``, which is the config as Hydra made it.
        error: Why it cannot run, or failed.
        value: What it returns to a sweeper that searches.
        launch: The command that planned it.
    """

    label: str
    folder: Path
    composed: DictConfig
    config: dict[str, Any] = field(default_factory=dict)
    error: Exception | None = None
    value: Any = None
    launch: Provenance | None = field(default_factory=LAUNCH.get)

    @property
    def reason(self) -> str | None:
        return None if self.error is None else describe(self.error)

    @property
    def overrides(self) -> list[str]:
        return as_typed(self.composed.hydra.overrides.task)

    @contextmanager
    def failing_on_bad_input(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not is_bad_input(error):
                raise
            self.error = error


Work = Callable[[Any], None]  # of one job


class Launcher:
    """The launcher that ``jobs`` chose. ``settings`` are the values of ``hydra.launcher``.

    Raises:
        InputError: If they differ in it, or set keys that it would ignore.
    """

    def __init__(self, jobs: Sequence[Job], context: HydraContext) -> None:
        self.callbacks = context.callbacks
        self.settings, *others = map(_settings_of, jobs)
        if any(other | {"name": ""} != self.settings | {"name": ""} for other in others):
            raise InputError(
                "These jobs differ in their launcher, but a sweep has only one. Give each its own command."
            )
        target = self.settings["_target_"]
        self.name = target.rpartition(".")[2]
        self.is_here, self.submits = self.name == "BasicLauncher", "submitit" in target
        self.on_slurm = self.name == "SlurmLauncher"
        for job in jobs:
            self._require_effect(job)
        self.tasks = whole_number("launcher.gpus (Hydra's tasks_per_node)", self.settings.get("tasks_per_node", 1))
        self.nodes = whole_number("launcher.nodes", self.settings.get("nodes", 1))
        self.gpus = self.settings.get("gpus_per_node") or 0
        asked = self.gpus or self.settings.get("gpus_per_task") or "gpu" in (self.settings.get("gres") or "")
        self.asks_for_gpus = not self.is_here and bool(asked or OmegaConf.select(jobs[0].composed, "launcher.gpus"))

    def check_job_script(self, folder: Path) -> None:
        if self.on_slurm:
            slurm.check_job_script(self.settings, folder)

    def run(self, jobs: Sequence[Job], work: Work, folder: Path, watch: Callable[[], None] = lambda: None) -> None:
        """Do ``work`` for each job, and wait for all. A failure becomes the job's ``error``, and stops no other.

        The logs go below ``folder``, and ``watch`` is called now and then while submitted jobs run.

        Raises:
            slurm.RefusedError: If no job was accepted.
        """
        if self.is_here or not jobs:
            self.run_here(jobs, work)
        elif self.submits:
            self._submit(jobs, work, folder, watch)
        else:
            self._hand_over(jobs, work, folder)

    def run_here(self, jobs: Sequence[Job], work: Work) -> None:
        for job in jobs:
            job.error = _error_of(_as_hydra_job(job, work, self.callbacks))
            if len(jobs) > 1:
                if job.error is not None:
                    job.error = _reported(job.error, f"{job.label} failed: ")
                gc.collect()  # A Trainer and its module refer to each other, and would hold the device's memory.

    def _submit(self, jobs: Sequence[Job], work: Work, folder: Path, watch: Callable[[], None]) -> None:
        """Hydra's own plugin for submitit shows no job's id, and stops waiting at the first that fails."""
        self.check_job_script(folder)
        with visible(cfg := _config_in(folder, jobs[0])):
            logs = Path(cfg.hydra.launcher.submitit_folder)
        tasks = [partial(_on_a_node, job, work, self.callbacks, Singleton.get_state()) for job in jobs]
        reasons = slurm.run_array(tasks, self.settings, logs, "slurm" if self.on_slurm else "local", watch)
        for job, reason in zip(jobs, reasons, strict=True):
            job.error = None if reason is None else InputError(reason)

    def _hand_over(self, jobs: Sequence[Job], work: Work, folder: Path) -> None:
        say(f"Running {len(jobs)} job(s) through {self.name}.")
        batch = _Batch(jobs, work)
        context = HydraContext(config_loader=batch, callbacks=self.callbacks)  # type: ignore[arg-type]
        with visible(cfg := _config_in(folder, jobs[0])):
            plugin = Plugins.instance().instantiate_launcher(hydra_context=context, task_function=batch, config=cfg)
        outcomes = plugin.launch([[f"job={number}"] for number in range(len(jobs))], cfg.hydra.job.get("num", 0))
        for job, outcome in zip(jobs, outcomes, strict=True):
            job.error = _error_of(outcome)

    def _require_effect(self, job: Job) -> None:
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
            if not (self.on_slurm and group.get("name") != "local") and (typed or not replaced):
                raise InputError(f"launcher.{key} has no effect with this launcher. Choose launcher=slurm_a100.")


def as_typed(overrides: Any) -> list[str]:
    """Hydra's list of overrides, with any ``${...}`` in them left as text."""
    return list(map(str, OmegaConf.to_container(overrides) or []))


@contextmanager
def visible(cfg: DictConfig) -> Iterator[None]:
    """Let ``${hydra:...}`` resolve, as it does inside a job."""
    holder = HydraConfig.instance()
    earlier = holder.cfg
    holder.set_config(cfg)
    try:
        yield
    finally:
        holder.cfg = earlier
        OmegaConf.set_readonly(cfg.hydra, False)


@dataclass
class _Batch:
    """The config loader and the task that one of Hydra's launchers is given."""

    jobs: Sequence[Job]
    work: Work

    def load_sweep_config(self, master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
        number = int(sweep_overrides[0].removeprefix("job="))
        with open_dict(cfg := _config_in(self.jobs[number].folder, self.jobs[number])):
            cfg.job = number
        return cfg

    def __call__(self, cfg: DictConfig) -> None:
        try:
            with launched_by(self.jobs[cfg.job].launch):
                self.work(self.jobs[cfg.job])
        except Exception as error:
            raise _reported(error) from None


def _on_a_node(job: Job, work: Work, callbacks: Any, hydras_state: Any) -> None:
    Singleton.set_state(hydras_state)
    setup_globals()
    job.composed.hydra.job.id = slurm.job_id()
    if error := _error_of(_as_hydra_job(job, work, callbacks)):
        slurm.fail(str(_reported(error)))


def _as_hydra_job(job: Job, work: Work, callbacks: Any) -> JobReturn:
    """With Hydra's callbacks, logging and ``hydra.job`` settings."""
    context = HydraContext(config_loader=None, callbacks=callbacks)  # type: ignore[arg-type]
    with launched_by(job.launch):
        return run_job(lambda cfg: work(job), _config_in(job.folder, job), "hydra.sweep.dir", None, context)


def _error_of(outcome: JobReturn) -> Exception | None:
    return outcome._return_value if outcome.status == JobStatus.FAILED else None


def _reported(error: Exception, prefix: str = "") -> InputError:
    """Show ``error``, and return its text alone: its traceback holds tensors, and it may not pickle."""
    if not is_bad_input(error):
        traceback.print_exception(error)
    say(prefix + describe(error))
    return InputError(describe(error))


def _config_in(folder: Path, job: Job) -> DictConfig:
    cfg = deepcopy(job.composed)
    OmegaConf.set_readonly(cfg.hydra, False)
    cfg.hydra.sweep.dir, cfg.hydra.sweep.subdir = escape_interpolations(str(folder.absolute())), ""
    return cfg


def _settings_of(job: Job) -> dict[str, Any]:
    with visible(job.composed):
        return {key: value for key, value in as_values(job.composed.hydra.launcher).items() if key != "submitit_folder"}
