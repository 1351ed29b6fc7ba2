"""From a detector's raw counts to line integrals, and the readings that must be replaced."""

import numpy as np
import scipy.ndimage
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ppm.preparation.evidence import BEYOND_CHANCE, robust_std
from ppm.preparation.levels import contrast, quantile
from ppm.preparation.noise import estimate_noise

Sinograms = Float[Tensor, "row view column"]
Faults = Bool[Tensor, "row view column"]

_ENOUGH_VIEWS = 400  # for a median over the views
_NEIGHBOURS = np.array([(view, column) for view in (-1, 0, 1) for column in (-1, 0, 1) if view or column])


def some_views(sinograms: Tensor) -> Tensor:
    return sinograms[..., :: -(-sinograms.shape[-2] // _ENOUGH_VIEWS), :]


def line_integrals(counts: Sinograms, flat: Tensor, dark: Tensor | float = 0.0) -> tuple[Sinograms, Faults]:
    """−log((counts − dark) / (flat − dark)), and the readings for which that means nothing."""
    beam = flat - dark
    transmission = (counts - dark) / beam
    bright = torch.tensor([quantile(row, 0.9) for row in torch.atleast_3d(beam)])[:, None, None]
    faults = (beam <= 0.02 * bright) | ~(transmission > 0)
    # No object adds half as much light again, not even by refraction. Noise may, or a flat field of another exposure.
    some = some_views(transmission.masked_fill(faults, 0)).numpy()
    usual, noise = np.median(some, axis=-2), robust_std(np.diff(some, axis=-2, append=0), axis=-2)
    most = scipy.ndimage.median_filter(
        np.maximum(1.5 * usual, usual + BEYOND_CHANCE * noise), [1] * (usual.ndim - 1) + [7]
    )
    faults |= transmission > torch.from_numpy(most.max(axis=-1, keepdims=True).clip(1.5))[..., None]
    return -transmission.masked_fill_(faults, 1).log_(), faults


def find_zingers(sinograms: Sinograms, weights: Sinograms | None = None) -> Faults:
    """Stray hits on the detector: readings whose line integral lies far below those all around it.

    Views must be in the order of their angles. ``weights`` say how the noise varies.
    """
    found = np.zeros(sinograms.shape, dtype=bool)
    for row, sinogram in enumerate(sinograms):
        weight = None if weights is None else weights[row]
        noise = estimate_noise(sinogram, weight)
        padded, least = np.pad(sinogram.numpy(), 1, mode="edge"), 0.04 * contrast(sinogram)
        depth = np.maximum(padded[1:-1, :-2], padded[1:-1, 2:]) - padded[1:-1, 1:-1]
        views, columns = np.nonzero(depth > least)
        places = (views[:, None] + 1 + _NEIGHBOURS[:, 0], columns[:, None] + 1 + _NEIGHBOURS[:, 1])
        around = np.sort(padded[places], axis=1)
        if weight is not None:
            local = np.median(np.pad(weight.numpy(), 1, mode="reflect")[places], axis=1)
            noise = noise / np.sqrt(local.clip(1e-30))
        # The second lowest neighbour, as a hit may light two pixels. At an edge they differ, and more is asked for.
        margin = np.maximum(BEYOND_CHANCE * noise, least) + 0.75 * (around[:, -2] - around[:, 1])
        found[row, views, columns] = sinogram.numpy()[views, columns] < around[:, 1] - margin
    return torch.from_numpy(found)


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
