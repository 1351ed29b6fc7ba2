"""The range of the signal, read from the data and in the data's own units."""

from torch import Tensor

_MOST_SAMPLES = 2**20


def contrast(x: Tensor) -> float:
    """The range of x without its few most extreme values; failing that its whole range, its size, or 1."""
    return quantile(x, 0.995) - quantile(x, 0.005) or float(x.max() - x.min()) or float(x.abs().max()) or 1.0


def quantile(x: Tensor, share: float) -> float:
    """The value that ``share`` of x lie below, from an even sample if x is large."""
    values = x.flatten()[:: (x.numel() // _MOST_SAMPLES) | 1]
    return float(values.kthvalue(round(share * (len(values) - 1)) + 1).values)
