"""The noise in a measurement by any operator."""

import math

import torch
from torch import Tensor

from ppm.batched import Images, Measurements
from ppm.operators import LinearOperator
from ppm.operators.base import seeded_noise
from ppm.pipeline.readings import Readings
from ppm.pipeline.survey import Survey
from ppm.preparation.levels import estimate_noise, quantile
from ppm.prox import ConjugateGradient

_SMOOTHING, _STEPS = 0.1, 40


def noise_level(A: LinearOperator, survey: Survey, readings: Readings, start: Images) -> float:
    """σ, from the roughness of y where the signal is smooth, and otherwise from what a smooth image leaves of y."""
    planes = readings.planes(A)
    # Where the operator sees nothing, some users' data hold noise and others' hold zeros.
    unmeasured = (survey.power == 0) & (planes.y == 0)
    if survey.smooth and not _scattered(unmeasured) and (sigma := estimate_noise(planes.y, planes.weights)):
        return sigma
    root = (~unmeasured[:1]).to(planes.y.dtype) * (1 if planes.weights is None else planes.weights[:1].sqrt())
    return _from_residual(A, survey, planes.y[:1], root, start.reshape(-1, *A.input_shape)[:1])


def _scattered(mask: Tensor) -> bool:
    """Whether the mask has more edges than a margin would."""
    return any(mask.diff(dim=axis).float().mean() > 0.05 for axis in (-2, -1))


def _from_residual(A: LinearOperator, survey: Survey, y: Measurements, root: Tensor, start: Images) -> float:
    """Fit y and white noise alike by a smooth image, and compare the typical sizes of what is left.

    Detail that the fit cannot follow counts as noise, so this errs on the high side.
    """
    gain = float((survey.power * root**2).sum() / start.numel()) ** 0.5
    size = float((root * y).abs().max())
    if not gain or not size:
        return 0.0
    B = _WithGradient(A, root / gain)
    targets = y.new_zeros(2, *B.output_shape)
    targets[0, : y.numel()] = (root * y).flatten() / size
    targets[1, : y.numel()] = (root > 0).flatten() * seeded_noise([y.numel()], 11, y.device)[0]
    v = torch.cat([start * (gain / size), torch.zeros_like(start)])
    x = ConjugateGradient(B, sigma=1e-4, gamma=1.0).descend(v, targets, _STEPS)
    left, left_of_noise = (targets - B(x))[:, : y.numel()][:, root.flatten() > 0].abs()
    return size * quantile(left, 0.5) / quantile(left_of_noise, 0.5)


class _WithGradient(LinearOperator):
    """x ↦ (factor ⊙ A x, √smoothing ∇x) in one flat vector, so that least squares on it prefers a smooth x."""

    def __init__(self, A: LinearOperator, factor: Tensor) -> None:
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
