"""What a file leaves open, decided by what the data must satisfy. Where they cannot decide, the user is asked.

- Counts or line integrals: by a flat field, by the reading under which each view has the same mass, or by whether the
  air is the brightest or the darkest. A scan from inside an object shows none of these.
- Views in rows or columns: by which have equal mass.
- Projections or sinograms: by whether the object turns from page to page or from line to line.
- 180° or 360°: the last view must lead back to the first, mirrored after 180°, and neighbouring views must be alike.
- Degrees or radians: by which of the two brings like views together.
"""

import math

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from ppm.errors import InputError
from ppm.preparation.air import air_level, edges
from ppm.preparation.evidence import clearly_less
from ppm.preparation.levels import contrast, quantile
from ppm.preparation.noise import estimate_noise
from ppm.preparation.rotation_axis import mirror
from ppm.preparation.sinograms import Sinograms, some_views

_EQUAL_MASS = 0.08  # the most `_mass_variation` of a whole object, with a real beam
# No transmission is so large, and no counts are so few.
_ONLY_INTEGRALS = (1.5, 15.0)


def are_counts(sinograms: Sinograms, name: str = "the scan") -> bool:
    """Whether a scan without a flat field holds counts or transmission, and not line integrals."""
    sinograms = some_views(sinograms)
    low, high, ends = quantile(sinograms, 0.005), quantile(sinograms, 0.995), edges(sinograms)
    # Air at zero, in some views at least.
    if low == high or float(ends.abs().amin(-1).flatten().quantile(0.1)) < 0.04 * (high - low) or low < -0.1 * high:
        return False
    as_integrals, as_counts = _mass_variation(sinograms), _mass_variation(_logarithm(sinograms))
    if (verdict := _keeps_the_mass(as_counts, as_integrals)) is not None:
        return verdict
    if (air := air_level(sinograms)) is not None and abs((air - low) / (high - low) - 0.5) > 0.15:
        return air > (low + high) / 2
    if _ONLY_INTEGRALS[0] < high < _ONLY_INTEGRALS[1] and ends.mean() < sinograms.mean():
        return False
    raise InputError(
        f"The values of {name} may be counts or line integrals: it has no flat field, and no air to tell them by. "
        "Say which, with data=counts, data=transmission or data=integrals, or give flat=."
    )


def views_are_columns(sinograms: Sinograms) -> bool:
    """Whether each column has the same mass, and the rows do not."""
    as_rows, as_columns = _least_mass_variation(sinograms), _least_mass_variation(sinograms.transpose(1, 2))
    return as_columns < min(2 * _EQUAL_MASS, as_rows / 4) and _moves(sinograms.transpose(1, 2))


def pages_are_projections(pages: Float[Tensor, "page line column"]) -> bool | None:
    """Whether the object turns from page to page, keeping its mass, or from line to line. None if that is not clear."""
    as_projections, as_sinograms = (
        _least_mass_variation(sinograms) if _moves(sinograms) else math.inf
        for sinograms in (pages.transpose(0, 1), pages)
    )
    return _keeps_the_mass(as_projections, as_sinograms)


def suit_radians_better(sinograms: Sinograms, angles: Float[Tensor, " view"]) -> bool:
    """Whether angles that were taken as degrees bring like views together only if they are radians."""
    sinogram = sinograms.mean(0)

    def roughness(radians: Tensor) -> float:
        return float(sinogram[(radians % (2 * math.pi)).argsort()].diff(dim=0).square().mean())

    return bool(clearly_less(roughness(angles.rad2deg()), roughness(angles)))


def even_angles(sinograms: Sinograms, name: str, *, parallel: bool = True) -> tuple[Float[Tensor, " view"], int]:
    """Angles for a scan without any, and the degrees that they cover. The scan must end as it began, or mirrored."""
    sinogram = sinograms.mean(0).double().numpy()
    views = len(sinogram)
    turn = 360 if not parallel or covers_a_full_turn(sinograms) else 180
    first, last = sinogram[:1], sinogram[-1:]
    gap = _difference(first, last) if turn == 360 else mirror(first, last).difference
    small_step, step = sorted([_difference(sinogram[:1], sinogram[1:2]), _difference(sinogram[-2:-1], last)])
    far = max(_difference(sinogram[: -(views // part) or None], sinogram[views // part :]) for part in (2, 4))
    noise = 2 * estimate_noise(torch.from_numpy(sinogram)) ** 2

    # A mirror image falls between the columns, which alone makes a difference.
    between = np.square(np.diff(first)).mean() / 4 * (turn == 180)
    is_open = gap > 4 * step + between + 0.15 * far
    is_shuffled = (
        views > 24 and _difference(sinogram[:-1], sinogram[1:]) > 0.6 * far > 0.03 * sinogram.var() + 3 * noise
    )
    if is_open or is_shuffled:
        problem = "neighbouring views are not alike" if is_shuffled else "its last view does not lead back to its first"
        raise InputError(
            f"{name} has no angles, and its views are not spread evenly over {'180° or ' * parallel}360°: {problem}. "
            "Give operator.angles, as a range such as 0:180 or a file, or transpose=true if views are columns."
        )
    repeats_the_first = small_step > 2.5 * noise and gap - noise < (small_step - noise) / 4
    return torch.arange(views, dtype=torch.float64) * math.radians(turn) / (views - repeats_the_first), turn


def covers_a_full_turn(sinograms: Sinograms) -> bool:
    """Whether evenly spaced parallel views cover 360°, so that each is mirrored half the scan later, and not 180°."""
    sinogram = sinograms.mean(0).double().numpy()
    half = len(sinogram) // 2
    if half < 4:
        return False
    center, opposite, _ = mirror(sinogram[:half], sinogram[-half:])
    # In a half turn that is no closer a match than the view a quarter of the scan later.
    twice = round(2 * center)
    both = sinogram[:, max(0, twice + 1 - sinogram.shape[1]) : twice + 1]
    askew = _difference(both[:half], both[half // 2 : half // 2 + half, ::-1])
    noise = np.square(np.diff(both, n=2, axis=0)).mean() / 3
    return bool(clearly_less(opposite, askew) and opposite - noise < 0.1 * (askew - noise))


def _keeps_the_mass(one: float, other: float) -> bool | None:
    """Given the `_mass_variation` of two readings, whether it is the first that holds. None if that is not clear."""
    return one < other if min(one, other) < _EQUAL_MASS and clearly_less(*sorted([one, other])) else None


def _difference(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.square(a - b).mean())


def _logarithm(sinograms: Sinograms) -> Sinograms:
    return sinograms.clamp(min=1e-3 * contrast(sinograms)).log()


def _mass_variation(sinograms: Sinograms) -> float:
    """How much a view's mean varies, against how much its readings do. A parallel beam keeps the mass of each view."""
    sinograms = sinograms.double()
    return math.sqrt(float(sinograms.mean(-1).var(-1).mean()) / (float(sinograms.var(-2).mean()) or math.inf))


def _least_mass_variation(sinograms: Sinograms) -> float:
    may_be_counts = quantile(sinograms, 0.05) > 0
    return min(_mass_variation(sinograms), _mass_variation(_logarithm(sinograms)) if may_be_counts else math.inf)


def _moves(sinograms: Sinograms) -> bool:
    """Whether the views differ by more than their noise."""
    noise = max(estimate_noise(sinograms), estimate_noise(sinograms.transpose(0, 1)), 1e-3 * contrast(sinograms))
    return float(sinograms.var(-2).mean()) > 4 * noise**2
