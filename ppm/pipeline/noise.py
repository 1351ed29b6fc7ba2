"""The noise in a measurement by any operator: its level σ, and a residual measured against it."""

import torch
from torch import Tensor

from ppm.batched import Images, PerImage
from ppm.operators import Operator
from ppm.operators.base import seeded_noise
from ppm.pipeline.data import WeightedData
from ppm.pipeline.initial_guess import smooth_fit
from ppm.pipeline.options import Options
from ppm.pipeline.sensitivity import Sensitivity
from ppm.preparation.levels import contrast, quantile
from ppm.preparation.noise import LEAST_NOISE, Noise, measure_noise, typical_root, with_coarse_level

FAR_ABOVE_THE_NOISE = 3.0
_FAR_ABOVE_IF_ALIASED = 2.0  # σ is then well above the noise itself, and a good fit leaves at most 1


def choose_sigma(
    A: Operator, sensitivity: Sensitivity, data: WeightedData, start: Images, options: Options
) -> tuple[float, str]:
    """σ, and where it came from."""
    if options.sigma is not None:
        return options.sigma, "as given"
    floor = (options.least_noise or LEAST_NOISE * contrast(data.y)) * typical_root(data.weights)
    noise = noise_of(A, sensitivity, data, start)
    if noise.sigma <= floor:
        return floor, "the least that we assume"
    if noise.coarse < noise.sigma:
        return noise.sigma, "estimated"
    how = f"columns correlate at {noise.correlation:.2f}" if noise.correlation else "pixels correlate"
    return noise.sigma, f"estimated from broad features, as neighbouring {how}"


def is_aliased(A: Operator, options: Options) -> bool:
    """Whether σ also covers the detail of a scan that its pixels cannot hold."""
    return A.measures_projections and options.least_noise is not None


def measure_misfit(
    A: Operator, x: Images, data: WeightedData, sigma: float, aliased: bool = False
) -> tuple[PerImage, Tensor]:
    """For each image, the RMS of the weighted residual over σ, and whether the noise accounts for that."""
    fitted = torch.cat([A(plane[None]) for plane in x.reshape(-1, *A.input_shape)]).view(data.y.shape)
    squares = fitted.sub_(data.y).div_(sigma).square_().flatten(1)
    if data.weights is None:
        misfit = squares.mean(1).sqrt()
    else:
        W = data.weights.flatten(1)
        misfit = ((W * squares).sum(1) / (W > 0).sum(1).clamp_min(1)).sqrt()
    return misfit, misfit <= (_FAR_ABOVE_IF_ALIASED if aliased else FAR_ABOVE_THE_NOISE)


def noise_of(A: Operator, sensitivity: Sensitivity, data: WeightedData, start: Images) -> Noise:
    """From the roughness of y where the signal is smooth, and otherwise from what a smooth image leaves of y."""
    planes = data.planes(A)
    # Where the operator sees nothing, some users' data hold noise and others' hold zeros.
    unmeasured = (sensitivity.power == 0) & (planes.y == 0)
    if sensitivity.smooth and not _scattered(unmeasured):
        noise = measure_noise(planes.y, planes.weights, _angles_of_rows(A))
        if noise.level and planes.weights is None and not A.measures_projections:
            return with_coarse_level(noise, planes.y, A.typical()[2](seeded_noise(A.input_shape, 12, A.device)))
        if noise.level:
            return noise
    root = (~unmeasured).to(planes.y.dtype) * (1 if planes.weights is None else planes.weights.sqrt())
    starts = start.reshape(-1, *A.input_shape)
    levels = [_from_residual(A, sensitivity, *plane) for plane in zip(planes.y, root, starts, strict=True)]
    return Noise(sorted(levels)[len(levels) // 2])


def _angles_of_rows(A: Operator) -> Tensor | None:
    """The angles, if A says that its measurement is a sinogram."""
    angles = getattr(A, "angles", None) if A.measures_projections else None
    return angles if isinstance(angles, Tensor) and angles.shape == A.output_shape[1:-1] else None


def _scattered(mask: Tensor) -> bool:
    """Whether the mask has more edges than a margin would."""
    return any(mask.diff(dim=axis).float().mean() > 0.05 for axis in (-2, -1))


def _from_residual(operator: Operator, sensitivity: Sensitivity, y: Tensor, root: Tensor, start: Tensor) -> float:
    """Fit y and white noise alike by a smooth image, and compare the typical sizes of what is left.

    ``root`` is that of the weights. Detail that the fit cannot follow counts as noise, so this errs on the high side.
    """
    Ax, A = operator.linearized(start[None])
    y = y - (Ax - A(start[None]))[0]
    gain, size = sensitivity.gain(root**2), float(y.abs().max())
    if not gain or not size:
        return 0.0
    used = root > 0
    both = torch.stack([y / size, torch.where(used, seeded_noise(y.shape, 11, y.device)[0] / root, 0)])
    x = smooth_fit(A, both, torch.stack([start / size, torch.zeros_like(start)]), root / gain)
    left, left_of_noise = (quantile(part[used].abs(), 0.5) for part in root * (both - A(x)))
    return size * left / left_of_noise if left_of_noise else 0.0
