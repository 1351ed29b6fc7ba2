"""The training data: fresh standard normal (ε, w), drawn on the training device."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from ppm.batched import spread
from ppm.networks.drift import MARGIN
from ppm.operators import NonlinearOperator, Operator
from ppm.training.problem import Problem
from ppm.training.recipes import Recipe
from ppm.training.scenes import scenes

_GOLDEN = (math.sqrt(5) - 1) / 2


class Noise(NamedTuple):
    """One rank's part of a batch. ``weight`` is what each of its samples counts for in the mean over all ranks.

    Over a range, each sample has its own ``sigma``. For a nonlinear operator, each has its ``v``.
    """

    eps: Tensor
    w: Tensor
    weight: float
    sigma: Tensor | None = None
    v: Tensor | None = None

    def parts(self, size: int) -> list["Noise"]:
        """In about equal parts of at most ``size`` samples."""
        count = math.ceil(len(self.eps) / size)
        each = (field.tensor_split(count) if isinstance(field, Tensor) else [field] * count for field in self)
        return [Noise(*fields) for fields in zip(*each, strict=True)]


def draw(A: Operator, seed: int, samples: Sequence[int]) -> tuple[Tensor, Tensor]:
    """(ε, w) for the numbered samples. Training counts up from 0, and validation down from −1.

    A sample depends on nothing but the seed and its number. So a resumed run meets the same noise as one never
    stopped, however its batches are split among devices, and no generator's state needs saving.
    """
    # The CPU generator keeps 32 bits of a seed. Hashing each number would repeat a hundred samples in a million.
    offset = int.from_bytes(hashlib.sha256(str(seed).encode()).digest()[:4])
    generator = torch.Generator(A.device)
    eps = torch.empty(len(samples), *A.input_shape, dtype=torch.float32, device=A.device)
    w = torch.empty(len(samples), *A.output_shape, dtype=torch.float32, device=A.device)
    for row, sample in enumerate(samples):
        generator.manual_seed((offset + sample) % 2**32)
        eps[row].normal_(generator=generator)
        w[row].normal_(generator=generator)
    return eps, w


def noise_of(problem: Problem, recipe: Recipe, samples: Sequence[int], weight: float = 1.0) -> Noise:
    """All that the numbered samples consist of."""
    A = problem.training_operator
    (eps, w), sigma = draw(A, problem.seed, samples), None
    if problem.span > 1:
        # Steps of the golden ratio cover the range evenly, even within a small batch.
        places = [MARGIN * (2 * ((sample + problem.seed) * _GOLDEN % 1) - 1) for sample in samples]
        sigma = eps.new_tensor([problem.sigma * problem.span ** (t / 2) for t in places])
    if not isinstance(A, NonlinearOperator):
        return Noise(eps, w, weight, sigma)
    v = scenes(A, problem.seed, samples)
    if recipe.loss == "energy":
        # This loss holds for any v and y. So three scenes in four are the truth instead, and v is a step from the
        # first guess towards it, as in a reconstruction.
        with torch.no_grad():
            guess = A.initial_guess(A(v) + (problem.sigma if sigma is None else spread(sigma, w)) * w)
        shares = spread(eps.new_tensor([(0.0, 1.0, 0.5, 1.0)[sample % 4] for sample in samples]), v)
        start = torch.lerp(v, guess, shares)
        v, eps = start, torch.where(shares > 0, (v - start) / problem.gamma, eps)
    return Noise(eps, w, weight, sigma, v)


def validation_samples(count: int) -> range:
    return range(-1, -1 - count, -1)


class _Trainee(Protocol):
    problem: Problem
    recipe: Recipe


class NoiseDataModule(LightningDataModule):
    """Endless training noise and a fixed validation set, for ``problem``.

    The loaders yield only batch numbers, negative for validation. Each becomes noise once it is on the device, and in
    training the Trainer's step picks the noise, so that none comes twice however the Trainer reuses its loader.
    """

    def __init__(self, problem: Problem, recipe: Recipe) -> None:
        super().__init__()
        self.problem = problem
        self.recipe = recipe

    @classmethod
    def for_module(cls, module: _Trainee) -> Self:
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

    def on_after_batch_transfer(self, batch: int, dataloader_idx: int) -> Noise:
        assert self.trainer is not None
        batch = self.trainer.global_step if batch >= 0 else batch
        return self.share(batch, self.trainer.global_rank, self.trainer.world_size)

    def share(self, batch: int, rank: int = 0, ranks: int = 1) -> Noise:
        """The part of a batch that falls to ``rank``."""
        if batch >= 0:
            samples = self.recipe.samples(batch)
            averaged_over = len(samples)
        else:
            averaged_over = self.recipe.validation_samples
            first = (-1 - batch) * self.recipe.batch
            samples = validation_samples(averaged_over)[first : first + self.recipe.batch]
        if own := samples[rank::ranks]:
            return noise_of(self.problem, self.recipe, own, weight=1 / averaged_over)
        # A short last batch can leave a rank with nothing, but it must still join in the sum of gradients.
        return noise_of(self.problem, self.recipe, samples[:1], weight=0.0)
