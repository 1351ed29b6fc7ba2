"""A kernel as a camera, an FFT or another convention leaves it, made into the picture of a point of light.

The kernel's form suggests another reading. The blurred picture then says whether the given one was right after all.

- A kernel that wraps around its corners, as for an FFT, is centred, unless the picture's spectrum clearly suits it as
  given, as for a double exposure.
- An even level under it is removed if it is noisy, holds over half the light, or is more than the picture's darkest
  parts allow. Any other is kept as glare, and reported.
- One that is dark on a bright ground is refused, if the spectrum clearly suits its inverse. A hollow blur passes.
- One that is turned by 180° is turned back. A picture without edges cannot tell, nor can one that is subsampled.
"""

import warnings

import numpy as np
import scipy.ndimage
import torch
from jaxtyping import Float
from torch import Tensor

from ppm.errors import InputError
from ppm.preparation.blur_evidence import is_sharper_if_turned, rules_out_glare, spectral_evidence
from ppm.preparation.evidence import BEYOND_CHANCE, CLEARLY, FAINT, PLAIN, clearly_less, robust_std, stands_out

Kernel = Float[Tensor, "height width"]

_SMALLEST_WITH_A_MARGIN = 7
_CROP = 512


def checked_kernel(kernel: Kernel, pictures: Tensor | None) -> tuple[Kernel, dict[str, str]]:
    """The kernel that blurred these pictures, and what was assumed of it, by topic.

    Without ``pictures`` on the kernel's own grid and twice its size, its form alone decides.
    """
    picture, clauses, assumed = None if pictures is None else _plane(pictures, kernel), [], {}

    def evidence(one: Tensor, other: Tensor) -> float:
        return 0 if picture is None else spectral_evidence(picture, one.double().numpy(), other.double().numpy())

    if (centred := center_kernel(kernel)) is not kernel and evidence(kernel, centred) < 1:
        kernel, clauses = centred, ["the kernel's centre was on its corner"]
    level, noise = _ground(values := kernel.double().numpy())
    is_dark = picture is not None and _is_dark(values - level, level, noise)
    if not is_dark or stands_out(inverted := evidence(kernel.max() - kernel, kernel), 1):
        (bare, height), share = remove_background(kernel), level * values.size / values.sum()
        # Glare is no fault, unless it has a camera's noise, outshines the image, or the picture is too dark for it.
        is_offset = (
            noise > FAINT * level or share > 0.5 or picture is None or rules_out_glare(picture, share, values.shape)
        )
        if height and is_offset:
            kernel = bare
            clauses.append(f"the kernel stood on a background of {100 * height:.2g} % of its peak")
        elif height:
            assumed["glare"] = (
                f"{100 * share:.2g} % of the kernel is even, and is kept (subtract it if it is an offset)"
            )
    elif not stands_out(-inverted, 1):
        warnings.warn("The kernel is dark on a bright ground. Invert it, unless the blur is hollow.", stacklevel=3)
    if picture is not None and is_sharper_if_turned(picture, kernel.double().numpy()):
        kernel = kernel.flip(0, 1)
        clauses.append("the kernel is turned by 180°, which gives clearly sharper edges")
    if clauses:
        assumed["corrected"] = "; ".join(clauses) + " (operator.kernel_as_is=true keeps it)"
    down, right = _displacement(kernel)
    if max(abs(down), abs(right)) > 1:
        warnings.warn(
            f"The kernel's light lies {down} pixels below and {right} to the right of its centre, so the result is "
            "shifted against the picture. Crop the kernel around its light, or set operator.kernel_as_is=true.",
            stacklevel=3,
        )
    return kernel, assumed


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
    level, noise = _ground(values)
    light = values - level
    if _is_dark(light, level, noise):
        raise InputError(
            "The kernel is dark on a bright ground, but it must be the picture of a point of light. Invert it, or set "
            "operator.kernel_as_is=true."
        )
    # Far from the light there is only the camera's noise, and so much of it that it would blur the result.
    light *= scipy.ndimage.binary_dilation(stands_out(scipy.ndimage.uniform_filter(light, 3), noise / 3), iterations=2)
    if not level or not stands_out(light.max(), CLEARLY * noise) or not light.sum() > 0:
        return kernel, 0.0
    return torch.from_numpy(light / light.sum()).to(kernel), level / values.max()


def _ground(values: np.ndarray) -> tuple[float, float]:
    """The even level under a kernel, or 0 if it has none, and the noise on it."""
    if min(values.shape) < _SMALLEST_WITH_A_MARGIN:
        return 0.0, 0.0
    rows, columns = (np.abs(np.linspace(-1, 1, side)) for side in values.shape)
    radius = np.hypot(rows[:, None], columns)
    outer, inner = values[radius > 1.1], values[(radius > 0.8) & (radius <= 1.1)]
    level, noise = float(np.median(outer)), float(robust_std(np.diff(outer, n=2)) / np.sqrt(6))
    chance, height = noise / np.sqrt(min(outer.size, inner.size)), np.abs(values - level).max()
    slack = PLAIN * min(abs(level), PLAIN * height) + min(BEYOND_CHANCE * chance, CLEARLY * PLAIN**2 * height)
    is_even = abs(np.median(inner) - level) <= slack
    return (level, noise) if is_even and stands_out(abs(level), chance + np.finfo("f").eps * height) else (0.0, 0.0)


def _is_dark(light: np.ndarray, level: float, noise: float) -> bool:
    return bool(level > 0 and clearly_less(light.max(), -light.min()) and stands_out(-light.min(), noise))


def _plane(pictures: Tensor, kernel: Kernel) -> np.ndarray | None:
    """The middle of the page with the most contrast, in grey. None if it is blank or too small."""
    top, left = (max(0, (side - max(_CROP, 4 * max(kernel.shape))) // 2) for side in pictures.shape[-2:])
    pages = pictures[..., top : -top or None, left : -left or None].detach().cpu().mean(-3, dtype=torch.float64)
    spread = pages.flatten(1).std(1, correction=0)
    is_large = np.all(2 * np.maximum(kernel.shape, 16) <= pages.shape[1:])
    return pages[spread.argmax()].numpy() if spread.max() > 0 and is_large else None


def _displacement(kernel: Kernel) -> tuple[int, int]:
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
