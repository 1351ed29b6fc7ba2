"""Detector columns that are dead, or have an offset that the flat field lacks. Both become rings.

Across the detector, the second difference of most views is that of the offsets g, plus noise. So with D for that
difference, and d for its typical value over the views,

    g = argmin Σ (D g − d)² / τ² + Σ g² / s²,

where s is the size of the stripes that d itself shows, and τ is what an object could have put into d. An object either
moves, so that the sectors of the scan disagree, or is round about the axis, so that it shows on both sides of it.
"""

import numpy as np
import scipy.linalg
import torch
from jaxtyping import Bool, Float
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter, uniform_filter1d
from torch import Tensor

from ppm.preparation.air import truncated_ends
from ppm.preparation.evidence import BEYOND_CHANCE, CLEARLY, FAINT, PLAIN, clearly_less, robust_std, stands_out
from ppm.preparation.levels import contrast
from ppm.preparation.sinograms import Sinograms, some_views

_WIDEST_FAULT = 3  # columns side by side; anything wider is taken for the object
_NEAR = 5  # columns, within which a sharp edge and its mirror image are sampled
_SECTORS, _FEWEST_COLUMNS, _FEWEST_BINS, _ROUNDS = 6, 16, 64, 8


def dead_columns(sinograms: Sinograms, center: float | None = None) -> Bool[Tensor, "row 1 column"]:
    """Detector pixels that stand far from their neighbours in nearly all views, or are stuck while those vary.

    So does the wall of a tube, which is told by its mirror image about the axis's column, ``center``. Where that is
    unknown or beside the detector, it is told by the step between the tube's inside and outside.

    Args:
        sinograms: Line integrals, as (row, view, column).
        center: The axis's column, if it is known.

    Returns:
        A mask of shape (row, 1, column), for `fill_in`.
    """
    window, dead = 2 * _WIDEST_FAULT + 1, []
    for sinogram in some_views(sinograms).numpy():
        scale = contrast(torch.from_numpy(sinogram))
        around = np.lib.stride_tricks.sliding_window_view(
            np.pad(sinogram, [(0, 0), (_WIDEST_FAULT,) * 2], "reflect"), window, 1
        )
        departure = np.abs(sinogram - np.sort(around)[..., _WIDEST_FAULT])
        least, typical = np.quantile(departure, [0.1, 0.5], axis=0)
        of_object = np.median(np.abs(around[..., 0] - around[..., -1]), axis=0)
        # At the detector's ends the padding hides a slope, which shows a little further in.
        of_object[:_WIDEST_FAULT], of_object[-_WIDEST_FAULT:] = of_object.take([window - 1, -window], mode="wrap")
        if center is not None:
            of_object = _mirrored(maximum_filter1d(typical, _NEAR), center, beside=of_object)
        chance = np.maximum(of_object, median_filter(typical, 3 * window, mode="mirror"))
        variation = sinogram.std(axis=0)
        stuck = variation + FAINT**2 * scale < 0.02 * median_filter(variation, window, mode="mirror")
        dead.append((stuck & (typical > FAINT * scale)) | (stands_out(least, chance) & (least > PLAIN * scale)))
    return torch.from_numpy(np.stack(dead))[:, None]


def find_stripes(sinograms: Sinograms, center: float) -> Float[Tensor, "row 1 column"]:
    """What to subtract from each column of these line integrals. It is exactly zero where no stripe stands out.

    Whatever is round about the axis also stays in its columns. But it does so on both sides, and is kept for that.

    Args:
        sinograms: Line integrals, as (row, view, column), with the views in the order of their angles.
        center: The axis's column.

    Returns:
        The offsets, as (row, 1, column).
    """
    _, views, columns = sinograms.shape
    if views < 2 * _SECTORS or columns < _FEWEST_COLUMNS:
        return sinograms.new_zeros(len(sinograms), 1, columns)
    found = [_at_every_width(some_views(row).double().numpy(), center, FAINT * contrast(row)) for row in sinograms]
    return torch.from_numpy(np.stack(found)).to(sinograms)[:, None]


def _at_every_width(sinogram: np.ndarray, center: float, floor: float) -> np.ndarray:
    """Broad stripes are narrow ones of a binned detector. They are sought only beside narrow ones in every column."""
    g, (views, columns), width = _stripes(sinogram, center, floor), sinogram.shape, 1
    while g.all() and (bins := columns // (width := 2 * width)) >= _FEWEST_BINS:
        binned = (sinogram - g)[:, : bins * width].reshape(views, bins, width).mean(axis=2)
        if (broad := _stripes(binned, (center + 0.5) / width - 0.5, floor)).all():
            g = g + np.interp((np.arange(columns) + 0.5) / width - 0.5, np.arange(bins), broad)
    return g


def _stripes(sinogram: np.ndarray, center: float, floor: float) -> np.ndarray:
    is_wide = any(truncated_ends(torch.from_numpy(sinogram)[None]))
    curvature, center = np.diff(sinogram, n=2, axis=1), center - 1
    noise = np.maximum(robust_std(np.diff(curvature, axis=0), axis=0) / np.sqrt(2), floor)
    chance, parts = noise / np.sqrt(len(sinogram)), np.array_split(curvature, _SECTORS)
    # Where grain or noise fills every view and no edge stands out, the sectors agree better on the plain mean.
    medians, means = (np.stack([typical(part, axis=0) for part in parts]) for typical in (np.median, np.mean))
    is_plain = means.std(axis=0).mean() < medians.std(axis=0).mean()
    d, sectors = (curvature.mean(axis=0), means) if is_plain else (_commonest(curvature, noise), medians)
    moving = uniform_filter1d(np.square(sectors - d).mean(axis=0), 3).clip(0)
    doubt = np.maximum(chance**2, moving / _SECTORS)

    size = _common_size(d, sectors, center, floor)
    usual = np.sqrt(6 * size**2 + doubt)  # The squares of D's taps sum to 6.
    # Between two columns a sharp edge is sampled unlike its image, which may be only half as high.
    height = maximum_filter1d(np.abs(d), 3)
    paired = np.minimum(height, _mirrored(height, center, beside=height * is_wide))
    round_ = CLEARLY**2 * (paired**2 - (CLEARLY * usual) ** 2).clip(0)

    # A few stripes are far stronger than the rest, and a few columns far less sure. Each round learns which.
    unsure = np.pad(np.sqrt(doubt + round_ + (moving - _SECTORS * chance**2).clip(0)), 1, mode="edge")
    threshold = BEYOND_CHANCE * np.maximum((unsure + size) / 2, CLEARLY * floor)
    g, error = np.pad(d, 1) / 2, np.zeros_like(d)
    for _ in range(_ROUNDS):
        strong = np.where(np.abs(g) > threshold, g**2, 0)
        if not size and not strong.any():
            break
        g = _solve(d, doubt + round_ + error**2, size**2 + strong)
        error = d - np.diff(g, n=2)
    return g if size else g * (np.abs(g) > threshold)


def _commonest(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Of each column. It is better than the median, since the object's edges pass through a column from one side."""
    mode = np.median(values, axis=0)
    for _ in range(3):
        weights = 1 / (1 + ((values - mode) / (2 * noise)) ** 2) ** 2
        mode = (weights * values).sum(axis=0) / weights.sum(axis=0)
    return np.asarray(mode)


def _common_size(d: np.ndarray, sectors: np.ndarray, center: float, floor: float) -> float:
    """The standard deviation of offsets that all columns have, or 0 if an object or the noise could have caused d."""
    # It shows best in the fourth difference, where an object leaves least. The squares of those taps sum to 70.
    fourth, error = np.diff(d, n=2), np.diff(sectors, n=2).std(axis=0, ddof=1) / np.sqrt(_SECTORS)
    size, part = float(robust_std(fourth)), max(_NEAR, len(d) // 25)
    # Unlike layers, stripes leave no part of the detector smooth, and are no more alike about the axis than opposed.
    quietest = np.sqrt(np.convolve(d**2, np.ones(part) / part, "valid").min())
    smooth = gaussian_filter1d(fourth, 1)  # The finest detail is sampled unlike its mirror image.
    image = _mirrored(smooth, center - 1, beside=np.nan)
    seen = np.isfinite(image)
    is_round = seen.any() and clearly_less(*(np.median(np.abs(smooth + sign * image)[seen]) for sign in (-1, 1)))
    lasts = stands_out(size - np.median(error), 2 * np.median(error) / np.sqrt(len(d))) and size > np.sqrt(70) * floor
    if is_round or not lasts or quietest < PLAIN * size * np.sqrt(6 / 70):
        return 0.0
    # Broad stripes show better in the half of d that no round object has.
    odd = (d - _mirrored(d, center, beside=np.nan))[1:-1][seen]
    return max(size / np.sqrt(70), float(robust_std(odd)) / np.sqrt(12) if seen.any() else 0)


def _mirrored(values: np.ndarray, center: float, beside: np.ndarray | float) -> np.ndarray:
    """The values on the other side of the axis, or ``beside`` where the detector has ended."""
    places = np.arange(len(values))
    image = np.interp(2 * center - places, places, values, left=np.nan, right=np.nan)
    return np.where(np.isnan(image), beside, image)


def _solve(d: np.ndarray, variance: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """g = S Dᵀ (D S Dᵀ + T)⁻¹ d, for the diagonal S of ``prior`` and T of ``variance``."""
    bands = np.zeros((3, len(d)))
    bands[0] = prior[:-2] + 4 * prior[1:-1] + prior[2:] + variance
    bands[1, :-1] = -2 * (prior[1:-2] + prior[2:-1])
    bands[2, :-2] = prior[2:-2]
    return prior * np.convolve(scipy.linalg.solveh_banded(bands, d, lower=True), [1, -2, 1])
