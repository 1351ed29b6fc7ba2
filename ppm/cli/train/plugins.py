"""Our two Hydra plugins. One wraps the chosen sweeper, and the other sees that sweeper's jobs before they start."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, RunMode, TaskFunction
from omegaconf import DictConfig, OmegaConf

from ppm.cli.overrides import escape_interpolations
from ppm.cli.plugins import register
from ppm.cli.train.command_line import CommandLine, read_command_line
from ppm.cli.train.jobs import Jobs
from ppm.cli.train.launching import run_task
from ppm.cli.train.metric import read_metric, require_metric
from ppm.cli.train.planning import Job, folder_of, plan_job
from ppm.errors import InputError

_BASIC_SWEEPER = "hydra._internal.core_plugins.basic_sweeper.BasicSweeper"


def run_command() -> None:
    line = read_command_line(sys.argv[1:])
    Plugins.instance().register(OurConfigs)
    # Always as a multirun, since Hydra gives a single run to no launcher, and makes its folder before any check.
    ours = ["hydra.mode=MULTIRUN", f"hydra.sweeper._target_={register(CheckedSweeper, line=line)}"]
    # Questions go last, since --info would take an override for its value.
    sys.argv[1:] = [*line.flags, *line.overrides, *(line.questions or [*ours, "--multirun"])]
    hydra.main("pkg://ppm.conf", version_base="1.3")(run_task)()


class OurConfigs(SearchPathPlugin):
    """Keeps our groups in reach of a primary config under --config-path."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if all(element.path != "pkg://ppm.conf" for element in search_path.get_path()):
            search_path.append("ppm", "pkg://ppm.conf")


class CheckedSweeper(Sweeper):
    """Launches a single run itself, and leaves a sweep to the sweeper that the config chose."""

    line: CommandLine

    def __init__(self, **of_the_chosen_sweeper: Any) -> None:
        self.roots: dict[str, Path] = {}

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        self.context, self.task, self.name = hydra_context, task_function, config.hydra.job.config_name

    def sweep(self, arguments: list[str]) -> None:
        loader = self.context.config_loader
        self.written = cfg = loader.load_configuration(self.name, self.line.overrides, RunMode.MULTIRUN)
        self.searches = not cfg.hydra.sweeper._target_.endswith(".BasicSweeper")
        params = [f"{key}={value}" for key, value in (cfg.hydra.sweeper.get("params") or {}).items()]
        from_config = cfg.hydra.mode == RunMode.MULTIRUN or (cfg.hydra.mode is None and (params or self.searches))
        resumes = cfg.get("resume") or any(argument.startswith("+resumed=") for argument in arguments)
        if resumes:  # The grid of an experiment is not for a run that it made.
            params, from_config, self.searches = [], False, False
            cfg.hydra.sweeper = OmegaConf.create({"_target_": _BASIC_SWEEPER, "max_batch_size": None})
        parsed = OverridesParser.create(loader).parse_overrides(params + arguments)
        latest = {override.key_or_group: override for override in parsed}
        self.fixed = {key for key, override in latest.items() if _is_one_value(override)}
        self.jobs = Jobs(self.context, is_sweep=bool(self.line.multirun or from_config), searches=self.searches)

        if self.jobs.is_sweep:
            self._leave_to_the_chosen_sweeper(arguments)
        elif swept := [key for key, override in latest.items() if override.is_sweep_override()]:
            raise InputError(f"{swept[0].replace('resumed', 'resume')} has several values. Add -m to sweep over them.")
        else:
            self.jobs.run([self._checked(cfg, folder_of(cfg, is_sweep=False), None)])
        self.jobs.conclude()

    def launch(self, batch: Sequence[Sequence[str]], first: int) -> list[JobReturn]:
        planned = [self._plan(list(overrides), number) for number, overrides in enumerate(batch, start=first)]
        return [self._outcome(job) for job in self.jobs.run(planned)]

    def _leave_to_the_chosen_sweeper(self, arguments: list[str]) -> None:
        folder, master = folder_of(deepcopy(self.written), is_sweep=True), deepcopy(self.written)
        OmegaConf.copy_cache(self.written, master)
        master.hydra.sweep.dir = escape_interpolations(str(folder))
        master.hydra.launcher = OmegaConf.create({"_target_": register(CheckedLauncher, sweeper=self)})
        made = [path for path in (folder, *folder.parents) if not path.exists()]
        sweeper = Plugins.instance().instantiate_sweeper(
            hydra_context=self.context, task_function=self.task, config=master
        )
        try:
            sweeper.sweep(arguments)
        except ValueError:
            if self.jobs.failed:  # as when Optuna has no trial to call the best
                self.jobs.conclude()
            raise
        finally:
            if made and [path.name for path in folder.glob("*")] == ["multirun.yaml"]:  # no job got as far as a folder
                (folder / "multirun.yaml").unlink()
                with suppress(OSError):
                    for path in made:
                        path.rmdir()

    def _plan(self, overrides: list[str], number: int) -> Job:
        cfg = self.context.config_loader.load_sweep_config(self.written, overrides)
        cfg.hydra.job.num, cfg.hydra.job.id = number, str(number)
        if not cfg.get("resume") and repr(cfg.hydra.sweeper) != repr(self.written.hydra.sweeper):
            raise InputError(
                f"The job `{' '.join(overrides)}` brings a grid or sweeper of its own, which Hydra cannot run inside "
                "another sweep. Give each its own command."
            )
        # A folder such as runs/${name} is the first job's for the whole sweep.
        as_written = repr([OmegaConf.masked_copy(cfg, "output"), cfg.hydra.sweep])
        root = self.roots.setdefault(as_written, folder_of(cfg, is_sweep=True))
        swept = [one for one in overrides if one.partition("=")[0].lstrip("+~").partition("@")[0] not in self.fixed]
        return self._checked(cfg, root, swept)

    def _checked(self, cfg: DictConfig, root: Path, swept: list[str] | None) -> Job:
        job = plan_job(cfg, root, swept, self.line.import_paths)
        if job.error is None:
            require_metric(cfg.get("metric"), job.config, is_needed=self.searches)
        return job

    def _outcome(self, job: Job) -> JobReturn:
        """Hydra's own sweeper stops at a failed job, so only one that searches is told of it."""
        if job.error is not None and self.searches:
            return _Failure(job.overrides, status=JobStatus.FAILED, _return_value=InputError(job.reason))
        outcome = JobReturn(job.overrides, job.composed, working_dir=str(job.folder), status=JobStatus.COMPLETED)
        if job.error is None:
            outcome.return_value = job.value = read_metric(job.folder, job.composed.get("metric"))
        return outcome


class CheckedLauncher(Launcher):
    sweeper: CheckedSweeper

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        """The sweeper has all of these."""

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> Sequence[JobReturn]:
        return self.sweeper.launch(job_overrides, initial_job_idx)


class _Failure(JobReturn):
    @property  # type: ignore[misc]
    def return_value(self) -> Any:
        """Raises, as Hydra's does, but without listing the overrides each time."""
        raise self._return_value


def _is_one_value(override: Override) -> bool:
    if not override.is_sweep_override():
        return True
    return override.is_discrete_sweep() and len(list(override.sweep_string_iterator())) == 1
