"""The detector column of the rotation axis, and the way that a fan turns, from the line integrals themselves."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize
from jaxtyping import Float
from torch import Tensor

from ppm.errors import InputError
from ppm.preparation.air import edges, shadow, truncated_ends
from ppm.preparation.evidence import clearly_less
from ppm.preparation.sinograms import Sinograms

_MANY_VIEWS, _FEWEST_COLUMNS = 16, 8
_GOOD_MATCH = 0.3  # of the variance


class Mirror(NamedTuple):
    """The column about which views mirror each other best, and their mean squared difference there."""

    center: float
    difference: float
    is_convincing: bool


def find_axis(
    sinograms: Sinograms,
    angles: Float[Tensor, " view"],
    *,
    parallel: bool = True,
    starved: bool = False,
    default: float | None = None,
) -> float:
    """The column that the rotation axis falls on, where column 0 is the middle of the first detector.

    Where the whole object is in sight, each view's centre of mass lies on c + a cos θ + b sin θ, and c is the axis.
    Where it is not, opposite views mirror each other about the axis. So they do where some rays are too dark to
    measure, which ``starved`` says or unequal masses show.

    Args:
        sinograms: Line integrals, as (row, view, column).
        angles: In radians.
        parallel: False for a fan beam.
        starved: Whether some readings are at the dark level.
        default: For a scan that allows neither way.

    Raises:
        InputError: If the scan allows neither way, and there is no default.
    """
    sinogram, theta = sinograms.mean(0).double().numpy(), angles.numpy()
    if not any(truncated_ends(sinograms)):
        sinogram = sinogram - float(edges(sinograms).mean(dim=(0, 2)).median())
        # Air far from the object has a long lever, so it is left out.
        seen = scipy.ndimage.maximum_filter1d(shadow(sinogram), 5)
        default, mass = _centre_of_motion(sinogram * seen, theta), (sinogram * seen).sum(axis=1)
        is_uneven = mass.std() > 0.02 * mass.mean() and clearly_less(np.diff(mass).std(), mass.std())
        if not (parallel and mass.mean() > 0 and (starved or is_uneven)):
            return default
        # The darkest rays are the least sure, and would outweigh all the others.
        sinogram = np.minimum(sinogram, np.quantile(sinogram[seen], 0.6))
    found = _centre_of_symmetry(sinogram, theta, parallel)
    if found is not None and found.is_convincing:
        return found.center
    if default is not None:
        return default
    if found is None:
        raise InputError(
            "The rotation axis cannot be found: the object reaches past the detector, and no two views are opposite. "
            "Give its column, as operator.center."
        )
    warnings.warn(
        "Opposite views hardly mirror each other about any column, so the axis is uncertain, and may lie beside the "
        "detector. Give its column, as operator.center.",
        stacklevel=2,
    )
    last = sinogram.shape[1] - 1
    return found.center if abs(found.center - last / 2) < last / 4 else last / 2


def match_fan(sinograms: Sinograms, angles: Float[Tensor, " view"], center: float, focal_length: float) -> Mirror:
    """The axis near ``center`` about which a fan's rays agree best with those that run the other way.

    The ray at the angle γ in view θ is the ray at −γ in view θ + π − 2γ. ``focal_length`` is the distance from the
    source to the detector, in columns. The difference is relative to the variance, and infinite without such pairs.
    """
    order = angles.argsort()
    theta = angles[order].numpy()
    sinogram = scipy.ndimage.gaussian_filter1d(sinograms.mean(0)[order].double().numpy(), 1.5)
    views, columns = np.arange(len(theta)), np.arange(sinogram.shape[1])

    def difference(c: float) -> float:
        opposite = (theta[:, None] - theta[0] + math.pi - 2 * np.arctan((columns - c) / focal_length)) % (2 * math.pi)
        places = np.broadcast_arrays(np.interp(theta[0] + opposite, theta, views, right=-1), 2 * c - columns)
        other = scipy.ndimage.map_coordinates(sinogram, places, order=1, cval=np.nan)
        if (seen := np.isfinite(other)).sum() < _FEWEST_COLUMNS * len(columns) / 2:
            return math.inf
        return float(np.square(sinogram - other)[seen].mean() / (sinogram[seen].var() or math.inf))

    if difference(center) == math.inf:
        return Mirror(center, math.inf, False)
    reach = max(2, len(columns) / 50)
    with np.errstate(invalid="ignore"):
        best = scipy.optimize.minimize_scalar(
            difference, bounds=(center - reach, center + reach), options={"xatol": 0.03}
        )
    return Mirror(float(best.x), float(best.fun), bool(best.fun < _GOOD_MATCH))


def _centre_of_symmetry(sinogram: np.ndarray, theta: np.ndarray, parallel: bool) -> Mirror | None:
    order = np.argsort(theta)
    sinogram, theta = sinogram[order], theta[order]
    step = float(np.median(np.diff(theta))) if len(theta) > 1 else 0.0
    span = theta[-1] - theta[0]
    if parallel and span > math.pi + step / 2:
        first = np.flatnonzero(theta + math.pi <= theta[-1])
        after = np.searchsorted(theta, theta[first] + math.pi)
        weight = ((theta[after] - theta[first] - math.pi) / (theta[after] - theta[after - 1]))[:, None]
        return mirror(sinogram[first], weight * sinogram[after - 1] + (1 - weight) * sinogram[after])
    if parallel and step > 0 and span > math.pi - 2.5 * step:
        # Carry both ends of the scan on to the middle of the gap between them.
        gap, few = (math.pi - span) / 2, max(2, len(theta) // 30)
        smooth = scipy.ndimage.gaussian_filter1d(sinogram, 1, mode="nearest")
        start = np.polyfit(theta[:few] - theta[0] + gap, smooth[:few], 1)[1]
        end = np.polyfit(theta[-few:] - theta[-1] - gap, smooth[-few:], 1)[1]
        return mirror(start[None], end[None])
    if span > 2 * math.pi - 2.5 * step:  # A fan has no opposite views, but its mean over a turn is symmetric.
        mean = sinogram.mean(0, keepdims=True)
        # Any bump in a single curve mirrors itself, hence the wide overlap.
        return mirror(mean, mean, least_overlap=0.6)
    return None


def _centre_of_motion(sinogram: np.ndarray, theta: np.ndarray) -> float:
    columns = np.arange(sinogram.shape[1])
    mass, moment = sinogram.sum(axis=1), sinogram @ columns
    if not np.median(mass) > 0:
        return float(columns.mean())
    sinusoid = np.stack([np.ones_like(theta), np.cos(theta), np.sin(theta)], axis=1)
    return float(np.clip(np.linalg.lstsq(sinusoid * mass[:, None], moment)[0][0], 0, columns[-1]))


def mirror(a: np.ndarray, b: np.ndarray, least_overlap: float = 0.15) -> Mirror:
    """The c for which a[:, c + t] is most like b[:, c − t]."""
    columns = a.shape[1]
    # Entry k of a convolution sums over the pairs of columns that mirror about k / 2.
    ones = np.ones(columns)
    overlap = np.convolve(ones, ones) * len(a)
    power = np.convolve((a * a + b * b).sum(axis=0), ones) / overlap
    mean = np.convolve((a + b).sum(axis=0), ones) / (2 * overlap)
    length = 2 * columns
    products = np.fft.irfft((np.fft.rfft(a, length) * np.fft.rfft(b, length)).sum(axis=0), length)[:-1]
    difference = power - 2 * products / overlap
    # Relative to the variance, for empty air matches itself anywhere.
    variance = power - 2 * mean**2
    mismatch = (difference + 1e-3 * variance.max()) / np.maximum(variance, 1e-300)
    # Many pairs of views need few columns, so that an axis at the detector's very edge is found.
    margin = max(1, min(int(least_overlap * columns), _FEWEST_COLUMNS if len(a) >= _MANY_VIEWS else columns))
    k = margin + int(mismatch[margin:-margin].argmin()) if columns > 2 else columns - 1
    before, here, after = np.pad(difference, 1, mode="edge")[k : k + 3]
    curvature = before - 2 * here + after
    shift = float(np.clip((before - after) / (2 * curvature), -1, 1)) if curvature > 0 else 0.0
    # A few readings match somewhere by chance.
    return Mirror((k + shift) / 2, float(here), bool(mismatch[k] < _GOOD_MATCH and overlap[k] >= 2 * _FEWEST_COLUMNS))
