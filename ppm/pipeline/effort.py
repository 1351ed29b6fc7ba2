"""How hard a warm data step must work, from the true error of its map on noise."""

from itertools import islice
from typing import NamedTuple

import torch

from ppm.batched import nrmse
from ppm.krylov import Descent
from ppm.networks.trial import Trial
from ppm.operators import LinearOperator
from ppm.operators.base import seeded_noise
from ppm.pipeline.data import WeightedData
from ppm.prox import DeepPPM

# Chosen on simulated scans. What a step leaves is taken up by the next, so it need not be small.
_ENOUGH, _HARMLESS = 0.2, 0.09
_MOST_STEPS, _PLAIN_STEPS = 10, 6
_TRIAL_STEPS, _LEAST_SEEN = 12, 1e-4
_COARSE_CYCLES, _HALF_BLIND, _ITERATIONS_TO_FILL = (3, 8), 0.4, 50


class Effort(NamedTuple):
    """The steps of each data step, whether they do without the network, and the fewest iterations of MACE."""

    steps: int
    plain: bool = False
    fewest_iterations: int = 0


def measured_effort(F: DeepPPM, first: WeightedData | None, gamma: float, fewest_steps: int) -> Effort:
    """Enough steps to leave a fifth of a correction, or of the ``first`` image's first one only a tenth of γ.

    On the image side, a network multiplies what leaks into the null space of A by 1/λ, and that piles up over the
    iterations. Plain CG on the measurement side leaks nothing, and passes on whatever the prior puts there.
    """
    may_leak = F.network.side == "image"
    is_blind = (may_leak or F.operator.measures_projections) and misses_coarse_shapes(F.operator)
    iterations = _ITERATIONS_TO_FILL if is_blind else 0
    if (is_blind and may_leak) or not F.preconditions:
        return Effort(_PLAIN_STEPS, True, iterations)
    enough = _ENOUGH if first is None else max(_ENOUGH, _HARMLESS * gamma / _first_correction(F, first))
    if enough >= 1:
        return Effort(fewest_steps, False, iterations)
    A, method = F.refinement(None if first is None else first.weights)
    trial = Trial(A, F.lam, _TRIAL_STEPS, method.side)
    for steps, error in enumerate(islice(trial.errors(method), _MOST_STEPS), start=1):
        if steps >= fewest_steps and error <= enough:
            return Effort(steps, False, iterations)
    return Effort(_MOST_STEPS, error > next(islice(trial.errors(), _MOST_STEPS // 2, None)), iterations)


def _first_correction(F: DeepPPM, first: WeightedData) -> float:
    """The root mean square by which a data step moves the operator's first guess."""
    v = F.operator.initial_guess(first.y)
    return float((F.descend(v, first.y, F.warm_steps, weights=first.weights) - v).square().mean().sqrt()) or 1e-30


@torch.no_grad()
def misses_coarse_shapes(A: LinearOperator) -> bool:
    """Whether much of an image of a few cycles is unseen, as in a missing wedge. The prior fills that in but slowly."""
    sides = A.input_shape[1:]
    if not sides or min(sides) < 4 * _COARSE_CYCLES[1]:
        return False
    cycles = torch.meshgrid([torch.fft.fftfreq(side, 1 / side, device=A.device) for side in sides], indexing="ij")
    radius, (low, high) = torch.stack(cycles).norm(dim=0), _COARSE_CYCLES
    spectrum = torch.fft.fftn(seeded_noise(A.input_shape, 21, A.device), s=sides)
    x = torch.fft.ifftn(spectrum * ((radius >= low) & (radius <= high)), s=sides).real
    for axis, side in enumerate(sides, start=2):  # The corners of a slice may lie outside the scan.
        x = (x.movedim(axis, -1) * torch.hann_window(side, device=A.device)).movedim(-1, axis)
    x = x / (x.norm() * A.norm())
    descent = Descent(A, _LEAST_SEEN * A.norm() ** 2, "image", A.normal(x), memory=1)
    for _ in range(_PLAIN_STEPS):
        descent.step(None)
        if nrmse(descent.h, x) < _HALF_BLIND:
            return False
    return True
