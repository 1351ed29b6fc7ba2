"""The size of the noise and of the signal, read from the data and in the data's own units."""

import torch
from jaxtyping import Float
from scipy.stats import chi2
from torch import Tensor

_BLOCK = 8
_QUIETEST_SHARE = 0.5
_MOST_SAMPLES = 2**20


def estimate_noise(y: Float[Tensor, "*planes height width"]) -> float:
    """The standard deviation of white noise in y, or 0 if y shows none.

    Second differences along both axes leave little but noise and sharp edges. Their power is taken in blocks, and the
    median block stands for the noise. Flat blocks are left out, since they are clipped or padded rather than quiet.
    """
    powers = []
    for plane in y.reshape(-1, *y.shape[-2:]):
        if min(plane.shape) < 3:
            return 0.0
        # Every third sample shares no pixel with its neighbours, so a block's power has a χ² distribution.
        detail = plane.double().diff(n=2, dim=0)[::3].diff(n=2, dim=1)[:, ::3] / 6
        block = [min(_BLOCK // 2, side) for side in detail.shape]
        powers.append(torch.nn.functional.avg_pool2d(detail.square()[None], block).flatten())
    power = torch.cat(powers)
    power = power[power > 0]
    if not len(power):
        return 0.0
    samples = block[0] * block[1]
    return float(quantile(power, _QUIETEST_SHARE) * samples / chi2.ppf(_QUIETEST_SHARE, samples)) ** 0.5


def contrast(x: Tensor) -> float:
    """The range of x without its few most extreme values; failing that its whole range, its size, or 1."""
    return quantile(x, 0.995) - quantile(x, 0.005) or float(x.max() - x.min()) or float(x.abs().max()) or 1.0


def quantile(x: Tensor, share: float) -> float:
    """The value that ``share`` of x lie below, from an even sample if x is large."""
    values = x.flatten()[:: (x.numel() // _MOST_SAMPLES) | 1]
    return float(values.kthvalue(round(share * (len(values) - 1)) + 1).values)
