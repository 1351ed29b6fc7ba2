"""From a detector's raw counts to line integrals."""

import numpy as np
import scipy.ndimage
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ppm.preparation.levels import contrast, quantile

Sinograms = Float[Tensor, "row view column"]
Faults = Bool[Tensor, "row view column"]

_WIDEST_FAULT = 3  # columns side by side; anything wider is taken for the object


def edges(sinograms: Sinograms) -> Float[Tensor, "row view 2"]:
    """The level at the two ends of the detector, where a scan usually sees only air."""
    width = max(1, sinograms.shape[-1] // 50)
    return torch.stack([sinograms[..., :width].median(-1).values, sinograms[..., -width:].median(-1).values], dim=-1)


def looks_like_counts(sinograms: Sinograms) -> bool:
    """An object darkens the middle of the detector in counts, and brightens it in line integrals."""
    return float(edges(sinograms).mean()) > float(sinograms.mean()) > 0


def is_truncated(sinograms: Sinograms) -> bool:
    """Whether the object in these line integrals reaches past an end of the detector in some views."""
    level = scipy.ndimage.median_filter(edges(sinograms).mean(0).numpy(), size=(5, 1))
    return bool(level.max() - min(level.min(), 0) > 0.1 * contrast(sinograms))


def open_beam(counts: Sinograms) -> Float[Tensor, "row 1 1"]:
    """The counts without the object, for a scan that has no flat field: those at the brighter end of the detector."""
    return edges(counts).median(1).values.amax(-1)[:, None, None]


def line_integrals(counts: Sinograms, flat: Tensor, dark: Tensor | float = 0.0) -> tuple[Sinograms, Faults]:
    """−log((counts − dark) / (flat − dark)), and the readings for which that means nothing."""
    beam = flat - dark
    transmission = (counts - dark) / beam
    # No object adds half as much light again, not even by refraction.
    faults = (beam <= 0.02 * quantile(beam, 0.9)) | ~(transmission > 0) | (transmission > 1.5)
    return -transmission.masked_fill_(faults, 1).log_(), faults


def dead_columns(sinograms: Sinograms) -> Bool[Tensor, "row 1 column"]:
    """Detector pixels that stand far from their neighbours in most views, or are stuck while those vary."""
    window, threshold = 2 * _WIDEST_FAULT + 1, 0.15 * contrast(sinograms)
    dead = []
    for sinogram in sinograms.numpy():
        departure = np.abs(sinogram - scipy.ndimage.median_filter(sinogram, size=(1, window), mode="mirror"))
        departure = np.median(departure, axis=0)
        variation = sinogram.std(axis=0)
        stuck = variation < 0.02 * scipy.ndimage.median_filter(variation, window, mode="mirror")
        dead.append((stuck & (departure > 0)) | (departure > max(threshold, 6 * np.median(departure))))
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
