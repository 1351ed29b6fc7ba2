"""The training data: numbered samples of fresh noise, made on the training device and shared among the ranks."""

import math
from collections.abc import Sequence
from typing import Any, Protocol, Self

import torch
from pytorch_lightning import LightningDataModule

from ppm.training.problem import validation_samples
from ppm.training.recipes import Recipe


class Source(Protocol):
    """Makes samples that depend on nothing but its seed and their numbers, as a `Problem` does."""

    @property
    def seed(self) -> int: ...

    @property
    def device(self) -> torch.device: ...

    def to(self, device: torch.device) -> None: ...

    def batch(self, recipe: Recipe, samples: Sequence[int], weight: float = 1.0) -> Any:
        """A named tuple of ``weight`` and of tensors with a row for each sample, the first of which is always there."""


class NoiseDataModule(LightningDataModule):
    """Endless training noise and a fixed validation set, for ``problem``.

    The loaders yield only batch numbers, negative for validation. Each becomes noise once it is on the device, and in
    training the Trainer's step picks the noise, so that none comes twice however the Trainer reuses its loader.
    """

    def __init__(self, problem: Source, recipe: Recipe) -> None:
        super().__init__()
        self.problem = problem
        self.recipe = recipe

    @classmethod
    def for_module(cls, module: Any) -> Self:
        """The noise that a ``PPMModule`` trains on."""
        return cls(module.problem, module.recipe)

    def train_dataloader(self) -> range:
        trainer: Any = self.trainer
        # A Trainer that keeps its first loader, or its own place in it after `ckpt_path`, needs a whole epoch.
        if trainer.reload_dataloaders_every_n_epochs != 1 or trainer.ckpt_path is not None:
            return range(self.recipe.steps_per_epoch)
        return self.recipe.rest_of_epoch(trainer.global_step)

    def val_dataloader(self) -> range:
        return validation_samples(math.ceil(self.recipe.validation_samples / self.recipe.batch))

    def on_after_batch_transfer(self, batch: int, dataloader_idx: int) -> Any:
        assert self.trainer is not None
        batch = self.trainer.global_step if batch >= 0 else batch
        return self.share(batch, self.trainer.global_rank, self.trainer.world_size)

    def share(self, batch: int, rank: int = 0, ranks: int = 1) -> Any:
        """The part of a batch that falls to ``rank``."""
        if batch >= 0:
            samples = self.recipe.samples(batch)
            averaged_over = len(samples)
        else:
            averaged_over = self.recipe.validation_samples
            first = (-1 - batch) * self.recipe.batch
            samples = validation_samples(averaged_over)[first : first + self.recipe.batch]
        if own := samples[rank::ranks]:
            return self.problem.batch(self.recipe, own, weight=1 / averaged_over)
        # A short last batch can leave a rank with nothing, but it must still join in the sum of gradients.
        return self.problem.batch(self.recipe, samples[:1], weight=0.0)
