"""What ``ppm.reconstruct`` returns."""

from dataclasses import dataclass
from typing import Any

from ppm.pipeline.settings import Settings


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
        return "\n".join([f"Result of shape {tuple(self.value.shape)}", *lines])


def span(values: list[float], style: str) -> str:
    """Such as "4 to 9", or "4" if all are alike."""
    return " to ".join(dict.fromkeys(format(end, style) for end in (min(values), max(values))))
