"""A kernel as a camera or an FFT leaves it, made into the picture of a point of light."""

import numpy as np
import scipy.ndimage
import torch
from jaxtyping import Float
from torch import Tensor

from ppm.errors import InputError

Kernel = Float[Tensor, "height width"]

_SMALLEST_WITH_A_MARGIN = 7
_MAD_TO_STD = 1.4826


def center_kernel(kernel: Kernel) -> Kernel:
    """A kernel that wraps around its corners, as for an FFT, with its centre at ``size // 2``. Any other is kept."""
    values = kernel.double().numpy()
    shifted = np.fft.fftshift(values)
    # Above the median, so that a background does not count as spread.
    light, moved = (np.square((array - np.median(array)).clip(0)) for array in (values, shifted))
    if max(values.shape) < 5 or not light.any():
        return kernel
    # A kernel on one side of its origin does not wrap, but lies far from the middle of its array.
    is_cornered = light[0, 0] > 0.25 * light.max() or _spread(moved) < _spread(light, about_its_mean=True) / 4
    is_hollow = moved[0, 0] < 1e-3 * light.max()
    return (
        torch.from_numpy(shifted).to(kernel)
        if is_cornered and is_hollow and _spread(moved) < _spread(light) / 4
        else kernel
    )


def remove_background(kernel: Kernel) -> tuple[Kernel, float]:
    """A centred kernel without the even level on which it stands, and that level as a share of its peak.

    The level must be the same in the corners as further in, which the tail of a blur is not.
    """
    values = kernel.double().numpy()
    if min(values.shape) < _SMALLEST_WITH_A_MARGIN:
        return kernel, 0.0
    rows, columns = (np.abs(np.linspace(-1, 1, side)) for side in values.shape)
    radius = np.hypot(rows[:, None], columns)
    outer, inner = values[radius > 1.1], values[(radius > 0.8) & (radius <= 1.1)]
    level = float(np.median(outer))
    noise = _MAD_TO_STD * float(np.median(np.abs(outer - level))) + 1e-7 * np.abs(values).max()
    light, chance = values - level, 4 * noise / np.sqrt(min(outer.size, inner.size))
    slope = abs(np.median(inner) - level)
    if abs(level) <= chance or slope > min(0.1 * abs(level), 0.01 * np.abs(light).max()) + min(
        chance, 0.02 * np.abs(light).max()
    ):
        return kernel, 0.0
    if -light.min() > max(3 * light.max(), 8 * noise) and level > 0:
        raise InputError(
            "The kernel is dark on a bright ground, but it must be the picture of a point of light. Invert it, or set "
            "operator.kernel_as_is=true."
        )
    # Far from the light there is only the camera's noise, and so much of it that it would blur the result.
    near = scipy.ndimage.binary_dilation(scipy.ndimage.uniform_filter(light, 3) > 1.5 * noise, iterations=2)
    if light.max() < 8 * noise or not (light * near).sum() > 0:
        return kernel, 0.0
    return torch.from_numpy(light * near / (light * near).sum()).to(kernel), level / values.max()


def displacement(kernel: Kernel) -> tuple[int, int]:
    """How many pixels down and to the right a kernel's light lies from its centre, if all of it lies beside that."""
    light = kernel.numpy() > 0.02 * float(kernel.max())
    spans = [np.flatnonzero(light.any(axis=1 - axis)) - light.shape[axis] // 2 for axis in (0, 1)]
    down, right = (round(span.mean()) * (span[0] * span[-1] > 0) for span in spans)
    return int(down), int(right)


def _spread(light: np.ndarray, about_its_mean: bool = False) -> float:
    """The mean squared distance of the light from the array's centre."""
    total = 0.0
    for axis, side in enumerate(light.shape):
        share, place = light.sum(axis=1 - axis) / light.sum(), np.arange(side)
        total += share @ (place - (share @ place if about_its_mean else side // 2)) ** 2
    return total
