"""The smooth image that fits a measurement, for operators of which nothing else is known."""

import math

import torch
from torch import Tensor

from ppm.batched import Images, Measurements
from ppm.operators import LinearOperator
from ppm.prox import ConjugateGradient

_SMOOTHING, _STEPS = 0.1, 40


def smooth_fit(A: LinearOperator, y: Measurements, start: Images, factor: Tensor | float) -> Images:
    """About argmin ‖factor ⊙ (y − A x)‖² + smoothing ‖∇x‖². The factor should bring A's mean gain to 1."""
    B = _WithGradient(A, factor)
    targets = torch.nn.functional.pad((factor * y).flatten(1), (0, B.output_shape[0] - math.prod(A.output_shape)))
    return ConjugateGradient(B, sigma=1e-4, gamma=1.0).descend(start, targets, _STEPS)


class _WithGradient(LinearOperator):
    """x ↦ (factor ⊙ A x, √smoothing ∇x) in one flat vector."""

    def __init__(self, A: LinearOperator, factor: Tensor | float) -> None:
        self._axes = range(min(2, len(A.input_shape)), len(A.input_shape) + 1)
        self._sizes = [math.prod(A.output_shape)] + [math.prod(A.input_shape)] * len(self._axes)
        super().__init__(A.input_shape, [sum(self._sizes)])
        self.A, self.factor, self.device = A, factor, A.device

    def _forward(self, x: Images) -> Measurements:
        differences = (math.sqrt(_SMOOTHING) * (x.roll(1, axis) - x) for axis in self._axes)
        return torch.cat([part.flatten(1) for part in (self.factor * self.A(x), *differences)], dim=1)

    def _adjoint(self, y: Measurements) -> Images:
        measured, *differences = y.split(self._sizes, dim=1)
        x = self.A.adjoint(self.factor * measured.reshape(-1, *self.A.output_shape))
        for axis, part in zip(self._axes, differences, strict=True):
            part = part.reshape(x.shape)
            x = x + math.sqrt(_SMOOTHING) * (part.roll(-1, axis) - part)
        return x
