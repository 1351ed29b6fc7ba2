"""What ``ppm.reconstruct`` and ``ppm.sample`` return, and what they say of a poor result."""

import math
from dataclasses import dataclass
from typing import Any

from scipy.special import stdtrit
from torch import Tensor

from ppm.batched import PerImage
from ppm.checks import positive_number
from ppm.errors import InputError
from ppm.pipeline.settings import Settings


class MisfitWarning(UserWarning):
    """The result leaves far more of the data unexplained than the noise accounts for."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The images, and how they came about. Arrays are NumPy's if y was, and otherwise tensors on the device of y.

    Attributes:
        value: The images, batched as y is.
        misfit: For each image, the RMS of the residual over the noise. It is a little below 1 for a good fit.
        explained: For each image, False if the misfit is far above what noise accounts for.
        iterations: For each image, how many iterations of MACE it took.
        settled: For each image, whether it had stopped changing.
        settings: The levels that were used.
        assumed: A sentence on each choice, by its topic.
    """

    value: Any
    misfit: Any
    explained: Any
    iterations: Any
    settled: Any
    settings: Settings
    assumed: dict[str, str]

    @property
    def sigma(self) -> float:
        """The noise that was assumed, in the units of y."""
        return self.settings.sigma

    @property
    def gamma(self) -> float:
        return self.settings.gamma

    def __repr__(self) -> str:
        lines = (f"  {topic:<11}{sentence}" for topic, sentence in self.assumed.items())
        return "\n".join([f"{type(self).__name__} of shape {tuple(self.value.shape)}", *lines])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior(Result):
    """A `Result` whose ``value`` is the mean of samples. ``iterations`` and ``settled`` are those of their start.

    Attributes:
        samples: One more axis in front of the shape of ``value``.
        std: Their standard deviation at each pixel, with the divisor count − 1.
    """

    samples: Any
    std: Any

    @property
    def mean(self) -> Any:
        return self.value

    def interval(self, probability: float = 0.9) -> tuple[Any, Any]:
        """The bounds at each pixel within which one more sample would fall with this probability, if they are normal:

            mean ± t · std · √(1 + 1 / count),    where t is Student's quantile for count − 1 degrees of freedom.

        The quantiles of a few samples themselves would be too narrow.
        """
        if positive_number("probability", probability) >= 1:
            raise InputError(f"probability must be below 1, as 0.9 is for 90 %, but it is {probability!r}.")
        count = len(self.samples)
        half = float(stdtrit(count - 1, (1 + probability) / 2)) * math.sqrt(1 + 1 / count) * self.std
        return self.mean - half, self.mean + half


def complaint(misfit: PerImage, explained: Tensor) -> str:
    which = f" in {int((~explained).sum())} of {len(misfit)} images" * (len(misfit) > 1)
    return (
        f"The result does not explain the data{which}: the residual is {float(misfit[~explained].max()):.1f} times the "
        "noise. Likely causes: the operator does not match the instrument (a scan's axis or angles, a blur's kernel or "
        "borders), the data hold outliers or clipped values, sigma is too small, or strength is too large."
    )


def span(values: list[float], style: str) -> str:
    """Such as "4 to 9", or "4" if all are alike."""
    return " to ".join(dict.fromkeys(format(end, style) for end in (min(values), max(values))))
