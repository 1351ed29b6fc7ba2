"""Checkpoints that survive a kill at any moment, a full disk and a damaged file."""

import csv
import io
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from ppm.atomic import atomic_path, write_text
from ppm.errors import InputError
from ppm.prox.checkpoint_file import FORMAT_VERSION, Checkpoint, DamagedCheckpointError, read_checkpoint
from ppm.training.callback_states import CallbackStates
from ppm.training.resumable import ResumableModule
from ppm.training.signals import Interrupted


class CheckpointFolder:
    """``last.ckpt``, the ``previous.ckpt`` that it replaced, and ``best.ckpt``. Training can go on from any of them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.last, self.previous, self.best = (path / f"{name}.ckpt" for name in ("last", "previous", "best"))

    def write(self, checkpoint: Checkpoint, is_best: bool = False) -> None:
        # Writing to a file itself, torch reports a full disk as a RuntimeError about a stream position.
        contents = io.BytesIO()
        torch.save({**checkpoint, "ppm_checkpoint_version": FORMAT_VERSION}, contents)
        # The best goes first: after a kill between the two, the run repeats this step and writes both again.
        for target in [self.best, self.last] if is_best else [self.last]:
            try:
                with atomic_path(target) as partial:
                    with partial.open("wb") as file:
                        file.write(contents.getbuffer())
                        file.flush()
                        os.fsync(file.fileno())
                    if target == self.last and self.last.exists():
                        self.last.replace(self.previous)
            except OSError as error:
                raise OSError(f"Could not write {target}: {error.strerror}. Earlier checkpoints are whole.") from error

    def read_newest(self, warn: Callable[[str], None]) -> Checkpoint | None:
        """The newest whole checkpoint, or None if none was ever written. Clears away what a kill left behind."""
        for partial in self.path.glob(".partial-*"):
            partial.unlink()
        damaged: list[Path] = []
        for path in filter(Path.exists, (self.last, self.previous, self.best)):
            try:
                checkpoint = read_checkpoint(path)
            except DamagedCheckpointError:
                damaged.append(path)
                continue
            if path != self.last:
                fault = "damaged" if self.last in damaged else "missing"
                warn(f"{self.last} is {fault}. Falling back to {path.name}, at step {checkpoint['global_step']}.")
            for unreadable in damaged:  # or the next write would rotate it over the good one
                unreadable.replace(unreadable.with_suffix(".damaged"))
            return checkpoint
        if damaged:
            raise InputError(f"Every checkpoint in {self.path} is damaged. Remove that folder to train from the start.")
        return None


class SaveRun(Callback):
    """Checkpoints after each validation, every ``seconds`` and on a signal; the ``model`` file when training ends.

    For rank zero only. ``config`` is stored with each checkpoint, so that one copied elsewhere can still be resumed.
    """

    def __init__(
        self, module: ResumableModule, model: Path, seconds: float, config: dict[str, Any], states: CallbackStates
    ) -> None:
        self.module = module
        self.model = model
        self.folder = CheckpointFolder(model.parent / "checkpoints")
        self.seconds = seconds
        self.config = config
        self.states = states
        self._saved_at = time.monotonic()
        self._saved_position = (module.step, module.validated_step)
        self._saved_best = module.best

    def on_train_batch_end(self, *hook_arguments: Any) -> None:
        if time.monotonic() - self._saved_at >= self.seconds:
            self._save()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(is_best=self.module.best["step"] == self.module.step)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        has_moved = self._saved_position != (self.module.step, self.module.validated_step)
        if isinstance(exception, Interrupted) and exception.between_steps and has_moved:
            self._save()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.module.best is not self._saved_best:  # as when a callback has put in averaged weights
            self._save(is_best=self.module.best["step"] == self.module.step)
        self.module.save(self.model)
        self._write_history()

    def _save(self, is_best: bool = False) -> None:
        # The loss is read only now and then, so the weights may have turned NaN unnoticed.
        if all(weight.isfinite().all() for weight in self.module.parameters()):
            checkpoint = {**self.module.snapshot(), "config": self.config}
            self.states.add_to(checkpoint)
            self.folder.write(checkpoint, is_best)
            self._saved_position = (self.module.step, self.module.validated_step)
            self._saved_best = self.module.best
            self._write_history()
        self._saved_at = time.monotonic()

    def _write_history(self) -> None:
        """The whole of it each time. Lightning's CSV logger would start the file afresh on a resume."""
        text = io.StringIO()
        writer = csv.DictWriter(text, list(dict.fromkeys(key for row in self.module.history for key in row)))
        writer.writeheader()
        writer.writerows(self.module.history)
        write_text(self.model.parent / "metrics.csv", text.getvalue())
