"""What differs for a volume, where each call of a denoiser takes seconds or hours: its levels and its iteration."""

import itertools
from collections.abc import Callable, Iterator

from torch import Tensor

from ppm.batched import Images
from ppm.operators import Operator
from ppm.preparation.levels import quantile
from ppm.reconstruction import BM3D, LearnedPrior
from ppm.reconstruction.mace import Agent, mace_in_turn
from ppm.reconstruction.priors.volumes import mean_of_turns

# A thinner stack has too little in its other planes for a denoiser to work on.
_THINNEST = 12
# These were chosen on the generated volumes of benchmarks/phantoms.py, under cone beams and microscopes.
_STEP, _POWER, _LEAST_STEP, _SMOOTHING, _MOST_SPREAD = 0.12, 0.38, 0.65, 1.5, 2.0
_RHO, WARM_STEPS = 0.7, 2
ROUGH_PRIOR = {"name": "tv", "strength": 0.25, "iterations": 6}
# Filtered backprojection is a better start than a blurred stack, and a scan's data step is the costlier.
_ROUGH_ITERATIONS_OF_A_SCAN, _ROUGH_ITERATIONS = 2, 8
PATIENCE = 2.0
"""A volume has settled at this many times the movement at which a picture has."""


def is_volume(A: Operator) -> bool:
    return len(A.input_shape) == 4 and min(A.input_shape[1:]) >= _THINNEST


def fuses_planes(A: Operator, prior_name: str) -> bool:
    """Whether A takes volumes, and the prior knows only planes. A user's own denoiser may know more."""
    return is_volume(A) and prior_name in ("learned", "bm3d", LearnedPrior.__name__, BM3D.__name__)


def volume_levels(noise: float, contrast: float, weights: Tensor | None) -> tuple[float, float]:
    """γ for this noise, as the image meets it, and the prior's level over γ."""
    # The floor is for a stack, whose blur hides its contrast.
    gamma = max(_STEP * contrast * (noise / contrast) ** _POWER, _LEAST_STEP * noise)
    if weights is None:
        return gamma, _SMOOTHING
    # What is bright or dense has the noisiest readings, and with the mean reading's γ it would hardly move.
    used = weights[weights > 0]
    spread = min(max(1, float(used.mean()) / quantile(used, 0.02)) ** 0.5, _MOST_SPREAD)
    return spread * gamma, _SMOOTHING / spread**0.5


def volume_estimates(A: Operator, data_agent: Agent, rough: Agent, prior: Agent, start: Images) -> Iterator[Images]:
    """MACE's estimates, after a few iterations with a ``rough`` prior, which gain as much for a tenth of the cost."""
    count = _ROUGH_ITERATIONS_OF_A_SCAN if A.measures_projections else _ROUGH_ITERATIONS
    priors: Iterator[Callable[[Images], Images]] = itertools.chain([rough] * count, itertools.repeat(prior))
    estimates = mace_in_turn(data_agent, lambda v: next(priors)(v), start, _RHO)
    return mean_of_turns(itertools.islice(estimates, count, None))
