"""What a map is trained for, and the noise that it is trained and measured on. Nothing here needs Lightning."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, residual_nrmse, spread
from ppm.checks import whole_number
from ppm.networks.base import MARGIN
from ppm.operators import Operator, check_operator
from ppm.operators.base import seeded_noise
from ppm.prox.deep import LearnedMap
from ppm.ratios import NumberOrRange, Ratios
from ppm.training.losses import measurement
from ppm.training.pictures.scenes import scenes
from ppm.training.recipes import Recipe

_GOLDEN = (math.sqrt(5) - 1) / 2
# Where so many steps fall short, the map is poor by any measure.
_TOL, _MOST_STEPS = 1e-3, 300


class Noise(NamedTuple):
    """One rank's part of a batch. ``weight`` is what each of its samples counts for in the mean over all ranks.

    Over a range, each sample has its own ``sigma``. For a nonlinear operator, each has its ``v``.
    """

    eps: Tensor
    w: Tensor
    weight: float
    sigma: Tensor | None = None
    v: Tensor | None = None


@dataclass(frozen=True)
class Problem:
    """The proximal map of ``operator`` at σ and γ. ``training_operator`` is the same or a smaller copy of it.

    For a range, σ and γ are its geometric middles, and λ reaches ``span`` times above and below theirs.
    """

    operator: Operator
    training_operator: Operator
    sigma: float
    gamma: float
    seed: int
    span: float = 1.0

    @classmethod
    def checked(
        cls, A: Operator, *, sigma: NumberOrRange, gamma: NumberOrRange, seed: int, patch: int | None
    ) -> "Problem":
        """Refuse bad numbers, and an operator that fails `check_operator`."""
        ratios = Ratios.of(sigma, gamma)
        seed = whole_number("seed", seed, minimum=0)
        check_operator(A)
        smaller = A if patch is None else A.patch(patch).to(A.device)
        return cls(A, smaller, ratios.sigma, ratios.gamma, seed, ratios.span)

    @property
    def device(self) -> torch.device:
        return self.training_operator.device

    def to(self, device: torch.device) -> None:
        self.operator.to(device)
        self.training_operator.to(device)

    def batch(self, recipe: Recipe, samples: Sequence[int], weight: float = 1.0) -> Noise:
        """All that the numbered samples consist of."""
        A = self.training_operator
        (eps, w), sigma = draw(A, self.seed, samples), None
        if self.span > 1:
            # Steps of the golden ratio cover the range evenly, even within a small batch.
            places = [MARGIN * (2 * ((sample + self.seed) * _GOLDEN % 1) - 1) for sample in samples]
            sigma = eps.new_tensor([self.sigma * self.span ** (t / 2) for t in places])
        v = scenes(A, self.seed, samples)
        if v is not None and recipe.loss == "energy":
            # This loss holds for any v and y. So three scenes in four are the truth instead, and v is a step from the
            # first guess towards it, as in a reconstruction.
            with torch.no_grad():
                guess = A.initial_guess(A(v) + (self.sigma if sigma is None else spread(sigma, w)) * w)
            shares = spread(eps.new_tensor([(0.0, 1.0, 0.5, 1.0)[sample % 4] for sample in samples]), v)
            start = torch.lerp(v, guess, shares)
            v, eps = start, torch.where(shares > 0, (v - start) / self.gamma, eps)
        return Noise(eps, w, weight, sigma, v)


def sample_seed(seed: int, sample: int, stream: str = "") -> int:
    # The CPU generator keeps 32 bits of a seed. Hashing each number would repeat a hundred samples in a million.
    return (int.from_bytes(hashlib.sha256(f"{seed}{stream}".encode()).digest()[:4]) + sample) % 2**32


def draw(A: Operator, seed: int, samples: Sequence[int]) -> tuple[Tensor, Tensor]:
    """(ε, w) for the numbered samples. Training counts up from 0, and validation down from −1.

    A sample depends on nothing but the seed and its number. So a resumed run meets the same noise as one never
    stopped, however its batches are split among devices, and no generator's state needs saving.
    """
    generator = torch.Generator(A.device)
    eps = torch.empty(len(samples), *A.input_shape, dtype=torch.float32, device=A.device)
    w = torch.empty(len(samples), *A.output_shape, dtype=torch.float32, device=A.device)
    for row, sample in enumerate(samples):
        generator.manual_seed(sample_seed(seed, sample))
        eps[row].normal_(generator=generator)
        w[row].normal_(generator=generator)
    return eps, w


def validation_samples(count: int) -> range:
    return range(-1, -1 - count, -1)


def noise_problem(A: Operator, eps: Images, w: Measurements, sigma: float, gamma: float) -> tuple[Images, Measurements]:
    """v and y for this noise. A linear map does not depend on v, which is then zero."""
    v = scenes(A, 0, range(-len(eps), 0))
    return torch.zeros_like(eps) if v is None else v, measurement(A, eps, w, sigma=sigma, gamma=gamma, v=v)


@torch.no_grad()
def measured(F: LearnedMap) -> LearnedMap:
    """F, with its ``one_call_error`` recorded: against its own refined answer, at the middle and ends of its range."""
    A, (low, high), errors = F.operator, F.ratios, []
    eps, w = seeded_noise(A.input_shape, 15, A.device), seeded_noise(A.output_shape, 16, A.device)
    for sigma in {F.sigma} if low == high else {low * F.gamma, F.sigma, high * F.gamma}:
        G, (v, y) = F.with_parameters(sigma=sigma), noise_problem(A, eps, w, sigma, F.gamma)
        errors.append(float(residual_nrmse(G(v, y), G.solve(v, y, _TOL, _MOST_STEPS).value, v)))
    F.one_call_error = max(errors)
    return F
