"""Whether a picture was blurred in linear light, as in a camera, or in its encoded values, as by a program."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ppm.pipeline.reconstructor import reconstruct
from ppm.preparation import InverseProblem

_CROP, _ITERATIONS = 128, 8
_FEWEST_CLIPPED = 12
# A blur of encoded values explains a picture to about the noise. Beside a lamp it leaves several times that.
_POOR_FIT, _CLEARLY_BETTER = 2.0, 0.6


def choose_light(pixels: Tensor, reach: int, prepare: Callable[..., InverseProblem]) -> tuple[str, str]:
    """``linear`` or ``encoded``, and why. Only clipped lamps tell the two apart, so both are tried on a crop of those.

    Args:
        pixels: In [0, 1], as (…, height, width).
        reach: The kernel's longer side.
        prepare: `prepare_picture` with all its arguments but the pixels and ``light``.
    """
    planes = pixels.reshape(-1, *pixels.shape[-2:])
    plane = planes[(planes >= 1).flatten(1).sum(1).argmax()]
    if (plane >= 1).sum() < _FEWEST_CLIPPED:
        return "encoded", "nothing is clipped"
    crop = _around_lamps(plane, _CROP + 2 * reach)[None]
    with warnings.catch_warnings(action="ignore"):
        encoded = _misfit(prepare(crop, light="encoded"), brightest=1.0)
        if encoded < _POOR_FIT:
            return "encoded", f"that explains the clipped parts, to {encoded:.1f} times the noise"
        linear = _misfit(prepare(crop, light="linear"), brightest=torch.inf)
    if linear < _CLEARLY_BETTER * encoded:
        return "linear", f"beside the clipped parts it leaves {linear:.1f} times the noise, not {encoded:.1f}"
    return "encoded", "linear light explains the clipped parts no better"


def _around_lamps(plane: Tensor, side: int) -> Tensor:
    """Where the steepest edges of clipped parts lie closest together."""
    clipped = plane >= 1
    edges = plane.diff(dim=0).abs().mul_(clipped[1:] ^ clipped[:-1])
    size = [min(side, length) for length in plane.shape]
    cell = max(1, min(size) // 4)
    coarse = torch.nn.functional.avg_pool2d(edges[None], cell, ceil_mode=True)
    density = torch.nn.functional.avg_pool2d(coarse, 3, 1, 1)[0]
    place = divmod(int(density.argmax()), density.shape[1])
    top, left = (
        min(max(0, index * cell + (cell - length) // 2), whole - length)
        for index, length, whole in zip(place, size, plane.shape, strict=True)
    )
    return plane[top : top + size[0], left : left + size[1]]


def _misfit(measured: InverseProblem, brightest: float) -> float:
    """What is left, over the noise, by the values that such a scene can have."""
    result = reconstruct(measured.A, measured.y, iterations=_ITERATIONS, least_noise=measured.least_noise)
    return float((measured.A(result.value.clamp(0, brightest)) - measured.y).square().mean().sqrt()) / result.sigma
