"""Running a module through Lightning's Trainer, from the step that it has reached."""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import Logger
from pytorch_lightning.strategies import DDPStrategy, SingleDeviceStrategy, Strategy

from ppm.training.module import PPMModule
from ppm.training.noise import NoiseDataModule
from ppm.training.ranks import StartedRanks


def train(module: PPMModule, callbacks: Sequence[Callback] = (), logger: Logger | None = None) -> None:
    """Train to the end of the module's recipe. The weights before the first step are validated too."""
    recipe, ranks, device = module.recipe, module.ranks, module.A.device
    strategy: Strategy = SingleDeviceStrategy(device)
    if ranks.size > 1:
        strategy = DDPStrategy(parallel_devices=[device] * ranks.local_size, broadcast_buffers=False)
    validation_is_due = recipe.validates_after(module.step) and module.validated_step != module.step
    with _quiet_lightning():
        trainer = Trainer(
            accelerator=device.type,
            strategy=strategy,
            devices=ranks.local_size if device.type == "cpu" else "auto",
            num_nodes=ranks.size // ranks.local_size,
            plugins=[StartedRanks(ranks)],
            callbacks=list(callbacks),
            logger=logger or False,
            max_epochs=math.ceil(recipe.total_steps / recipe.steps_per_epoch),
            num_sanity_val_steps=-1 if validation_is_due else 0,
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            enable_autolog_hparams=False,
            inference_mode=False,  # a transpose derived by autograd needs it off
        )
        _leave_signals_alone(trainer)
        _start_at(trainer, module.step, module.step // recipe.steps_per_epoch)
        trainer.fit(module, datamodule=NoiseDataModule(module.A, recipe, module.problem.seed))


def _leave_signals_alone(trainer: Trainer) -> None:
    """Lightning exits with status 0 on SIGTERM, and under DDP waits for the GPU at every step to ask about it."""
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]


def _start_at(trainer: Trainer, step: int, epoch: int) -> None:
    """Set the two counters. Lightning's own resume would also replay its position in a loader that starts afresh."""
    trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress.total.completed = step
    trainer.fit_loop.epoch_progress.current.processed = epoch  # type: ignore[attr-defined]
    trainer.fit_loop.epoch_progress.current.completed = epoch


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its notes and tips concern Trainer arguments that our users never see."""
    levels = {log: log.level for log in map(logging.getLogger, ("pytorch_lightning", "lightning_fabric"))}
    for log in levels:
        log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for log, level in levels.items():
            log.setLevel(level)
