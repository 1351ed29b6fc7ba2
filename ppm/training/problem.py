"""What a map is trained for, and the noise that it is trained and measured on. Nothing here needs Lightning."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, residual_nrmse, spread
from ppm.checks import whole_number
from ppm.networks.base import MARGIN
from ppm.operators import LinearOperator, Operator, check_operator
from ppm.operators.base import seeded_noise
from ppm.operators.filtering import coloured
from ppm.prox.deep import LearnedMap
from ppm.prox.solver import condition_number
from ppm.ratios import NumberOrRange, Ratios
from ppm.training.losses import measurement
from ppm.training.pictures.scenes import scenes
from ppm.training.recipes import Recipe
from ppm.training.solutions import Solved, true_correction

_GOLDEN = (math.sqrt(5) - 1) / 2
# Samples of a pool are solved in fixed groups, so that their rounding does not depend on who asks for them, or when.
_GROUP = 4
_POOL_BYTES = 2**30
# A scene of noise for the operator's first guess: its root mean square over γ, and the power of 1/f in its amplitude.
_SCENE_SIZE, _SCENE_EXPONENT = 8.0, 1.5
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
    _solved: dict[Any, Solved] = field(default_factory=dict, init=False, repr=False, compare=False)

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

    def condition_number(self) -> float:
        """Of AᵀA + λI at the lowest λ. A nonlinear operator has no such matrix, and gets 1."""
        A, lam = self.training_operator, (self.sigma / self.gamma) ** 2 / self.span
        return condition_number(A, lam) if isinstance(A, LinearOperator) else 1.0

    def to(self, device: torch.device) -> None:
        self.operator.to(device)
        self.training_operator.to(device)
        self._solved.clear()

    def batch(self, recipe: Recipe, samples: Sequence[int], weight: float = 1.0) -> Noise | Solved:
        """All that the numbered samples consist of."""
        if recipe.pool is None:
            return self._noise(recipe, samples, samples, weight)
        A = self.training_operator
        pool = min(
            recipe.pool, max(_GROUP, _POOL_BYTES // (4 * (math.prod(A.input_shape) + math.prod(A.output_shape))))
        )
        places = [divmod(sample % pool if sample >= 0 else sample, _GROUP) for sample in samples]
        rows = [(self._group(recipe, group), row) for group, row in places]

        def gathered(name: str) -> Any:
            is_missing = getattr(rows[0][0], name) is None
            return None if is_missing else torch.stack([getattr(group, name)[row] for group, row in rows])

        return Solved(gathered("y"), gathered("h"), weight, gathered("sigma"), gathered("v"))

    def _group(self, recipe: Recipe, group: int) -> Solved:
        if (key := (recipe.noise, group)) not in self._solved:
            A, samples = self.training_operator, range(group * _GROUP, (group + 1) * _GROUP)
            with torch.inference_mode(False):
                eps, w, _, sigma, v = self._noise(recipe, samples, [group] * _GROUP, 1.0)
                level = self.sigma if sigma is None else sigma
                y = measurement(A, eps, w, sigma=level, gamma=self.gamma, v=v)
                self._solved[key] = Solved(y, true_correction(A, v, y, level, self.gamma), 1.0, sigma, v)
        return self._solved[key]

    @torch.no_grad()
    def _noise(self, recipe: Recipe, samples: Sequence[int], ratios: Sequence[int], weight: float) -> Noise:
        """``ratios`` numbers each sample's σ/γ, of a range."""
        A = self.training_operator
        (eps, w), sigma = draw(A, self.seed, samples), None
        if self.span > 1:
            # Steps of the golden ratio cover the range evenly, even within a small batch.
            places = [MARGIN * (2 * ((number + self.seed) * _GOLDEN % 1) - 1) for number in ratios]
            sigma = eps.new_tensor([self.sigma * self.span ** (t / 2) for t in places])
        noise = (self.sigma if sigma is None else spread(sigma, w)) * w
        v = scenes(A, self.seed, samples)
        if recipe.noise == "coloured":
            eps = self._coloured(eps, noise, samples, with_guesses=v is None)
        if v is not None and recipe.loss in ("energy", "error"):
            # Such a loss holds for any v and y. So three scenes in four are the truth instead, and v is a step from
            # the first guess towards it, as in a reconstruction.
            guess = A.initial_guess(A(v) + noise)
            shares = spread(eps.new_tensor([(0.0, 1.0, 0.5, 1.0)[sample % 4] for sample in samples]), v)
            start = torch.lerp(v, guess, shares)
            v, eps = start, torch.where(shares > 0, (v - start) / self.gamma, eps)
        return Noise(eps, w, weight, sigma, v)

    def _coloured(self, white: Images, noise: Measurements, samples: Sequence[int], with_guesses: bool) -> Images:
        """From white to 1/f. One ε in three is instead what the operator's first guess misses of a scene of noise."""
        A, eps = self.training_operator, coloured(white, white.new_tensor([n * math.sqrt(2) % 1 for n in samples]))
        if with_guesses and (rows := [row for row, sample in enumerate(samples) if sample % 3 == 1]):
            x = _SCENE_SIZE * self.gamma * coloured(white[rows], _SCENE_EXPONENT)
            eps[rows] = (x - A.initial_guess(A(x) + noise[rows])) / self.gamma
        return eps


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
    """F with its ``one_call_error``, the worst of those at the middle and the ends of its range."""
    A, (low, high), errors = F.operator, F.ratios, []
    eps, w = seeded_noise(A.input_shape, 15, A.device), seeded_noise(A.output_shape, 16, A.device)
    for sigma in {F.sigma} if low == high else {low * F.gamma, F.sigma, high * F.gamma}:
        G, (v, y) = F.with_parameters(sigma=sigma), noise_problem(A, eps, w, sigma, F.gamma)
        errors.append(float(residual_nrmse(G(v, y), G.solve(v, y, _TOL, _MOST_STEPS).value, v)))
    F.one_call_error = max(errors)
    return F
