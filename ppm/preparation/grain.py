"""Photon noise in a picture: its variance grows with the light, as gain × value + floor."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppm.preparation.levels import noise_in_blocks, quantile

Pictures = Float[Tensor, "*planes height width"]

_BINS, _FEWEST_IN_A_BIN = 6, 8
# Weights pay, and are told from texture, where bright parts have this many times the variance of dark ones.
_CLEAR_RISE = 2.5
_MOST_MISFIT = 0.35
_LEAST_VARIANCE = 0.1  # of the brightest parts'
_SMOOTHING = 5


class Grain(NamedTuple):
    """The variance of the noise at a value c is ``gain`` c + ``floor``.

    Attributes:
        rise: That of the bright parts over that of the dark ones.
        is_clear: Whether the picture shows such a line beyond doubt.
    """

    gain: float
    floor: float
    rise: float
    is_clear: bool


def measure_grain(y: Pictures) -> Grain | None:
    """The line through the median noise of blocks of like brightness, or None if the picture is too small or even."""
    c, variance = _by_brightness(y)
    if not len(c) or not c[-1] > c[0]:
        return None
    unit = float(c[-1] - c[0])
    # Relative errors count, so that the dark parts decide the floor.
    design = torch.stack([c / unit, torch.ones_like(c)], dim=1) * (variance.mean() / variance)[:, None]
    slope, floor = (variance.mean() * torch.linalg.lstsq(design, torch.ones_like(c)[:, None]).solution[:, 0]).tolist()
    line = slope * c / unit + floor
    rise = float(line[-1] / line[0].clamp_min(_LEAST_VARIANCE * line[-1]))
    return Grain(
        slope / unit, floor, rise, rise > _CLEAR_RISE and bool((line / variance - 1).abs().max() < _MOST_MISFIT)
    )


def uneven_noise(y: Pictures) -> float | None:
    """The RMS of noise that clearly changes with the value of y, which a median over all of y would miss."""
    variance = _by_brightness(y)[1]
    is_uneven = len(variance) and variance[[0, -1]].max() > _CLEAR_RISE**2 * variance[[0, -1]].min()
    return float(variance.mean().sqrt()) if is_uneven else None


def photon_weights(y: Pictures, grain: Grain | None = None) -> Tensor:
    """Inverse variances, 1 at the mean variance. Without a rising ``grain``, the variance is taken as the value itself.

    They follow the light around each pixel. By its own value, a pixel that happens to be dark would count for more.
    """
    planes = y.reshape(-1, 1, *y.shape[-2:])
    light = torch.nn.functional.avg_pool2d(planes, _SMOOTHING, 1, _SMOOTHING // 2, count_include_pad=False)
    variance = light if grain is None or grain.gain <= 0 else light + grain.floor / grain.gain
    variance = variance.clamp_min(_LEAST_VARIANCE * max(quantile(variance, 0.99), 1e-30))
    return (variance.mean() / variance).view(y.shape)


def _by_brightness(y: Pictures) -> tuple[Tensor, Tensor]:
    """The median value and variance of equally many blocks each, from dark to bright; nothing for a small picture."""
    power, level = noise_in_blocks(y)
    if len(power) < _BINS * _FEWEST_IN_A_BIN:
        return power[:0], power[:0]
    groups = level.argsort().tensor_split(_BINS)
    c, variance = (torch.stack([values[group].median() for group in groups]) for values in (level, power))
    return c, variance
