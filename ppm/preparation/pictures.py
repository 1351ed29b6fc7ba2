"""From a blurred or small picture and its kernel to the operator and y."""

import math
import warnings

import torch
from jaxtyping import Float
from torch import Tensor

from ppm.checks import whole_number
from ppm.errors import InputError
from ppm.operators import Blur, Camera, Operator, SuperResolution
from ppm.preparation.kernels import Kernel, checked_kernel
from ppm.preparation.levels import contrast, quantile
from ppm.preparation.noise import LEAST_NOISE, measure_grain, photon_weights
from ppm.preparation.problem import Change, InverseProblem, check_result_size

# As a share of the contrast. Lossy compression removes the noise that we could measure, and adds errors that we cannot.
LEAST_NOISE_IF_LOSSY = 0.008
NOISES = ("auto", "white", "poisson")


def prepare_picture(
    pixels: Float[Tensor, "*page channel height width"],
    kernel: Kernel,
    *,
    factor: int = 1,
    boundary: str = "valid",
    kernel_as_is: bool = False,
    light: str = "encoded",
    noise: str = "auto",
    white: int | None = None,
    lossy: bool = False,
    name: str = "the picture",
) -> InverseProblem:
    """The operator and y for pictures that ``kernel`` has blurred.

    Args:
        factor: By how much the picture was then subsampled, and is to be enlarged.
        boundary: "valid" if the scene goes on beyond the borders, or "circular".
        kernel_as_is: Leave a background under the kernel, a centre on its corner, and the way it is turned.
        light: "encoded" if the values themselves were blurred, or "linear" for a `Camera`, which needs them in [0, 1].
        noise: "white", "poisson" for photon noise, or "auto" for that where the picture shows it.
        white: The largest integer of the file, whose rounding is a floor under the noise.
        lossy: Whether the file was compressed as a JPEG is.
    """
    y, kernel = torch.as_tensor(pixels), torch.as_tensor(kernel)
    if y.ndim not in (3, 4) or kernel.ndim != 2:
        raise InputError(
            f"pixels must be (channel, height, width) and kernel (height, width), but they are {tuple(y.shape)} and "
            f"{tuple(kernel.shape)}. For a volume, use prepare_stack."
        )
    if boundary not in ("valid", "circular"):
        raise InputError(f"operator.boundary must be valid or circular, but it is {boundary!r}.")
    if light not in ("encoded", "linear"):
        raise InputError(f"operator.light must be auto, encoded or linear, but it is {light!r}.")
    if light == "linear" and (factor != 1 or y.max() > 1.1):
        raise InputError("A blur in linear light needs sRGB values from 0 to 1, at full size. Use operator=deblur.")
    y, factor = y.reshape(-1, *y.shape[-3:]), whole_number("factor", factor)
    given = kernel
    of_kernel: dict[str, str] = {}
    if not kernel_as_is:
        kernel = kernel if kernel.is_floating_point() else kernel.float()
        kernel, of_kernel = checked_kernel(kernel, y if factor == 1 else None)

    margins = [taps - 1 if boundary == "valid" else 0 for taps in kernel.shape]
    shape = (1, factor * y.shape[2] + margins[0], factor * y.shape[3] + margins[1])
    check_result_size(name, (y.shape[1], *shape[1:]))
    blur = Camera if light == "linear" else Blur
    A: Operator = blur(kernel, shape, boundary) if factor == 1 else SuperResolution(kernel, factor, shape, boundary)

    border = "the blur wraps around the borders" if boundary == "circular" else "the scene goes on beyond the borders"
    assumed = of_kernel | {"operator": f"enlarging {factor} times; {border}" if factor > 1 else border}
    rounding = 0.0 if white is None else 1 / (white * math.sqrt(12))
    least_noise = max(rounding, contrast(y) * (LEAST_NOISE_IF_LOSSY if lossy else LEAST_NOISE))
    weights, reason = noise_weights(y, noise, lossy, least_noise)
    if weights is not None:
        assumed["weights"] = f"for photon noise, {reason} (noise=white makes them equal)"
    changes = [Change("operator.kernel_as_is", given, kernel)] * ("corrected" in assumed)
    return InverseProblem(A, y, A.visible, assumed, weights, least_noise, changes)


def noise_weights(y: Tensor, noise: str, lossy: bool, least_noise: float) -> tuple[Tensor | None, str]:
    """The weights of photon noise and the reason for them, or None for white noise."""
    if noise not in NOISES:
        raise InputError(f"noise must be auto, white or poisson, but it is {noise!r}.")
    if noise == "white" or (noise == "auto" and lossy):
        return None, ""
    grain = measure_grain(y)
    if grain is not None and grain.is_clear and (noise == "poisson" or grain.level > 2 * least_noise):
        return photon_weights(y, grain), f"as bright parts have {grain.rise:.1f} times the variance of dark ones"
    if noise == "auto":
        return None, ""
    if grain is not None and grain.rise < 1.2 and quantile(y, 0.9) > 2 * quantile(y, 0.1):
        warnings.warn("noise=poisson, but the noise does not grow with the light. Try noise=white.", stacklevel=3)
    return photon_weights(y, grain), "as declared"
