"""The levels that are chosen once from the data, and then hold for every image."""

import math
from dataclasses import dataclass

from torch import Tensor

from ppm.batched import Images
from ppm.checks import positive_number, whole_number
from ppm.operators import Operator
from ppm.pipeline import volumes
from ppm.pipeline.data import WeightedData
from ppm.pipeline.initial_guess import initial_guess
from ppm.pipeline.noise import choose_sigma
from ppm.pipeline.options import Options
from ppm.pipeline.priors import Prior, is_total_variation, name_of, stated_level
from ppm.pipeline.sensitivity import Sensitivity
from ppm.preparation.levels import contrast

_SAMPLE_IMAGES = 4
_HARDLY_SEEN, _LEAST_CONTRAST = 0.1, 0.15
# Chosen on simulated blur, subsampling, masks, MRI and CT of the samples in scikit-image and pydicom. A denoiser
# does best at about the level γ, as Bayes' rule has it. Total variation's level is a weight, and has its own scale.
_STEP, _POWER, _SMOOTHING = 0.24, 0.38, 1.1
_TV_STEP, _TV_POWER, _TV_SMOOTHING = 0.25, 0.45, 0.6


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What was chosen where the `Options` left it open: plain numbers, which a later or parallel run can take over.

    Attributes:
        sigma: The noise, in the units of y.
        gamma: How far the data step may move. This and the next two are in the units of the result.
        prior_sigma: The noise level that the prior removes.
        contrast: The range of the image's values.
        weight: The mean weight of a reading, which the map is made for.
        steps: The warm steps of each data step, if they were chosen by measuring the map's error.
        plain: Whether those are plain CG's, since the network would do harm.
        fewest_iterations: How many of MACE the prior needs to fill in what the data miss.
        training_steps: For how many steps the map trains, where the job is long enough to earn that back.
    """

    sigma: float
    gamma: float
    prior_sigma: float
    contrast: float
    weight: float = 1.0
    steps: int | None = None
    plain: bool = False
    fewest_iterations: int = 0
    training_steps: int = 0

    def __post_init__(self) -> None:
        for name in ("sigma", "gamma", "prior_sigma", "contrast", "weight"):
            positive_number(name, getattr(self, name))
        for name in ("fewest_iterations", "training_steps"):
            whole_number(name, getattr(self, name), minimum=0)
        if self.steps is not None:
            whole_number("steps", self.steps)


def choose_settings(
    A: Operator, sensitivity: Sensitivity, data: WeightedData, prior: Prior, options: Options
) -> tuple[Settings, str]:
    """The settings for these data, and where σ came from."""
    sample = data[:: math.ceil(len(data) / _SAMPLE_IMAGES)].to(A.device)
    start, weights = initial_guess(A, sensitivity, sample), sample.planes(A).weights
    unit, gain = _seen_contrast(A, start, weights), sensitivity.gain(weights) or sensitivity.gain()
    sigma, source = choose_sigma(A, sensitivity, sample, start, options)

    # σ / gain is the noise as the image meets it. Whatever the operator, the best step follows a power of that.
    share = sigma / (gain * unit)
    if is_total_variation(prior):
        gamma = options.gamma or _TV_STEP * unit * share**_TV_POWER
        level = stated_level(prior) or _TV_SMOOTHING * gamma
    elif volumes.fuses_planes(A, name_of(prior)):
        step, smoothing = volumes.volume_levels(A, sample, start, sigma, gain, unit, options)
        level = stated_level(prior) or smoothing * (options.gamma or step)
        gamma = options.gamma or level / smoothing
    else:
        level = stated_level(prior) or _SMOOTHING * (options.gamma or _STEP * unit * share**_POWER)
        gamma = options.gamma or level / _SMOOTHING
    weight = (gain / sensitivity.gain()) ** 2
    return Settings(
        sigma=sigma, gamma=gamma, prior_sigma=options.strength * level, contrast=unit, weight=weight
    ), source


def _seen_contrast(A: Operator, start: Images, weights: Tensor | None) -> float:
    """Mostly that of the pixels that the weights let us see: a dense inclusion's would erase all the others."""
    whole = contrast(start)
    if weights is None:
        return whole
    seen = A.pixel_weights(weights.float())[0].view(start.shape) > _HARDLY_SEEN
    return whole if seen.all() or not seen.any() else max(contrast(start[seen]), _LEAST_CONTRAST * whole)
