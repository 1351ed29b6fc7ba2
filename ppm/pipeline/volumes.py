"""What differs for a volume, where each call of a denoiser takes seconds or hours: its levels and its iteration.

The constants were chosen on the generated volumes of benchmarks/phantoms.py, under cone beams and microscopes.
"""

import itertools
from collections.abc import Iterator

from torch import Tensor

from ppm.batched import Images
from ppm.operators import Operator
from ppm.pipeline.data import WeightedData
from ppm.pipeline.maps import find_map
from ppm.pipeline.options import Options
from ppm.pipeline.priors import prior_agent
from ppm.preparation.levels import quantile
from ppm.prox import ProximalMap
from ppm.reconstruction import BM3D, LearnedPrior
from ppm.reconstruction.mace import Agent, mace_in_turn
from ppm.reconstruction.priors.volumes import mean_of_turns

# A thinner volume has too little in its other planes for a denoiser to work on.
_THINNEST = 12
_STEP, _POWER, _LEAST_STEP, _SMOOTHING, _MOST_SPREAD = 0.12, 0.38, 0.65, 1.5, 2.0
_RHO, _ROUGH_ITERATIONS, _ROUGH_PRIOR = 0.7, 2, {"name": "tv", "strength": 0.25, "iterations": 6}
_STACK_STEP, _STACK_SMOOTHING, _STACK_RHO, _STACK_ITERATIONS = 0.3, 1.8, 0.9, 30
_PILOT_STEP, _PILOT_ITERATIONS = 1.3, 10
PATIENCE = 2.0
"""A volume has settled at this many times the movement at which a picture has."""


def is_volume(A: Operator) -> bool:
    return len(A.input_shape) == 4 and min(A.input_shape[1:]) >= _THINNEST


def fuses_planes(A: Operator, prior_name: str) -> bool:
    """Whether A takes volumes, and the prior knows only planes. A user's own denoiser may know more."""
    return is_volume(A) and prior_name in ("learned", "bm3d", LearnedPrior.__name__, BM3D.__name__)


def volume_levels(
    A: Operator, data: WeightedData, start: Images, sigma: float, gain: float, contrast: float, options: Options
) -> tuple[float, float]:
    """γ, and the prior's level over γ. σ / gain is the noise as the image meets it."""
    noise = sigma / gain
    least = _LEAST_STEP * noise * _spread(data.weights)
    if _is_stack(A, options):
        gamma = max(least, _STACK_STEP * _brightness(A, data, start, gain) ** (1 - _POWER) * noise**_POWER)
        return gamma, _STACK_SMOOTHING * (_LEAST_STEP * noise / gamma) ** 0.5
    return max(least, _STEP * contrast ** (1 - _POWER) * noise**_POWER), _SMOOTHING / _spread(data.weights) ** 0.5


def warm_steps(F: ProximalMap, is_weighted: bool) -> int | None:
    """Fewer than for a picture, since there are more iterations with a cheap prior. None is a plain call."""
    if F.inverts_exactly():
        return 1 if is_weighted else None
    return 2


def volume_estimates(
    A: Operator, data_agent: Agent, prior: Agent, start: Images, level: float, options: Options
) -> Iterator[Images]:
    """MACE's estimates, after some iterations with a rough prior, which gain as much for a fraction of the cost."""
    rough: Agent
    if _is_stack(A, options):
        rough, count, rho = _without_negatives, _STACK_ITERATIONS, _STACK_RHO
    else:
        rough, count, rho = prior_agent(_ROUGH_PRIOR, level, 1.0, options.nonnegative, A), _ROUGH_ITERATIONS, _RHO
    priors = itertools.chain([rough] * count, itertools.repeat(prior))
    estimates = mace_in_turn(data_agent, lambda v: next(priors)(v), start, rho)
    return mean_of_turns(itertools.islice(estimates, count, None))


def _is_stack(A: Operator, options: Options) -> bool:
    """As from a microscope, whose haze hides the object. Most of the haze goes because light is never negative."""
    return options.nonnegative and not A.measures_projections


def _without_negatives(v: Images) -> Images:
    return v.clamp_min(0)


def _brightness(A: Operator, data: WeightedData, start: Images, gain: float) -> float:
    """Σx² / Σx of a quick solution: the value where the light is. A sparse object's is many times its stack's."""
    ratio = gain / _PILOT_STEP
    F = find_map(A, ratio, Options())[0].with_parameters(sigma=ratio, gamma=1.0)
    agent = F.agent(data.planes(A).y, steps=warm_steps(F, is_weighted=False))
    estimates = mace_in_turn(agent, _without_negatives, start.reshape(-1, *A.input_shape), _STACK_RHO)
    x = next(itertools.islice(estimates, _PILOT_ITERATIONS, None)).double()
    return float(x.square().sum() / x.sum()) if x.any() else 0.0


def _spread(weights: Tensor | None) -> float:
    """The noise of the worst readings over the mean's. With the mean's γ, what is bright or dense would hardly move."""
    if weights is None:
        return 1.0
    used = weights[weights > 0]
    return min(max(1, float(used.mean()) / quantile(used, 0.02)) ** 0.5, _MOST_SPREAD)
