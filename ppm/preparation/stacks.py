"""From a microscope's stack and its 3-D kernel to the operator and y."""

import math
import warnings

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from ppm.errors import InputError
from ppm.operators import Blur
from ppm.preparation.levels import contrast, quantile
from ppm.preparation.noise import LEAST_NOISE
from ppm.preparation.pictures import noise_weights
from ppm.preparation.problem import InverseProblem, check_result_size


def prepare_stack(
    pixels: Float[Tensor, "slice channel height width"],
    kernel: Float[Tensor, "depth height width"],
    *,
    boundary: str = "valid",
    kernel_as_is: bool = False,
    noise: str = "auto",
    white: int | None = None,
    name: str = "the stack",
) -> InverseProblem:
    """The operator and y, which is (1, channel, slice, height, width). The arguments are those of `prepare_picture`.

    Raises:
        InputError: If there is only one slice, or no light.
    """
    if len(pixels) < 2:
        raise InputError(
            f"The kernel has {len(kernel)} planes, but {name} has one. Give the whole stack as one file, or choose one "
            f"plane of the kernel, from 0 to {len(kernel) - 1}, as operator.kernel_index."
        )
    if boundary not in ("valid", "circular"):
        raise InputError(f"operator.boundary must be valid or circular, but it is {boundary!r}.")
    y, assumed = pixels.transpose(0, 1)[None].contiguous(), dict[str, str]()
    if y.mean() <= 0:
        raise InputError(f"The mean of {name} is not above zero, but light is. Was too much background subtracted?")
    if not kernel_as_is:
        kernel, corrections = _corrected(kernel)
        if corrections:
            assumed["corrected"] = "; ".join(corrections) + " (operator.kernel_as_is=true keeps it)"

    margins = [taps - 1 if boundary == "valid" else 0 for taps in kernel.shape]
    shape = (1, *(side + margin for side, margin in zip(y.shape[2:], margins, strict=True)))
    check_result_size(name, (y.shape[1], *shape[1:]))
    A = Blur(kernel, shape, boundary)
    assumed["operator"] = "a blur in 3-D, " + (
        "which wraps around the faces"
        if boundary == "circular"
        else f"of an object that goes on beyond the faces, so {math.prod(shape) / y[0, 0].numel():.1f} times the "
        "voxels are solved for (operator.boundary=circular is quicker, and suits an object well inside)"
    )
    assumed["values"] = "none below zero"
    least_noise = max(0.0 if white is None else 1 / (white * math.sqrt(12)), LEAST_NOISE * contrast(y))
    weights, reason = noise_weights(y, noise, False, least_noise)
    if weights is not None:
        assumed["weights"] = f"for photon noise, {reason} (noise=white makes them equal)"
    return InverseProblem(A, y, A.visible, assumed, weights, least_noise)


def _corrected(kernel: Tensor) -> tuple[Tensor, list[str]]:
    corrections, sides = [], np.array(kernel.shape)
    if kernel.argmax() == 0 and min(sides) > 2:
        kernel, corrections = torch.fft.fftshift(kernel), ["the kernel's centre was on its corner"]
    # Even a widefield kernel is dark in most of its plane of focus, so an even level there is the camera's.
    peak = np.unravel_index(int(kernel.argmax()), kernel.shape)
    rim = torch.cat([kernel[peak[0]][[0, -1]].flatten(), kernel[peak[0]][:, [0, -1]].flatten()])
    level = quantile(rim, 0.5)
    is_even = quantile(rim, 0.9) - quantile(rim, 0.1) < level and quantile(kernel[peak[0]], 0.5) < 1.1 * level
    if min(sides[1:]) >= 15 and is_even and 0.1 < level * kernel.numel() / kernel.sum() < 1:
        corrections.append(f"the kernel stood on a background of {100 * level / kernel.max():.2g} % of its peak")
        kernel = (kernel - level) / (kernel - level).sum()
    if (abs(peak - sides // 2) > np.maximum(2, sides / 8)).any():
        warnings.warn(
            f"The kernel's peak is at {tuple(map(int, peak))}, and its centre at {tuple((sides // 2).tolist())}, so "
            "the result is shifted against the stack. Crop the kernel around its peak.",
            stacklevel=3,
        )
    return kernel, corrections
