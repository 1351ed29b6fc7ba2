"""Stripes in a sinogram, which become rings: an offset of each detector column that the flat field lacks.

Across the detector, the second difference of most views is that of the stripes g, plus noise. So with D for that
difference, and d for its typical value over the views,

    g = argmin Σ (D g − d)² / τ² + Σ g² / s²,

where τ is large in columns in which the object shapes d, and s is the size of the stripes that d itself shows.
"""

import numpy as np
import scipy.linalg
import scipy.ndimage
import torch
from jaxtyping import Float
from torch import Tensor

from ppm.preparation.levels import contrast
from ppm.preparation.sinograms import Sinograms, robust_std, some_views

_FEWEST_VIEWS, _FEWEST_COLUMNS = 12, 16
_FAINTEST = 0.001  # of the contrast: the ripple of a simulation's own grid is as large
_FEWEST_BINS, _WIDEST = 64, 16
_ROUNDS = 8


def find_stripes(sinograms: Sinograms, center: float) -> Float[Tensor, "row 1 column"]:
    """What to subtract from each column of these line integrals. It is exactly zero where no stripe stands out.

    Whatever is round about the axis, at column ``center``, also stays in its columns. But it does so on both sides of
    the axis, and is kept for that.
    """
    _, views, columns = sinograms.shape
    if views < _FEWEST_VIEWS or columns < _FEWEST_COLUMNS:
        return sinograms.new_zeros(len(sinograms), 1, columns)
    found = [_at_every_width(some_views(row).double().numpy(), center, contrast(row)) for row in sinograms]
    return torch.from_numpy(np.stack(found)).to(sinograms)[:, None]


def _at_every_width(sinogram: np.ndarray, center: float, scale: float) -> np.ndarray:
    """Broad stripes are narrow ones of a binned detector. They are sought only beside narrow ones in every column."""
    columns, grainy = sinogram.shape[1], _is_grainy(sinogram)
    g, width = _stripes(sinogram, center, scale, grainy), 1
    while g.all() and columns // (width := width * 2) >= _FEWEST_BINS and width <= _WIDEST:
        broad = _stripes(_binned(sinogram - g, width), (center + 0.5) / width - 0.5, scale, grainy)
        if broad.all():
            g = g + np.interp((np.arange(columns) + 0.5) / width - 0.5, np.arange(len(broad)), broad)
    return g


def _binned(sinogram: np.ndarray, width: int) -> np.ndarray:
    return sinogram[:, : sinogram.shape[1] // width * width].reshape(len(sinogram), -1, width).mean(axis=2)


def _stripes(sinogram: np.ndarray, center: float, scale: float, grainy: bool) -> np.ndarray:
    d, chance, doubt = _typical_curvature(sinogram, _FAINTEST * scale)
    # The stripes' size shows best in the fourth difference, where an object leaves least. Its taps' squares sum to 70.
    size = float(robust_std(np.diff(d, n=2))) / np.sqrt(70)
    early, late = (np.median(np.diff(half, n=2, axis=1), axis=0) for half in np.array_split(sinogram, 2))
    stands_out = np.sqrt(6) * size > 2.5 * np.median(np.hypot(chance, doubt))
    if size < _FAINTEST * scale or not (stands_out or _lasts(early, late, center)):
        size = 0.0
    usual = np.hypot(np.sqrt(6) * size, chance)
    if size and grainy:
        # No edge stands out, so the plain mean is best. What it keeps of the noise is a stripe too, and may go.
        d = np.diff(sinogram.mean(axis=0), n=2)
        chance, doubt = np.full_like(d, size / 4), np.zeros_like(d)
        usual = np.maximum(usual, 2 * robust_std(d))
    variance = chance**2 + doubt**2 + _mirrored(d, center, usual) ** 2

    # A few stripes are far stronger than the rest, and a few columns far less sure. Each round learns which.
    least = max(size, 1e-6 * scale) ** 2
    strong = np.maximum(np.pad(d, 1) ** 2 - 9 * np.pad(usual**2 + variance, 1, mode="edge"), 0) / 4
    g, error = np.zeros(len(d) + 2), np.zeros(len(d))
    threshold = np.maximum(3 * np.sqrt(np.pad(variance, 1, mode="edge")) + 2 * size, 10 * _FAINTEST * scale)
    for _ in range(_ROUNDS):
        if not size and not strong.any():
            return np.zeros_like(g)
        g = _solve(d, variance + error**2, least + strong)
        error = d - np.diff(g, n=2)
        strong = np.where(np.abs(g) > threshold, g**2, 0)
    return g if size else g * (strong > 0)


def _typical_curvature(sinogram: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each column but the outer two: d, its error by noise alone, and its error by the object."""
    curvature = np.diff(sinogram, n=2, axis=1)
    noise = np.maximum(robust_std(np.diff(curvature, axis=0), axis=0) / np.sqrt(2), floor)
    d = np.median(curvature, axis=0)
    for _ in range(3):  # towards the commonest value, since the object's edges pass through a column from one side
        weights = 1 / (1 + ((curvature - d) / (2 * noise)) ** 2) ** 2
        d = (weights * curvature).sum(axis=0) / weights.sum(axis=0)
    excess = np.sqrt(np.maximum(robust_std(curvature, axis=0) ** 2 - noise**2, 0))
    return d, 1.2 * noise / np.sqrt(len(sinogram)), 0.3 * scipy.ndimage.uniform_filter1d(excess, 3)


def _is_grainy(sinogram: np.ndarray) -> bool:
    """Whether the object's grain fills every view: second differences are normal, yet alike from view to view."""
    if sinogram.shape[1] < 4 * _FEWEST_BINS:
        return False
    curvature = np.diff(_binned(sinogram - sinogram.mean(axis=0), _WIDEST), n=2, axis=1)
    is_noise = (curvature[1:] * curvature[:-1]).mean() <= 0.3 * curvature.var()
    return bool(not is_noise and curvature.std() < 1.25 * robust_std(curvature))


def _lasts(early: np.ndarray, late: np.ndarray, center: float) -> bool:
    """Whether both halves of the scan have the same pattern in d, leaving out whatever is round."""
    common, different = (np.diff(d - _across(d, center), n=2) for d in (early + late, early - late))
    # The lower quartile, since a few strong stripes and their mirror images reach half the columns of a small detector.
    lasting, passing = (np.quantile(np.abs(part), 0.25) for part in (common, different))
    return bool(lasting > (1 + 12 / np.sqrt(len(common))) * passing)


def _across(d: np.ndarray, center: float) -> np.ndarray:
    """d, mirrored about the axis."""
    places = np.arange(len(d))
    return np.interp(2 * (center - 1) - places, places, d, left=0, right=0)


def _mirrored(d: np.ndarray, center: float, usual: np.ndarray) -> np.ndarray:
    """The size of d where it is like its mirror image about the axis, and more so than stripes are by chance."""
    even, odd = (scipy.ndimage.uniform_filter1d((d + sign * _across(d, center)) ** 2 / 4, 5) for sign in (1, -1))
    # Between two columns a sharp edge is sampled unlike its image, but still stands out on both sides.
    outstanding = scipy.ndimage.maximum_filter1d(np.abs(d) * (np.abs(d) > 4 * usual), 3)
    paired = outstanding * (_across(outstanding, center) > 0.4 * outstanding)
    size = np.maximum(np.sqrt((even - 2 * odd - 2 * usual**2).clip(0)), paired)
    return 3 * scipy.ndimage.maximum_filter1d(size, 3)


def _solve(d: np.ndarray, variance: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """g = S Dᵀ (D S Dᵀ + T)⁻¹ d, for the diagonal S of ``prior`` and T of ``variance``."""
    bands = np.zeros((3, len(d)))
    bands[0] = prior[:-2] + 4 * prior[1:-1] + prior[2:] + variance
    bands[1, :-1] = -2 * (prior[1:-2] + prior[2:-1])
    bands[2, :-2] = prior[2:-2]
    return prior * np.convolve(scipy.linalg.solveh_banded(bands, d, lower=True), [1, -2, 1])
