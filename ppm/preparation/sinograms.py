"""From a detector's raw counts to line integrals, and the readings that must be replaced."""

import numpy as np
import scipy.ndimage
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ppm.preparation.levels import contrast, estimate_noise, quantile

Sinograms = Float[Tensor, "row view column"]
Faults = Bool[Tensor, "row view column"]

_WIDEST_FAULT = 3  # columns side by side; anything wider is taken for the object
_ENOUGH_VIEWS = 400  # for a median over the views
_NEIGHBOURS = np.array([(view, column) for view in (-1, 0, 1) for column in (-1, 0, 1) if view or column])


def some_views(sinograms: Tensor) -> Tensor:
    return sinograms[..., :: -(-sinograms.shape[-2] // _ENOUGH_VIEWS), :]


def robust_std(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The standard deviation that the median absolute deviation stands for."""
    return 1.4826 * np.median(np.abs(values - np.median(values, axis=axis, keepdims=True)), axis=axis)


def edges(sinograms: Sinograms) -> Float[Tensor, "row view 2"]:
    """The level at the two ends of the detector, where a scan usually sees only air."""
    width = max(1, sinograms.shape[-1] // 50)
    return torch.stack([sinograms[..., :width].median(-1).values, sinograms[..., -width:].median(-1).values], dim=-1)


def air_level(sinograms: Sinograms) -> float | None:
    """The level of the air, if an end of the detector sees any: there it is flat, and the same from view to view."""
    width = max(2, sinograms.shape[-1] // 25)
    if sinograms.shape[-1] < 6 * width:
        return None
    tolerance = 0.04 * contrast(sinograms) + 2 * estimate_noise(some_views(sinograms)) / width**0.5
    levels = []
    for end in (sinograms[..., : 2 * width], sinograms[..., -2 * width :].flip(-1)):
        outer, inner = (np.median(band.numpy(), axis=-1) for band in end.split(width, dim=-1))
        level = np.median(outer, axis=1, keepdims=True)
        is_air = (np.abs(outer - level) < tolerance) & (np.abs(inner - outer) < tolerance)
        if is_air.mean() > 0.5 and abs(np.median(inner - outer)) < 0.04 * contrast(sinograms):
            levels.append(float(np.median(outer[is_air])))
    return float(np.mean(levels)) if levels and np.ptp(levels) < 2 * tolerance else None


def truncated_ends(sinograms: Sinograms) -> tuple[bool, bool]:
    """For each end of the detector, whether the object in these line integrals reaches past it in some views."""
    level = scipy.ndimage.median_filter(edges(sinograms).mean(0).numpy(), size=(5, 1))
    left, right = (level.max(axis=0) - min(level.min(), 0) > 0.1 * contrast(sinograms)).tolist()
    return left, right


def is_truncated(sinograms: Sinograms) -> bool:
    return any(truncated_ends(sinograms))


def open_beam(counts: Sinograms) -> Float[Tensor, "row 1 1"]:
    """The counts without the object, for a scan that has no flat field: those at the brighter end of the detector."""
    return edges(counts).median(1).values.amax(-1)[:, None, None]


def line_integrals(counts: Sinograms, flat: Tensor, dark: Tensor | float = 0.0) -> tuple[Sinograms, Faults]:
    """−log((counts − dark) / (flat − dark)), and the readings for which that means nothing."""
    beam = flat - dark
    transmission = (counts - dark) / beam
    # No object adds half as much light again, not even by refraction.
    bright = torch.tensor([quantile(row, 0.9) for row in torch.atleast_3d(beam)])[:, None, None]
    faults = (beam <= 0.02 * bright) | ~(transmission > 0) | (transmission > 1.5)
    return -transmission.masked_fill_(faults, 1).log_(), faults


def find_zingers(sinograms: Sinograms, weights: Sinograms | None = None) -> Faults:
    """Stray hits on the detector: readings whose line integral lies far below those all around it.

    Views must be in the order of their angles. ``weights`` say how the noise varies.
    """
    found = np.zeros(sinograms.shape, dtype=bool)
    for row, sinogram in enumerate(sinograms):
        weight = None if weights is None else weights[row]
        noise = estimate_noise(sinogram, weight)
        padded, least = np.pad(sinogram.numpy(), 1, mode="reflect"), 0.04 * contrast(sinogram)
        depth = np.maximum(padded[1:-1, :-2], padded[1:-1, 2:]) - padded[1:-1, 1:-1]
        views, columns = np.nonzero(depth > least)
        places = (views[:, None] + 1 + _NEIGHBOURS[:, 0], columns[:, None] + 1 + _NEIGHBOURS[:, 1])
        around = np.sort(padded[places], axis=1)
        if weight is not None:
            local = np.median(np.pad(weight.numpy(), 1, mode="reflect")[places], axis=1)
            noise = noise / np.sqrt(local.clip(1e-30))
        # The second lowest neighbour, as a hit may light two pixels. At an edge they differ, and more is asked for.
        margin = np.maximum(5 * noise, least) + 0.75 * (around[:, -2] - around[:, 1])
        found[row, views, columns] = sinogram.numpy()[views, columns] < around[:, 1] - margin
    return torch.from_numpy(found)


def dead_columns(sinograms: Sinograms, center: float | None = None) -> Bool[Tensor, "row 1 column"]:
    """Detector pixels that stand far from their neighbours in most views, or are stuck while those vary.

    So does a wire on the axis, or a thin tube around it. Given the axis's column, what is symmetric is left alone.
    """
    window, places = 2 * _WIDEST_FAULT + 1, np.arange(sinograms.shape[-1])
    dead = []
    for sinogram in some_views(sinograms).numpy():
        threshold = 0.15 * contrast(torch.from_numpy(sinogram))
        departure = np.abs(sinogram - scipy.ndimage.median_filter(sinogram, size=(1, window), mode="mirror"))
        departure = np.median(departure, axis=0)
        variation = sinogram.std(axis=0)
        stuck = variation < 0.02 * scipy.ndimage.median_filter(variation, window, mode="mirror")
        stray = departure > max(threshold, 6 * np.median(departure))
        if center is not None:
            across = np.interp(2 * center - places, places, scipy.ndimage.maximum_filter1d(departure, 3), 0, 0)
            stray &= across < departure / 4
        dead.append((stuck & (departure > threshold / 100)) | stray)
    return torch.from_numpy(np.stack(dead))[:, None]


def fill_in(sinograms: Sinograms, faults: Faults) -> Sinograms:
    """Replace each fault by a line between the sound readings on either side, in its own view."""
    result, bad = sinograms.numpy().copy(), faults.expand_as(sinograms).numpy()
    blank = np.asarray(bad.all(axis=-1))
    for row, view in zip(*np.nonzero(bad.any(axis=-1) & ~blank), strict=True):
        _interpolate(result[row, view], bad[row, view])
    # A frame that the camera dropped has only the neighbouring views to go by.
    for row in np.flatnonzero(blank.any(axis=-1) & ~blank.all(axis=-1)):
        for column in result[row].T:
            _interpolate(column, blank[row])
    return torch.from_numpy(result)


def _interpolate(values: np.ndarray, bad: np.ndarray) -> None:
    values[bad] = np.interp(np.flatnonzero(bad), np.flatnonzero(~bad), values[~bad])
