"""The levels that are chosen once from the data, and then hold for every image."""

import math
from dataclasses import dataclass, fields

from ppm.checks import positive_number
from ppm.operators import LinearOperator
from ppm.pipeline.noise import noise_level
from ppm.pipeline.options import Options
from ppm.pipeline.priors import Prior, name_of, stated_level
from ppm.pipeline.readings import Readings
from ppm.pipeline.survey import Survey, first_image
from ppm.preparation.levels import contrast, quantile

# As a share of the measurement's contrast: no operator is a better model of an instrument than this.
LEAST_NOISE = 0.002
_SAMPLE_IMAGES = 4


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Plain numbers, which a later or parallel run can take over to get the same pixels.

    Attributes:
        sigma: The noise, in the units of y.
        gamma: How far the data step may move. This and the next two are in the units of the result.
        prior_sigma: The noise level that the prior removes.
        contrast: The range of the image's values.
        weight: The mean weight of a reading, which the map is made for.
    """

    sigma: float
    gamma: float
    prior_sigma: float
    contrast: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        for field in fields(self):
            positive_number(field.name, getattr(self, field.name))


def choose_settings(A: LinearOperator, readings: Readings, prior: Prior, options: Options) -> tuple[Settings, str]:
    """The settings for these readings, and where σ came from."""
    sample = readings[:: math.ceil(len(readings) / _SAMPLE_IMAGES)].to(A.device)
    survey, start = Survey.of(A), first_image(A, sample)
    unit = contrast(start)
    weight = 1.0
    if sample.weights is not None:
        weight = float((survey.power * sample.planes(A).weights).mean() / survey.power.mean()) or 1.0

    sigma, source = options.sigma, "as given"
    if sigma is None:
        floor = options.least_noise or LEAST_NOISE * contrast(sample.y)
        if sample.weights is not None and sample.weights.any():
            floor *= math.sqrt(quantile(sample.weights[sample.weights > 0], 0.5))
        sigma = max(noise_level(A, survey, sample, start), floor)
        source = "estimated" if sigma > floor else "the least that we assume"

    gain = math.sqrt(weight * float(survey.power.sum()) / math.prod(A.input_shape))
    gamma = options.gamma or unit * 0.25 * (sigma / (gain * unit)) ** 0.45
    level = options.strength * (stated_level(prior) or (0.6 if name_of(prior) == "tv" else 1.0) * gamma)
    return Settings(sigma=sigma, gamma=gamma, prior_sigma=level, contrast=unit, weight=weight), source
