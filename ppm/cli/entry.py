"""How a command enters Hydra: one plugin wraps the chosen sweeper, and another takes that sweeper's jobs."""

import io
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout, suppress
from copy import deepcopy
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import hydra
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher as LauncherPlugin
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, RunMode, TaskFunction
from omegaconf import DictConfig, OmegaConf

from ppm.cli.command import Command, sound
from ppm.cli.help import with_comments
from ppm.cli.launcher import Job, Launcher
from ppm.cli.overrides import CommandLine, escape_interpolations
from ppm.errors import InputError


def run_command(chosen: Command, line: CommandLine) -> None:
    Plugins.instance().register(OurConfigs)
    # Always as a multirun, since Hydra gives a single run to no launcher, and makes its folder before any check.
    sweeper = _register(CommandSweeper, command=chosen, line=line)
    ours = ["hydra.mode=MULTIRUN", f"hydra.sweeper._target_={sweeper}", "--multirun"]
    flags = [f"--config-name={line.config_name}", *(f"{flag}={folder}" for flag, folder in line.folders.items())]
    # Questions go last, since --info would take an override for its value.
    sys.argv[1:] = [*flags, *line.overrides, *(line.questions or ours)]
    enter = hydra.main("pkg://ppm.conf", version_base="1.3")(_no_task)
    if line.questions not in (["--help"], ["-h"]):
        enter()
        return
    with redirect_stdout(io.StringIO()) as shown, suppress(SystemExit):  # Hydra exits once it has answered.
        enter()
    print(with_comments(shown.getvalue(), line.config_name, HydraConfig.get().runtime.choices), end="")


def command(config_name: str, *keys: str) -> Callable[[Callable[[DictConfig], None]], Callable[[], None]]:
    """Make a command of a function of ``conf/<config_name>.yaml``, which reads these ``keys``."""
    return lambda task: lambda: run_command(_Function(task, keys), CommandLine.read(config_name, sys.argv[1:]))


class _Function(Command):
    def __init__(self, task: Callable[[DictConfig], None], keys: Sequence[str]) -> None:
        super().__init__()
        self.task, self.keys = task, keys

    def launch(self, jobs: list[Job], launcher: Launcher) -> None:
        launcher.run(sound(jobs), partial(_call, self.task), self.folder)


class OurConfigs(SearchPathPlugin):
    """Keeps our groups in reach of a primary config under --config-path."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if all(element.path != "pkg://ppm.conf" for element in search_path.get_path()):
            search_path.append("ppm", "pkg://ppm.conf")


class CommandSweeper(Sweeper):
    """Gives a single config to the command, and leaves a sweep to the sweeper that the config chose."""

    command: Command
    line: CommandLine

    def __init__(self, **of_the_chosen_sweeper: Any) -> None:
        self.roots: dict[str, Path] = {}

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        self.context = hydra_context

    def sweep(self, arguments: list[str]) -> None:
        command, loader = self.command, self.context.config_loader
        self.written = cfg = loader.load_configuration(self.line.config_name, self.line.overrides, RunMode.MULTIRUN)
        self.takes_the_grid = command.takes_the_grid(cfg, arguments)
        if not self.takes_the_grid:
            plain = loader.load_configuration(None, [], RunMode.RUN).hydra
            cfg.hydra.sweeper, cfg.hydra.mode = plain.sweeper, RunMode.RUN
        command.searches = not cfg.hydra.sweeper._target_.endswith(".BasicSweeper")
        params = [f"{key}={value}" for key, value in (cfg.hydra.sweeper.get("params") or {}).items()]
        from_config = cfg.hydra.mode == RunMode.MULTIRUN or (cfg.hydra.mode is None and (params or command.searches))
        command.is_sweep = bool(self.line.multirun or from_config)
        parsed = OverridesParser.create(loader).parse_overrides(params + arguments)
        latest = {override.key_or_group: override for override in parsed}
        self.fixed = {key for key, override in latest.items() if _is_one_value(override)}

        if command.is_sweep:
            self._leave_to_the_chosen_sweeper(arguments)
        elif swept := [key for key, override in latest.items() if override.is_sweep_override()]:
            key = swept[0].replace("resumed", "resume")
            raise InputError(f"{key} has several values. Add -m to sweep over them. A list is written as [a,b].")
        else:
            command.folder = command.folder_of(cfg)
            jobs = command.plan(cfg, command.folder, [])
            command.run(jobs, Launcher(jobs, self.context))
        command.conclude()

    def launch(self, batch: Sequence[Sequence[str]], first: int) -> list[JobReturn]:
        planned = [self._plan(list(overrides), number) for number, overrides in enumerate(batch, start=first)]
        jobs = [job for of_one_config in planned for job in of_one_config]
        self.command.run(jobs, Launcher(jobs, self.context))
        return [self._outcome(of_one_config[0]) for of_one_config in planned]

    def _leave_to_the_chosen_sweeper(self, arguments: list[str]) -> None:
        folder, master = self.command.folder_of(deepcopy(self.written)), deepcopy(self.written)
        OmegaConf.copy_cache(self.written, master)
        master.hydra.sweep.dir = escape_interpolations(str(folder))
        master.hydra.launcher = OmegaConf.create({"_target_": _register(CommandLauncher, sweeper=self)})
        self.command.folder = folder
        self.command.prepare_sweep(master, arguments)
        made = [path for path in (folder, *folder.parents) if not path.exists()]
        sweeper = Plugins.instance().instantiate_sweeper(
            hydra_context=self.context, task_function=_no_task, config=master
        )
        try:
            sweeper.sweep(arguments)
        except ValueError as error:
            if not isinstance(error, InputError) and self.command.jobs and not sound(self.command.jobs):
                self.command.conclude()  # Optuna has no trial to call the best.
            raise
        finally:
            if made and [path.name for path in folder.glob("*")] == ["multirun.yaml"]:  # no job wrote there
                (folder / "multirun.yaml").unlink()
                with suppress(OSError):
                    for path in made:
                        path.rmdir()

    def _plan(self, overrides: list[str], number: int) -> list[Job]:
        cfg = self.context.config_loader.load_sweep_config(self.written, overrides)
        cfg.hydra.job.num, cfg.hydra.job.id = number, str(number)
        if self.takes_the_grid and repr(cfg.hydra.sweeper) != repr(self.written.hydra.sweeper):
            raise InputError(
                f"The job `{' '.join(overrides)}` brings a grid or sweeper of its own, which Hydra cannot run inside "
                "another sweep. Give each its own command."
            )
        # A folder such as runs/${name} is the first job's for the whole sweep.
        as_written = repr([OmegaConf.masked_copy(cfg, "output"), cfg.hydra.sweep])
        root = self.roots.setdefault(as_written, self.command.folder_of(cfg))
        self.command.folder = next(iter(self.roots.values()))
        swept = [one for one in overrides if one.partition("=")[0].lstrip("+~").partition("@")[0] not in self.fixed]
        return self.command.plan(cfg, root, swept)

    def _outcome(self, job: Job) -> JobReturn:
        """Hydra's own sweeper stops at a failed job, so only one that searches is told of it."""
        if job.error is not None and self.command.searches:
            return _Failure(job.overrides, status=JobStatus.FAILED, _return_value=InputError(job.reason))
        outcome = JobReturn(job.overrides, job.composed, working_dir=str(job.folder), status=JobStatus.COMPLETED)
        outcome.return_value = job.value
        return outcome


class CommandLauncher(LauncherPlugin):
    sweeper: CommandSweeper

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        """The sweeper has all of these."""

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> Sequence[JobReturn]:
        return self.sweeper.launch(job_overrides, initial_job_idx)


class _Failure(JobReturn):
    @property  # type: ignore[misc]
    def return_value(self) -> Any:
        """Raises, as Hydra's does, but without listing the overrides each time."""
        raise self._return_value


def _register(plugin: type, **state: Any) -> str:
    """The ``_target_`` of ``plugin`` with these attributes.

    Hydra takes plugins only from ``hydra_plugins``. A real module there would be imported by every Hydra program.
    """
    home = sys.modules.setdefault("hydra_plugins.ppm", ModuleType("hydra_plugins.ppm"))
    bound = type(plugin.__name__, (plugin,), {"__module__": home.__name__, **state})
    setattr(home, plugin.__name__, bound)
    Plugins.instance().register(bound)
    return f"{home.__name__}.{plugin.__name__}"


def _no_task(cfg: DictConfig) -> None:
    """Hydra wants one, but a command launches its own."""


def _call(task: Callable[[DictConfig], None], job: Job) -> None:
    task(job.composed)


def _is_one_value(override: Override) -> bool:
    if not override.is_sweep_override():
        return True
    return override.is_discrete_sweep() and len(list(override.sweep_string_iterator())) == 1
