"""The size of the noise and of the signal, read from the data and in the data's own units."""

import torch
from jaxtyping import Float
from scipy.special import gammaincinv
from torch import Tensor

_BLOCK = 8
_MOST_SAMPLES = 2**20


def estimate_noise(y: Float[Tensor, "*planes height width"], weights: Tensor | None = None) -> float:
    """The standard deviation of white noise in y, or 0 if y shows none.

    Second differences along both axes leave little but noise and sharp edges. Their power is taken in blocks, and the
    median block stands for the noise. Flat blocks are left out, since they are clipped or padded rather than quiet.

    With ``weights``, it is the σ for which each reading has the variance σ² / weight.
    """
    power = noise_in_blocks(y, weights)[0]
    return quantile(power, 0.5) ** 0.5 if len(power) else 0.0


def noise_in_blocks(y: Float[Tensor, "*planes height width"], weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """For each block that is not flat: a power whose median is the noise's variance, and the block's mean value."""
    if min(y.shape[-2:]) < 3:
        return y.new_empty(0), y.new_empty(0)
    planes = y.reshape(-1, *y.shape[-2:])
    powers, levels = [], []
    for k, plane in enumerate(planes):
        # Every third sample shares no pixel with its neighbours, so a block's power has a χ² distribution.
        detail = _stencil(plane.double(), -2).square()
        # A weight of zero makes the variance infinite, so that the whole block is left out below.
        variance = 36.0 if weights is None else _stencil(1 / weights.reshape(planes.shape)[k].double(), 4)
        detail = detail / variance + 0 * variance
        block = [min(_BLOCK // 2, side) for side in detail.shape]
        powers.append(torch.nn.functional.avg_pool2d(detail[None], block).flatten())
        levels.append(torch.nn.functional.avg_pool2d(_stencil(plane, 1)[None] / 9, block).flatten().double())
    power, level, samples = torch.cat(powers), torch.cat(levels), block[0] * block[1]
    chi2_median = 2 * float(gammaincinv(samples / 2, 0.5))
    return power[power > 0] * (samples / chi2_median), level[power > 0]


def _stencil(plane: Tensor, middle: float) -> Tensor:
    """The sum over each 3 × 3 cell, with the taps (1, middle, 1) along both axes."""
    for _ in range(2):
        plane = (plane[:-2:3] + middle * plane[1:-1:3] + plane[2::3]).T
    return plane


def contrast(x: Tensor) -> float:
    """The range of x without its few most extreme values; failing that its whole range, its size, or 1."""
    return quantile(x, 0.995) - quantile(x, 0.005) or float(x.max() - x.min()) or float(x.abs().max()) or 1.0


def quantile(x: Tensor, share: float) -> float:
    """The value that ``share`` of x lie below, from an even sample if x is large."""
    values = x.flatten()[:: (x.numel() // _MOST_SAMPLES) | 1]
    return float(values.kthvalue(round(share * (len(values) - 1)) + 1).values)
