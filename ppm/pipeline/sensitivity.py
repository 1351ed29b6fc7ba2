"""What the defaults depend on, found by applying the operator and never by asking what it is."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ppm.errors import InputError
from ppm.operators import LinearOperator, Operator
from ppm.operators.base import seeded_noise
from ppm.preparation.noise import estimate_noise

_MOST_ROUGHNESS = 0.01
_HALF_BLIND = 0.05


@dataclass(frozen=True)
class Sensitivity:
    """The response of an operator, or of its Jacobian at a flat image, to white noise and to a smooth image.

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
        _, _, A = operator.typical()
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


def _keeps_smooth(A: LinearOperator) -> bool:
    image = torch.ones(1, *A.input_shape, device=A.device)
    for axis, side in enumerate(A.input_shape[1:], start=2):
        image.movedim(axis, -1).add_(torch.linspace(0, 1, side, device=A.device))
    response = A(image)
    return estimate_noise(response) <= _MOST_ROUGHNESS * float(response.square().mean().sqrt())
