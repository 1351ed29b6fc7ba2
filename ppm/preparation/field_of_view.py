"""Scans in which the detector does not see the whole object: an axis near its edge, or an object that is wider."""

import math

import numpy as np
import scipy.ndimage
import torch
from jaxtyping import Float
from torch import Tensor

from ppm.preparation.air import edges, truncated_ends
from ppm.preparation.evidence import PLAIN
from ppm.preparation.levels import contrast
from ppm.preparation.sinograms import Sinograms

Angles = Float[Tensor, " view"]

_LEAST_ROOM, _MOST_ROOM = 0.2, 0.5  # of the slice's width, on each side
_WIDEST_SEAM = 16


def has_offset_axis(sinograms: Sinograms, angles: Angles, center: float) -> bool:
    """Whether the views cover a full turn with the axis towards one end, so that each sees one side of the object."""
    columns = sinograms.shape[-1]
    around = (angles % (2 * math.pi)).sort().values
    widest_gap = float(around.diff(append=around[:1] + 2 * math.pi).max())
    is_offset = abs(2 * center - (columns - 1)) > 0.1 * columns
    is_full_turn = widest_gap < min(math.pi / 4, 8 * math.pi / len(angles))
    return is_offset and is_full_turn and truncated_ends(sinograms)[center > (columns - 1) / 2]


def complete_turn(sinograms: Sinograms, angles: Angles, center: float, order: int = 3) -> tuple[Sinograms, float]:
    """Parallel views of a full turn, each widened by the opposite one to reach equally far on both sides of the axis.

    Returns them and the axis's new column. ``order`` is that of the spline between columns.
    """
    columns = sinograms.shape[-1]
    if center > (columns - 1) / 2:
        wide, new_center = complete_turn(sinograms.flip(-1), angles, columns - 1 - center, order)
        return wide.flip(-1), wide.shape[-1] - 1 - new_center
    added = round(columns - 1 - 2 * center)

    around, by_angle = (angles % (2 * math.pi)).sort()
    place = np.interp((angles + math.pi) % (2 * math.pi), _wrapped(around.numpy()), np.arange(-1, len(angles) + 1))
    before = torch.from_numpy(np.floor(place)).long()
    share = (torch.from_numpy(place) - before).to(sinograms)[:, None]
    opposite = torch.lerp(sinograms[:, by_angle[before]], sinograms[:, by_angle[(before + 1) % len(angles)]], share)
    shift = 2 * center + added - (columns - 1)
    mirrored = [scipy.ndimage.shift(row[:, ::-1], (0, shift), order=order, mode="nearest") for row in opposite.numpy()]

    wide = torch.cat([torch.from_numpy(np.stack(mirrored)), sinograms[..., columns - added :]], dim=-1)
    # The two halves of a real scan never quite agree, and a step between them would become a ring.
    seam = max(1, min(_WIDEST_SEAM, int(center)))
    own = (torch.arange(1, columns + 1) / seam).clamp(max=1).to(sinograms)
    wide[..., added:] = torch.lerp(wide[..., added:], sinograms, own)
    return wide, center + added


def room_around(sinograms: Sinograms, width: int) -> int:
    """How many pixels to add on each side of a slice for an object that reaches past the detector.

    What lies outside would otherwise be heaped on the slice's rim. The object is taken for a disc, whose chord at the
    detector's end, against that through its middle, gives its size.
    """
    if not any(truncated_ends(sinograms)):
        return 0
    end = float(edges(sinograms).mean(0).amax(-1).quantile(0.9))
    ratio = min(end / max(float(sinograms.mean(0).median(0).values.max()), 1e-30), 0.99)
    return round(width * np.clip((1 / math.sqrt(1 - max(ratio, 0) ** 2) - 1) / 2, _LEAST_ROOM, _MOST_ROOM))


def lies_in_circle(sinograms: Sinograms, center: float) -> bool:
    """Whether there is only air outside the circle that every parallel view sees."""
    columns = sinograms.shape[-1]
    outside = (torch.arange(columns) - center).abs() >= min(center, columns - 1 - center) - 0.5
    level = scipy.ndimage.uniform_filter1d(sinograms[..., outside].mean(0).numpy(), 9, axis=0)
    return bool(np.quantile(level, 0.99, axis=0).max() < 0.03 * contrast(sinograms))


def overflows(sinograms: Sinograms, angles: Angles, center: float, height: int, width: int) -> bool:
    """Whether parallel views show the object beyond the shadow of a slice of this size."""
    shadow = (width * angles.cos().abs() + height * angles.sin().abs()) / 2 + 2
    outside = (torch.arange(sinograms.shape[-1]) - center).abs() > shadow[:, None]
    return float((outside & (sinograms.mean(0) > PLAIN * contrast(sinograms))).sum()) > len(angles)


def _wrapped(around: np.ndarray) -> np.ndarray:
    return np.concatenate([around[-1:] - 2 * math.pi, around, around[:1] + 2 * math.pi])
