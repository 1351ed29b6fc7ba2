"""What the defaults depend on, found by applying the operator and never by asking what it is."""

import math
from dataclasses import dataclass
from typing import Self, cast

import torch
from torch import Tensor

from ppm.batched import Images, dot, ratio, spread, unit_norm
from ppm.errors import InputError
from ppm.operators import LinearOperator, NonlinearOperator, Operator
from ppm.operators.base import seeded_noise
from ppm.pipeline.readings import Readings
from ppm.pipeline.smooth_fit import smooth_fit
from ppm.preparation.levels import estimate_noise

_MOST_ROUGHNESS = 0.01
_SCALE_SLACK = 3
_HALF_BLIND = 0.05


@dataclass(frozen=True)
class Survey:
    """An operator's response to white noise and to a smooth image.

    Attributes:
        power: (A ε)² for white ε of unit norm.
        smooth: Whether a smooth image gives a smooth measurement, as under a blur or a scan but not under a mask.
        blindness: From 0 to 1, how little A sees of the finest detail beside the rest. It is 1 for a wide blur.
    """

    power: Tensor
    smooth: bool
    blindness: float

    @classmethod
    def of(cls, operator: Operator) -> Self:
        A = linear_part(operator)
        noise = seeded_noise(A.input_shape, 10, A.device)
        power = A(noise).square().div_(noise.numel())
        if not 0 < power.sum() < math.inf:
            raise InputError("The operator returns NaN, infinity or only zeros for a random image. Check it.")
        detail = sum((2 * noise - noise.roll(1, axis) - noise.roll(-1, axis) for axis in (-2, -1)), 0 * noise)
        seen = float(A(detail).square().sum() / detail.square().sum() / power.sum())
        return cls(power, len(A.output_shape) > 2 and _keeps_smooth(A), 1 / (1 + (seen / _HALF_BLIND) ** 2))

    def gain(self, weights: Tensor | None = None) -> float:
        """About the root of the mean eigenvalue of AᵀWA, over a batch of weights."""
        return math.sqrt((self.power if weights is None else self.power * weights).flatten(1).sum(1).mean())


def linear_part(A: Operator) -> LinearOperator:
    """A itself or, if it is nonlinear, its Jacobian at a flat image."""
    return A.typical()[2] if isinstance(A, NonlinearOperator) else cast(LinearOperator, A)


def _keeps_smooth(A: LinearOperator) -> bool:
    image = torch.ones(1, *A.input_shape, device=A.device)
    for axis, side in enumerate(A.input_shape[1:], start=2):
        image.movedim(axis, -1).add_(torch.linspace(0, 1, side, device=A.device))
    response = A(image)
    return estimate_noise(response) <= _MOST_ROUGHNESS * float(response.square().mean().sqrt())


def first_image(A: Operator, survey: Survey, readings: Readings) -> Images:
    """The operator's own initial guess, without the holes that masked readings or pixels would leave in it."""
    planes = readings.planes(A)
    y = planes.y
    if planes.weights is not None and y.ndim > 3 and not planes.weights.all():
        known = (planes.weights > 0).to(y.dtype)
        y = _filled(y.flatten(0, -3)[:, None], known.flatten(0, -3)[:, None]).view(y.shape)
    x = A.initial_guess(y)
    if not isinstance(A, LinearOperator):
        return x.reshape(len(readings), -1, *A.input_shape[1:])
    # A guess may take the operator's scale for 1, as a blurred picture does for the sharp one.
    fitted, size = unit_norm(A(x))
    scale = ratio(dot(fitted, y), size)
    far_off = (scale != 0) & ((scale < 1 / _SCALE_SLACK) | (scale > _SCALE_SLACK))
    x = x * spread(scale.where(far_off, 1), x)
    if not survey.smooth:
        # A denoiser takes a hole for a feature, and would need hundreds of iterations to close it.
        x = smooth_fit(A, y, x, 1 / survey.gain())
    return x.reshape(len(readings), -1, *A.input_shape[1:])


def _filled(y: Tensor, known: Tensor) -> Tensor:
    """Fill the gaps from a copy at half the size, whose own gaps are filled likewise."""
    if known.all() or max(y.shape[-2:]) == 1:
        return y
    total, share = (torch.nn.functional.avg_pool2d(part, 2, ceil_mode=True) for part in (y * known, known))
    coarse = _filled(total / share.clamp_min(0.25), (share > 0).to(y.dtype))
    return y.where(known > 0, torch.nn.functional.interpolate(coarse, y.shape[-2:], mode="bilinear"))
