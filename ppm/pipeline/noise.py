"""The noise in a measurement by any operator."""

from typing import cast

import torch
from torch import Tensor

from ppm.batched import Images
from ppm.operators import LinearOperator, NonlinearOperator, Operator
from ppm.operators.base import seeded_noise
from ppm.pipeline.readings import Readings
from ppm.pipeline.smooth_fit import smooth_fit
from ppm.pipeline.survey import Survey
from ppm.preparation.grain import uneven_noise
from ppm.preparation.levels import estimate_noise, quantile


def noise_level(A: Operator, survey: Survey, readings: Readings, start: Images) -> float:
    """σ, from the roughness of y where the signal is smooth, and otherwise from what a smooth image leaves of y."""
    planes = readings.planes(A)
    # Where the operator sees nothing, some users' data hold noise and others' hold zeros.
    unmeasured = (survey.power == 0) & (planes.y == 0)
    if survey.smooth and not _scattered(unmeasured) and (sigma := estimate_noise(planes.y, planes.weights)):
        return max(sigma, (planes.weights is None and uneven_noise(planes.y)) or 0)
    root = (~unmeasured).to(planes.y.dtype) * (1 if planes.weights is None else planes.weights.sqrt())
    starts = start.reshape(-1, *A.input_shape)
    levels = [_from_residual(A, survey, *plane) for plane in zip(planes.y, root, starts, strict=True)]
    return sorted(levels)[len(levels) // 2]


def _scattered(mask: Tensor) -> bool:
    """Whether the mask has more edges than a margin would."""
    return any(mask.diff(dim=axis).float().mean() > 0.05 for axis in (-2, -1))


def _from_residual(operator: Operator, survey: Survey, y: Tensor, root: Tensor, start: Tensor) -> float:
    """Fit y and white noise alike by a smooth image, and compare the typical sizes of what is left.

    ``root`` is that of the weights. Detail that the fit cannot follow counts as noise, so this errs on the high side.
    """
    A = cast(LinearOperator, operator)
    if isinstance(operator, NonlinearOperator):
        Ax, A = operator.linearized(start[None])
        y = y - (Ax - A(start[None]))[0]
    gain, size = survey.gain(root**2), float(y.abs().max())
    if not gain or not size:
        return 0.0
    used = root > 0
    both = torch.stack([y / size, torch.where(used, seeded_noise(y.shape, 11, y.device)[0] / root, 0)])
    x = smooth_fit(A, both, torch.stack([start / size, torch.zeros_like(start)]), root / gain)
    left, left_of_noise = (quantile(part[used].abs(), 0.5) for part in root * (both - A(x)))
    return size * left / left_of_noise if left_of_noise else 0.0
