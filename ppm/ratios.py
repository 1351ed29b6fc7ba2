"""σ and γ as numbers or as ranges, and the values of λ = σ²/γ² that follow. This imports no torch."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ppm.checks import positive_number
from ppm.errors import InputError

NumberOrRange = float | Sequence[float]


class Ratios(NamedTuple):
    """The geometric middles of σ and γ. λ reaches from ``lam / span`` to ``lam * span``."""

    sigma: float
    gamma: float
    span: float

    @classmethod
    def of(cls, sigma: NumberOrRange, gamma: NumberOrRange) -> "Ratios":
        sigmas, gammas = checked_range("sigma", sigma), checked_range("gamma", gamma)
        middles = (low if low == high else math.sqrt(low * high) for low, high in (sigmas, gammas))
        return cls(*middles, span=sigmas[1] / sigmas[0] * (gammas[1] / gammas[0]))  # type: ignore[misc]

    @property
    def lam(self) -> float:
        return (self.sigma / self.gamma) ** 2


def checked_range(name: str, value: Any) -> tuple[float, float]:
    """The two ends of a range, or a number twice."""
    if isinstance(value, str) or not (isinstance(value, Sequence) or getattr(value, "shape", None) == (2,)):
        return (number := positive_number(name, value)), number
    if len(value) != 2:
        raise InputError(f"{name} is one number, or a range [low, high], but it has {len(value)} values.")
    low, high = (positive_number(f"Each end of {name}", end) for end in value)
    if low > high:
        raise InputError(f"The range of {name} starts above its end. Write it as [{high:g}, {low:g}].")
    return low, high
