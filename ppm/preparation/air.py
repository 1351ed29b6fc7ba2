"""The air beside the object: where it is, and the level that a weaker, stronger or changing beam leaves in it."""

import numpy as np
import scipy.ndimage
from jaxtyping import Float
from torch import Tensor

from ppm.preparation.evidence import BEYOND_CHANCE, CLEARLY, FAINT, PLAIN, robust_std, stands_out
from ppm.preparation.levels import contrast, quantile
from ppm.preparation.sinograms import Sinograms

_BAND = 0.04  # of the detector's width. Even air changes by less than this share of the contrast from band to band.


def edges(sinograms: Sinograms) -> Float[Tensor, "row view 2"]:
    """The level at the two ends of the detector, where a scan usually sees only air."""
    width = max(1, int(sinograms.shape[-1] * _BAND / 2))
    return sinograms.unfold(-1, width, 1)[..., [0, -1], :].quantile(0.5, dim=-1)


def truncated_ends(sinograms: Sinograms) -> tuple[bool, bool]:
    """For each end of the detector, whether the object in these line integrals reaches past it in some views."""
    ends = edges(sinograms).mean(0).numpy()
    level = scipy.ndimage.median_filter(ends, size=(5, 1))
    height = level.max(axis=0) - min(level.min(), 0)
    left, right = ((height > PLAIN * contrast(sinograms)) & stands_out(height, _noise(ends))).tolist()
    return left, right


def shadow(sinogram: np.ndarray) -> np.ndarray:
    """Which readings of a sinogram, whose air is at zero, show the object."""
    smooth = scipy.ndimage.uniform_filter(sinogram, 3)
    # No object goes below zero, so what does shows how uneven the air is.
    uneven = max(-CLEARLY * np.quantile(smooth, 0.005), _BAND / 2 * smooth.max())
    return np.asarray(stands_out(smooth, _noise(sinogram[:, [0, -1]]) / 3) & (smooth > uneven))


def air_level(sinograms: Sinograms) -> float | None:
    """The level of the air, if an end of the detector sees any: there it is flat, and the same from view to view.

    Args:
        sinograms: Counts or line integrals, as (row, view, column).
    """
    outer, inner = (np.median(band, axis=-1) for band in _bands(sinograms.numpy()))
    slack = _BAND * contrast(sinograms)
    tolerance = slack + CLEARLY * _noise(outer.reshape(-1, 2))
    is_air = (np.abs(outer - np.median(outer, axis=1, keepdims=True)) < tolerance) & (np.abs(inner - outer) < tolerance)
    is_even = (is_air.mean(axis=(0, 1)) > 0.5) & (np.abs(np.median(inner - outer, axis=(0, 1))) < slack)
    levels = [float(np.median(outer[..., end][is_air[..., end]])) for end in np.flatnonzero(is_even)]
    return float(np.mean(levels)) if levels and np.ptp(levels) < 2 * tolerance else None


def air_offset(sinograms: Sinograms) -> float | None:
    """What a flat field of another exposure has added to these line integrals. None if the ends may be an object."""
    if (level := air_level(sinograms)) is None:
        return None
    scale, (outer, inner) = contrast(sinograms), _bands(np.median(sinograms.mean(0).numpy(), axis=0))
    chance = max(float(robust_std(np.diff([outer, inner]))) / np.sqrt(outer.size), FAINT * scale)
    # A wide object thins towards both ends, and a wall or a holder is a plateau high among the values.
    is_wide = (inner - outer).mean(axis=-1).min() > max(BEYOND_CHANCE * FAINT * level, CLEARLY * chance)
    if not stands_out(abs(level), chance):
        return 0.0
    return None if level > 0 and (is_wide or level > quantile(sinograms, 0.005) + scale / 2) else level


def beam_drift(sinograms: Sinograms) -> np.ndarray | None:
    """What a changing beam has added to each view of these line integrals, against the first; None if it was steady.

    An object at the detector's ends changes them too. But only the beam changes each view's mass in step with them.
    """
    sinogram, scale = sinograms.mean(0).double().numpy(), contrast(sinograms)
    outer, inner = (band.mean(axis=-1) for band in _bands(sinogram))
    noise, views = _noise(outer - inner), np.arange(len(sinogram))
    is_air = outer - outer.min(axis=1, keepdims=True) < _BAND * scale + BEYOND_CHANCE * noise
    # An object's edge makes a step between the bands. So do stripes, but the same one in every view.
    usual = np.quantile(inner - outer, 0.25, axis=0)
    is_air &= ~stands_out(np.abs(inner - outer - usual), noise + FAINT * scale) & (np.abs(usual) < _BAND * scale)
    if (seen := is_air.any(axis=1)).mean() < 0.5:
        return None
    level, check = (
        np.interp(views, views[seen], (band * is_air).sum(1)[seen] / is_air.sum(1)[seen]) for band in (outer, inner)
    )

    def smoothed(values: np.ndarray, window: int) -> np.ndarray:
        line = np.polyval(np.polyfit(views, values, 1), views)
        return np.asarray(line + scipy.ndimage.uniform_filter1d(values - line, window | 1))

    # A beam may fade or flicker. The smoothing is that under which one band of air best predicts the next.
    windows = np.geomspace(1, len(views), 6).round().astype(int).tolist()
    left, window = min((np.var(check - smoothed(level, window)), window) for window in windows)
    drift, mass = smoothed((level + check) / 2, window), sinogram.mean(axis=1)
    is_clear = stands_out(np.var(check) - left, 2 * left / np.sqrt(len(views)))
    is_beam = np.var(mass - drift) < np.var(mass) and drift.std() > FAINT * scale
    return drift - drift[0] if is_clear and is_beam else None


def _bands(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outermost columns and the next ones, each as (…, end, column)."""
    width = min(max(2, int(values.shape[-1] * _BAND)), values.shape[-1] // 2)
    ends = np.stack([values[..., : 2 * width], values[..., ::-1][..., : 2 * width]], axis=-2)
    return ends[..., :width], ends[..., width:]


def _noise(values: np.ndarray) -> float:
    """From one view to the next."""
    return float(robust_std(np.diff(values, axis=0))) / np.sqrt(2)
