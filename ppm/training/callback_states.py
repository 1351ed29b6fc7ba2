"""Carrying a user's callbacks through a checkpoint, so that a resumed run calls them as one never stopped does."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import StochasticWeightAveraging

from ppm.training.loop import start_at
from ppm.training.resumable import ResumableModule, require_plain


class CallbackStates(Callback):
    """Goes after ``callbacks`` in the Trainer's list.

    A callback gets its stored state only if its ``settings`` are those of the checkpoint, since a state may hold
    settings too, as EarlyStopping's holds its patience.
    """

    def __init__(
        self,
        module: ResumableModule,
        callbacks: Mapping[str, Callback],
        settings: Mapping[str, Any],
        checkpoint: dict[str, Any] | None,
    ) -> None:
        self.module = module
        self.callbacks = callbacks
        self.settings = settings
        self._checkpoint = checkpoint if callbacks else None
        self._owed_the_epochs_end: list[Callback] = []

    def add_to(self, checkpoint: dict[str, Any]) -> None:
        trainer, ours = self.module.trainer, set(checkpoint)
        checkpoint["should_stop"] = trainer.should_stop and self.module.step < self.module.recipe.total_steps
        checkpoint["callback_states"] = {}
        for name, callback in self.callbacks.items():
            state = callback.state_dict()
            callback.on_save_checkpoint(trainer, self.module, checkpoint)
            require_plain(f"callbacks.{name}", [state, [checkpoint[key] for key in checkpoint.keys() - ours]])
            checkpoint["callback_states"][name] = {"settings": self.settings[name], "state": state}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        checkpoint, self._checkpoint = self._checkpoint, None
        if checkpoint is None:
            return
        stored, restored = checkpoint.get("callback_states", {}), []
        for name, callback in self.callbacks.items():
            if name in stored and stored[name]["settings"] == self.settings[name]:
                callback.on_load_checkpoint(trainer, pl_module, checkpoint)
                if stored[name]["state"]:
                    callback.load_state_dict(stored[name]["state"])
                restored.append(callback)
            elif name in stored:
                warnings.warn(f"callbacks.{name} has other settings than before, so it starts afresh.", stacklevel=1)
        trainer.should_stop = len(restored) == len(stored) and checkpoint.get("should_stop", False)
        # A checkpoint of an epoch's last step is always written before that epoch's end.
        if self.module.step and self.module.recipe.validates_after(self.module.step):
            self._owed_the_epochs_end = restored

    def on_sanity_check_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.module.step:  # the validation that a stop cut short, which callbacks must not take for a trial
            trainer.validating = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (owed := self._owed_the_epochs_end):
            return
        self._owed_the_epochs_end = []
        for row in self.module.history:
            trainer.callback_metrics.update({key: torch.tensor(row[key]) for key in row.keys() - {"step"}})
        step, epoch = trainer.global_step, trainer.current_epoch
        start_at(trainer, step, epoch - 1)
        for callback in owed:
            callback.on_train_epoch_end(trainer, pl_module)
        start_at(trainer, step, epoch)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Resumed after its last step, a run never gets to the hook in which SWA puts in its average."""
        for callback in self._owed_the_epochs_end:
            if isinstance(callback, StochasticWeightAveraging) and callback.n_averaged is None:
                start_at(trainer, trainer.global_step, trainer.max_epochs or 0)
                self.module.on_train_epoch_end()
                callback.on_train_end(trainer, pl_module)
                self.module.on_train_end()
