"""Where the iteration starts: a first image from any operator, at the right scale and without holes."""

import math
from typing import cast

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, dot, ratio, spread, unit_norm
from ppm.operators import LinearOperator, Operator
from ppm.pipeline.data import WeightedData
from ppm.pipeline.sensitivity import Sensitivity
from ppm.prox import ConjugateGradient

_SCALE_SLACK = 3
_SMOOTHING, _STEPS = 0.1, 40


def initial_guess(A: Operator, sensitivity: Sensitivity, data: WeightedData) -> Images:
    """The operator's own initial guess, without the holes that masked readings or pixels would leave in it."""
    planes = data.planes(A)
    y = planes.y
    if planes.weights is not None and y.ndim > 3 and not planes.weights.all():
        known = (planes.weights > 0).to(y.dtype)
        y = _filled(y.flatten(0, -3)[:, None], known.flatten(0, -3)[:, None]).view(y.shape)
    x = A.initial_guess(y)
    if A.is_linear:  # The guess of a nonlinear operator is the user's, or fits its Jacobian already.
        x = _fitted(cast(LinearOperator, A), sensitivity, y, x)
    return x.reshape(len(data), -1, *A.input_shape[1:])


def _fitted(A: LinearOperator, sensitivity: Sensitivity, y: Measurements, x: Images) -> Images:
    # A guess may take the operator's scale for 1, as a blurred picture does for the sharp one.
    Ax, size = unit_norm(A(x))
    scale = ratio(dot(Ax, y), size)
    far_off = (scale != 0) & ((scale < 1 / _SCALE_SLACK) | (scale > _SCALE_SLACK))
    x = x * spread(scale.where(far_off, 1), x)
    # A denoiser takes a hole for a feature, and would need hundreds of iterations to close it.
    return x if sensitivity.smooth else smooth_fit(A, y, x, 1 / sensitivity.gain())


def _filled(y: Tensor, known: Tensor) -> Tensor:
    """Fill the gaps from a copy at half the size, whose own gaps are filled likewise."""
    if known.all() or max(y.shape[-2:]) == 1:
        return y
    total, share = (torch.nn.functional.avg_pool2d(part, 2, ceil_mode=True) for part in (y * known, known))
    coarse = _filled(total / share.clamp_min(0.25), (share > 0).to(y.dtype))
    return y.where(known > 0, torch.nn.functional.interpolate(coarse, y.shape[-2:], mode="bilinear"))


def smooth_fit(A: LinearOperator, y: Measurements, start: Images, factor: Tensor | float) -> Images:
    """About argmin ‖factor ⊙ (y − A x)‖² + smoothing ‖∇x‖². The factor should bring A's mean gain to 1."""
    B = _WithGradient(A, factor)
    targets = torch.nn.functional.pad((factor * y).flatten(1), (0, B.output_shape[0] - math.prod(A.output_shape)))
    return ConjugateGradient(B, sigma=1e-4, gamma=1.0).descend(start, targets, _STEPS)


class _WithGradient(LinearOperator):
    """x ↦ (factor ⊙ A x, √smoothing ∇x) in one flat vector."""

    may_use_tf32 = False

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
