"""When an image is accurate enough: by its error bound, or by its relative residual."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

from ppm.batched import Images, PerImage, norm
from ppm.prox.certificate import relative_bound
from ppm.prox.estimates import Estimate


class Goal(Protocol):
    """An image is done when its error, by this goal's measure, is at most ``level``."""

    needs_transpose: ClassVar[bool]
    """Whether the measure means nothing unless Aᵀ is the true transpose."""

    @property
    def level(self) -> float: ...

    def error(self, estimate: Estimate) -> PerImage:
        """By the estimate's certificate."""

    def forecast(self, estimate: Estimate, left: PerImage, h: Images) -> PerImage:
        """By the recurrence, after a descent at unit scale has moved by h and has a residual of norm ``left``."""


@dataclass(frozen=True)
class ErrorBound:
    """The Res-NRMSE is certainly at most ``level``."""

    level: float
    needs_transpose: ClassVar[bool] = True

    def error(self, estimate: Estimate) -> PerImage:
        return estimate.bound

    def forecast(self, estimate: Estimate, left: PerImage, h: Images) -> PerImage:
        return relative_bound(estimate.distance(left), norm(estimate.correction(h)))


@dataclass(frozen=True)
class RelativeResidual:
    """The true residual is at most ``level`` times the first."""

    level: float
    needs_transpose: ClassVar[bool] = False

    def error(self, estimate: Estimate) -> PerImage:
        return (estimate.size / estimate.first_size).masked_fill(estimate.at_rest, 0)

    def forecast(self, estimate: Estimate, left: PerImage, h: Images) -> PerImage:
        return left * (estimate.size / estimate.first_size)
