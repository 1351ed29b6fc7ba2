"""The sweeper of an evaluation that goes through a launcher."""

from collections.abc import Sequence
from contextlib import nullcontext
from copy import deepcopy
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig

from ppm.cli.evaluate.request import Request
from ppm.cli.messages import say
from ppm.cli.overrides import as_values
from ppm.cli.plugins import FailingAloud
from ppm.cli.slurm import SETUP, check_job_script, outside_any_job
from ppm.cli.train.planning import visible
from ppm.errors import InputError


class CheckedGrid(BasicSweeper):
    """Hydra's own sweeper, which first refuses here what would fail only after the wait in the queue."""

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        with visible(copy := deepcopy(config)):
            self.launcher_values = as_values(copy.hydra.launcher)
        target = self.launcher_values["_target_"]
        self.submits = "submitit" in target
        if self.submits and self.launcher_values["tasks_per_node"] * self.launcher_values["nodes"] > 1:
            raise InputError("An evaluation runs on one device. Leave launcher.gpus and launcher.nodes at 1.")
        if target.endswith("SlurmLauncher"):
            check_job_script(self.launcher_values, Path(config.hydra.sweep.dir))
            config.hydra.launcher.setup = [*SETUP, *(config.hydra.launcher.setup or [])]
        callbacks: Any = FailingAloud(hydra_context.callbacks) if self.submits else hydra_context.callbacks
        context = HydraContext(config_loader=hydra_context.config_loader, callbacks=callbacks)
        super().setup(hydra_context=context, task_function=task_function, config=config)

    def validate_batch_is_legal(self, batch: Sequence[Sequence[str]]) -> None:
        from ppm.cli.evaluate.job import check_what_a_node_would_find

        assert self.hydra_context is not None
        assert self.config is not None
        requests = []
        for overrides in batch:
            with visible(cfg := self.hydra_context.config_loader.load_sweep_config(self.config, list(overrides))):
                requests.append(Request.checked(cfg, cfg.hydra))
        check_what_a_node_would_find(requests)
        if self.submits:
            say(f"Submitting {len(batch)} job(s). Their logs are in {self.config.hydra.sweep.dir}.")

    def sweep(self, arguments: list[str]) -> Any:
        from submitit.core.utils import FailedSubmissionError, UncompletedJobError

        try:
            with outside_any_job() if self.submits else nullcontext():
                return super().sweep(arguments)
        except (UncompletedJobError, FailedSubmissionError) as error:
            raise InputError(f"A job did not finish, and the others go on. {str(error).strip()}") from error
