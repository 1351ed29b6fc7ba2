"""Running a module through Lightning's Trainer, from the step that it has reached."""

import logging
import math
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint, ModelSummary, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.strategies import DDPStrategy, SingleDeviceStrategy, Strategy

from ppm.errors import InputError
from ppm.training.noise import NoiseDataModule
from ppm.training.ranks import StartedRanks
from ppm.training.resumable import HistoryLogger, ResumableModule


def train(
    module: ResumableModule,
    callbacks: Sequence[Callback] = (),
    loggers: Sequence[Logger] = (),
    folder: Path | None = None,
) -> None:
    """Train to the end of the module's recipe. The weights before the first step are validated too.

    ``folder`` is where callbacks write unless they name a place of their own.
    """
    recipe, ranks, device = module.recipe, module.ranks, module.problem.device
    strategy: Strategy = SingleDeviceStrategy(device)
    if ranks.size > 1:
        options = {"broadcast_buffers": False, "find_unused_parameters": module.has_unused_weights()}
        strategy = DDPStrategy(parallel_devices=[device] * ranks.local_size, **options)  # type: ignore[arg-type]
    validation_is_due = recipe.validates_after(module.step) and module.validated_step != module.step

    def has(kind: type[Callback]) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    with quiet_lightning():
        trainer = Trainer(
            accelerator=device.type,
            strategy=strategy,
            devices=ranks.local_size if device.type == "cpu" else "auto",
            num_nodes=ranks.size // ranks.local_size,
            plugins=[StartedRanks(ranks)],
            callbacks=[KeepSigterm(), *callbacks],
            logger=[*loggers, HistoryLogger(module.history, folder)],
            default_root_dir=folder,
            max_epochs=math.ceil(recipe.total_steps / recipe.steps_per_epoch),
            num_sanity_val_steps=-1 if validation_is_due else 0,
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            enable_checkpointing=has(ModelCheckpoint),
            enable_progress_bar=has(ProgressBar),
            enable_model_summary=has(ModelSummary),
            enable_autolog_hparams=False,
            inference_mode=False,  # a transpose derived by autograd needs it off
        )
        _skip_the_sigterm_broadcast(trainer)
        start_at(trainer, module.step, module.step // recipe.steps_per_epoch)
        try:
            trainer.fit(module, datamodule=NoiseDataModule.for_module(module))
        except torch.OutOfMemoryError as error:
            at_once = min(module.micro_batch, math.ceil(recipe.batch / ranks.size))
            advice = f"Set trainer.micro_batch={at_once // 2} (in ppm.fit, batch=), or use" if at_once > 1 else "Use"
            raise InputError(
                f"{device} ran out of memory with {at_once} samples at once. {advice} a smaller image or network."
            ) from error


class KeepSigterm(Callback):
    """Puts back the handler that Lightning replaces as it starts, since Lightning's own exits with status 0."""

    def on_fit_start(self, *hook_arguments: Any) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *hook_arguments: Any) -> None:
        if threading.current_thread() is threading.main_thread() and self.handler is not None:
            signal.signal(signal.SIGTERM, self.handler)

    def on_sanity_check_start(self, *hook_arguments: Any) -> None:
        self.on_train_start()


# Lightning has no public way to do either of the next two. tests/training/test_lightning.py pins what they touch.


def _skip_the_sigterm_broadcast(trainer: Trainer) -> None:
    """Under DDP it waits for the GPU at every step, to ask about a signal that Lightning does not handle here."""
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]


def start_at(trainer: Trainer, step: int, epoch: int) -> None:
    """Set the counters. Lightning's own resume would also replay its position in a loader that starts afresh."""
    trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress.total.completed = step
    trainer.fit_loop.epoch_loop._batches_that_stepped = step  # by which callbacks number their rows
    trainer.fit_loop.epoch_progress.current.processed = epoch  # type: ignore[attr-defined]
    trainer.fit_loop.epoch_progress.current.completed = epoch


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Its notes and tips concern Trainer arguments that our users never see. Its callbacks may speak."""
    quiet = {f"{name}.utilities.rank_zero" for name in ("pytorch_lightning", "lightning_fabric")}
    quiet |= {"pytorch_lightning.accelerators", "pytorch_lightning.trainer", "lightning_fabric"}
    levels = {log: log.level for log in map(logging.getLogger, quiet)}
    for log in levels:
        log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"pytorch_lightning\.(?!callbacks)|lightning_fabric")
            yield
    finally:
        for log, level in levels.items():
            log.setLevel(level)
