"""The steps of filtered backprojection that come before Aᵀ."""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ppm.batched import Measurements


def ramp_filtered(y: Measurements) -> Measurements:
    """Each view, convolved with the Ram-Lak filter."""
    length = next_fast_len(2 * y.shape[-1], real=True)
    lag = torch.arange(length, dtype=y.dtype, device=y.device)
    lag = torch.minimum(lag, length - lag)
    taps = torch.where(lag % 2 == 1, -1 / (math.pi * lag) ** 2, 0.25 * (lag == 0))
    return torch.fft.irfft(torch.fft.rfft(y, length) * torch.fft.rfft(taps).real, length)[..., : y.shape[-1]]


def view_weights(angles: Tensor, period: float) -> Tensor:
    """Each view's share of the half turn: half the gap to either neighbour, where a missing wedge is no gap."""
    ordered, order = torch.sort(angles % period)
    gaps = torch.diff(ordered, append=ordered[:1] + period).clamp(max=4 * period / len(angles))
    return ((gaps + gaps.roll(1)) * math.pi / (2 * period))[order.argsort()]


def continued(y: Measurements, before: int, after: int) -> Measurements:
    """Each view with more columns at its ends, which fade from its end values to zero.

    The ramp filter would turn the step at the end of a cut-off view into a bright rim.
    """

    def fade(count: int) -> Tensor:
        return torch.linspace(0, math.pi / 2, count + 2, dtype=y.dtype, device=y.device)[1:-1].cos().square()

    return torch.cat([y[..., :1] * fade(before).flip(0), y, y[..., -1:] * fade(after)], dim=-1)


def is_full_turn(angles: Tensor) -> bool:
    """Whether no gap between views is as wide as an eighth of a turn."""
    ordered = (angles % (2 * math.pi)).sort().values
    return bool(torch.diff(ordered, append=ordered[:1] + 2 * math.pi).max() < math.pi / 4)


def overlap_weights(detectors: int, center: float) -> Tensor:
    """For a full turn about an axis near one end: 2 for a ray seen once, and 2 in all for one seen twice."""
    near = min(center, detectors - 1 - center) + 0.5
    outwards = (torch.arange(detectors, dtype=torch.float64) - center) * (1 if 2 * center < detectors else -1)
    return 1 + torch.sin((outwards / near).clamp(-1, 1) * math.pi / 2)
