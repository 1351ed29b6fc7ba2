"""How far each reading of a scan can be trusted, by the photons behind it."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch

from ppm.preparation.noise import estimate_noise
from ppm.preparation.sinograms import Faults, Sinograms

_DARK_WEIGHT = 0.01  # in photons. Without any, a dense inclusion would be free to come out hollow.
_EDGE_ERROR = 0.1


class Photons(NamedTuple):
    """Counts above the dark field, and what is known of them.

    Attributes:
        counts: With each starved reading raised to the least that could have been measured.
        weights: The inverse variance of each line integral, in the unit of the counts.
        starved: The readings that cannot be told from the dark.
    """

    counts: Sinograms
    weights: Sinograms
    starved: Faults


def count_photons(counts: Sinograms) -> Photons:
    """For counts c, from which the dark field is already subtracted, the variance of log c is (g c + r²) / c² + e².

    The camera's gain g shows in the noise, and its read noise r in the readings below zero. The error e is that of a
    ray along a steep edge, whose attenuation varies across the detector's pixel.
    """
    rows = [_of_row(row) for row in counts]
    return Photons(*(torch.from_numpy(np.stack(part)) for part in zip(*rows, strict=True)))


def _of_row(row: Sinograms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    c, top = row.numpy(), max(float(row.max()), 1e-30)
    lit = c > 0
    # A dead pixel or a dropped frame reads zero or less throughout, and says nothing of the object or the noise.
    below = c[(c < 0) & lit.any(axis=0) & lit.any(axis=1, keepdims=True)]
    r = float(np.median(-below)) / 0.6745 if len(below) > 8 else 0.0
    g = max(estimate_noise(row, 1 / row.clamp(min=1e-3 * top)) ** 2, 1e-7 * top)
    # Fine detail passes for noise, but no photon is worth more than the faintest reading.
    g = min(g, float(c[lit].min())) if lit.any() and not r else g

    starved = c <= 2 * r + g / 2
    if starved.any():
        around = scipy.ndimage.median_filter(c, 3)
        starved = (around <= 2 * r + g / 2) | (starved & (around <= 10 * (r + g)))
        starved &= ~starved.all(axis=1, keepdims=True)
        c = np.where(starved, np.maximum(scipy.ndimage.uniform_filter1d(c, 3, axis=0), max(r, g) / 2), c)

    light = c.clip(min=max(r, g) / 2)
    steps = np.abs(np.diff(np.log(np.pad(light, [(0, 0), (1, 1)], mode="edge"))))
    slope = np.maximum(steps[:, 1:], steps[:, :-1])
    variance = (g + r * (r / light)) / light + (_EDGE_ERROR * slope * slope.clip(max=1)) ** 2
    return c, np.where(starved, _DARK_WEIGHT * g, g / variance).astype(c.dtype), starved
