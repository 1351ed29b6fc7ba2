"""From a raw scan to the operator and y: each question is decided once, from a sample of its rows."""

import math
import warnings
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppm.errors import InputError
from ppm.io.scans import Scan
from ppm.io.scans.scan import FEWEST_VIEWS, sample_of
from ppm.preparation import field_of_view, guesses
from ppm.preparation.air import air_level, air_offset, beam_drift, shadow
from ppm.preparation.evidence import CLEARLY, clearly_less
from ppm.preparation.header import believe
from ppm.preparation.levels import quantile
from ppm.preparation.noise import with_model_error
from ppm.preparation.photons import count_photons
from ppm.preparation.problem import InverseProblem, check_result_size
from ppm.preparation.rotation_axis import find_axis, match_fan
from ppm.preparation.scan_plan import ScanOptions, ScanPlan, describe_repairs
from ppm.preparation.sinograms import Sinograms, line_integrals

_BEAMS = {
    "flat": "counts, corrected by a flat field",
    "ends": "counts, corrected by the open beam at the detector's end",
    "brightest": "counts, corrected by the brightest reading",
    "one": "transmission, from 0 to 1",
}
# Weights slow each step, and pay only where the brightest rays have this many times the photons of the darkest.
_WEIGHTS_PAY = 10
_STARVED_SHARE = 0.005


def prepare_scan(scan: Scan, **options: Any) -> InverseProblem:
    """The operator and the line integrals of a scan, with what was assumed. The options are those of `ScanOptions`.

    Args:
        scan: From `ppm.io.read_scan`.

    Returns:
        An `InverseProblem`, with one image in its batch for each detector row.

    Raises:
        InputError: If the data leave a question open. The message names the option that answers it.
    """
    plan = plan_scan(scan, **options)
    y, weights, repairs = plan.apply(scan)
    A = plan.operator()
    least_noise, edges = with_model_error(y, weights, plan.geometry["angles"])
    assumed = plan.assumed | describe_repairs(repairs) | edges
    return InverseProblem(A, y, partial(plan.visible, A), assumed, weights, least_noise)


def plan_scan(scan: Scan, **options: Any) -> ScanPlan:
    """Decide how to treat a scan. For one that is read in blocks, give it ``ScanFile.sample()``.

    The arguments and errors are those of `prepare_scan`. Then call ``plan.apply(file.read(rows))`` for each block,
    where ``file`` is from `ppm.io.open_scan`.
    """
    known = [field.name for field in fields(ScanOptions)]
    if unknown := sorted(options.keys() - known):
        raise InputError(f"There is no option {unknown[0]!r}. The options are {', '.join(known)}.")
    given, scan = ScanOptions(**options), _sample(scan)
    given, declared = believe(scan, given)
    name, (_, views, columns) = scan.origin.name, scan.sinograms.shape
    if min(len(range(0, views, given.view_step)), columns) < FEWEST_VIEWS // 2:
        raise InputError(f"{name} leaves too little to reconstruct: {views} views of {columns} columns.")
    if scan.origin.layout_is_guessed and guesses.views_are_columns(scan.sinograms):
        raise InputError(
            f"The views of {name} seem to be its columns: each of those has the same mass, and its rows do not. Set "
            "transpose=true, or transpose=false if they are rows after all."
        )

    beam, values = _beam(scan, given)
    plan = ScanPlan(beam=beam, views=list(range(views)), dead_pixels=given.dead_pixels)
    angles, angle_source = _angles(scan, plan, given)
    # Sorted, because noise and zingers are told by the differences between neighbouring views.
    angles, order = angles[:: given.view_step].sort(stable=True)
    plan = replace(plan, views=(order * given.view_step).tolist(), zingers=given.zingers)
    plan = replace(plan, assumed=declared | {"values": values, "angles": angle_source})
    y, _, repairs = plan.apply(scan)
    starved = repairs["starved"] > _STARVED_SHARE * y.numel()
    if given.air:
        plan = _with_air(plan, y[:, 0], scan.origin.is_centred)

    # Faulty columns move the axis, and are told from a round object by the axis. So it is found twice.
    y = plan.without_air(y)
    if shadow(y.mean(0)[0].numpy()).any(axis=1).mean() < 0.5:  # All that there was to see is a wire on the axis.
        y = replace(plan, dead_pixels=False).apply(scan).y
    with warnings.catch_warnings(action="ignore"):
        plan = replace(plan, center=_center(scan, y[:, 0], angles, starved, given)[0], rings=given.rings)
    sinograms, assumed = plan.apply(scan).y[:, 0], dict(plan.assumed)
    center, source = _center(scan, sinograms, angles, starved, given)
    if given.direction == "reversed":
        angles, assumed["angles"] = -angles, f"{assumed['angles']}; negated"
    if given.fan():
        center = _checked_fan(sinograms, angles, center, given, name)
    # To a tenth of a pixel, so that scans from one set-up share their map.
    center = round(center, 1) if given.center is None else center
    assumed["axis"] = f"column {center:g}, {source}"
    if (unit := _weight_unit(scan, beam, given)) is not None:
        assumed["weights"] = "by the photons of each reading (weights=false makes them equal)"
    plan = replace(plan, center=center, weight_unit=unit, assumed=assumed)
    return _with_geometry(plan, sinograms, angles, center, given, name)


def _with_air(plan: ScanPlan, sinograms: Sinograms, is_tilt_series: bool) -> ScanPlan:
    # The slab of a tilt series thickens as it tilts, which looks like a fading beam.
    drift = None if is_tilt_series else beam_drift(sinograms)
    air = None if drift is None else air_offset(sinograms - sinograms.new_tensor(drift)[:, None])
    # So does a wide object as it turns, but its level never comes near zero.
    if drift is not None and air is not None and clearly_less(air + drift.min(), np.ptp(drift)):
        plan, level = replace(plan, drift=drift.tolist()), f"{air + drift.min():.3g} to {air + drift.max():.3g}"
    elif air := air_offset(sinograms):
        level = f"{air:.3g}"
    else:
        return plan
    return replace(
        plan, air=air, assumed=plan.assumed | {"air": f"its level of {level} is subtracted (air=false keeps it)"}
    )


def _sample(scan: Scan) -> Scan:
    if not isinstance(scan, Scan):
        raise InputError("scan must be a ppm.io.Scan, from read_scan(path) or Scan(sinograms, flat, dark, angles).")
    if not isinstance(scan.sinograms, Tensor) or scan.sinograms.ndim != 3 or not scan.sinograms.is_floating_point():
        raise InputError("The sinograms of a Scan must be a floating-point tensor of shape (row, view, column).")
    rows, views, columns = scan.sinograms.shape
    if scan.angles is not None and scan.angles.shape != (views,):
        raise InputError(f"The scan has {views} views, but its angles have shape {tuple(scan.angles.shape)}.")
    chosen = sample_of(rows)
    flat, dark = (
        None if field is None else field.expand(torch.broadcast_shapes(field.shape, (rows, 1, columns)))[chosen]
        for field in (scan.flat, scan.dark)
    )
    return replace(scan, sinograms=scan.sinograms[chosen], flat=flat, dark=dark)


def _beam(scan: Scan, given: ScanOptions) -> tuple[str | None, str]:
    """What the counts are to be divided by, and a sentence on it."""
    values, name = scan.sinograms, scan.origin.name
    is_guess = given.data == "auto" and scan.flat is None
    if given.data == "integrals" or (is_guess and scan.dark is None and not guesses.are_counts(values, name)):
        return None, "line integrals" + " (set data=counts if they are raw)" * is_guess
    if given.data == "transmission":
        beam = "one"
    elif scan.flat is not None:
        beam = "flat"
    elif (air := air_level(values)) is not None and air > quantile(values, 0.995) / 1.4:
        beam = "ends"
    else:
        beam = "one" if quantile(values, 0.999) < 1.1 and scan.dark is None else "brightest"
    if beam == "brightest":
        warnings.warn(
            f"{name} has no flat field and no even air at the detector's ends, so its brightest reading stands for the "
            "open beam. The slices are off by a smooth shading. Give flat= if you have one.",
            stacklevel=3,
        )
    if beam in ("flat", "one"):
        flat = scan.flat if beam == "flat" and scan.flat is not None else torch.ones(())
        integrals, faults = line_integrals(values, flat, 0.0 if scan.dark is None else scan.dark)
        # Only air can say by how much a flat field was too dim.
        is_too_bright = integrals.median() < -math.log(CLEARLY) and not (given.air and _has_air(integrals))
        if faults.float().mean() > 0.5 or is_too_bright:
            raise InputError(
                f"Most readings of {name} lie outside the range from its dark to its flat field. "
                "Check flat and dark, or set data=integrals if the logarithm is already taken."
            )
        if beam == "flat" and quantile(values, 0.995) < 1e-2 * quantile(flat, 0.5) and given.data == "auto":
            raise InputError(
                f"Every reading of {name} is under a hundredth of its flat field, so it may be corrected already. Say "
                "what it holds, with data=counts, data=transmission or data=integrals."
            )
    return beam, f"{_BEAMS[beam]}{' and a dark field' * (scan.dark is not None)}; logarithm taken"


def _has_air(integrals: Sinograms) -> bool:
    return air_level(integrals - integrals.mean(-1, keepdim=True)) is not None


def _angles(scan: Scan, plan: ScanPlan, given: ScanOptions) -> tuple[Tensor, str]:
    origin, angles, source = scan.origin, scan.angles, f"from {scan.origin.angles}"
    if angles is None:
        sinograms = replace(plan, zingers=True).apply(scan).y[:, 0]
        angles, turn = guesses.even_angles(sinograms, origin.name, parallel=not given.fan())
        source = f"assumed even over {turn}° (set operator.angles if not)"
    elif origin.unit_is_guessed and guesses.suit_radians_better(scan.sinograms, angles):
        angles, source = angles.rad2deg(), f"{source}, in radians, as only then are neighbouring views alike"
    angles, degrees = angles.double(), angles.rad2deg()
    if degrees.max() == degrees.min():
        raise InputError(f"All the angles are {degrees[0]:.6g}°. Give the real ones, as operator.angles.")
    if angles.max() - angles.min() > 2.1 * math.pi:  # golden angles, or several turns
        angles = angles % (2 * math.pi)
    using = f"; using one view in {given.view_step}" * (given.view_step > 1)
    return angles, f"{degrees[0]:.6g}° to {degrees[-1]:.6g}°, {source}{using}"


def _center(scan: Scan, sinograms: Sinograms, angles: Tensor, starved: bool, given: ScanOptions) -> tuple[float, str]:
    last = sinograms.shape[-1] - 1
    if given.center is not None:
        if not 0 <= given.center <= last:
            raise InputError(f"operator.center is the axis's column, from 0 to {last}, but it is {given.center!r}.")
        return float(given.center), "as given"
    usual = last / 2 if scan.origin.is_centred else None
    center = find_axis(sinograms, angles, parallel=not given.fan(), starved=starved, default=usual)
    source = "as in an aligned tilt series" if center is usual else "found from the data"
    if abs(center / last - 0.5) > 0.25 and not field_of_view.has_offset_axis(sinograms, angles, center):
        warnings.warn("The axis is far from the detector's middle. Check the angles and transpose.", stacklevel=3)
    return center, f"{source} (set operator.center to correct it)"


def _checked_fan(sinograms: Sinograms, angles: Tensor, center: float, given: ScanOptions, name: str) -> float:
    """The axis of a fan as its opposite rays have it, if they bear out the way that it turns."""
    fan = given.fan()
    focal_length = (fan["source_distance"] + fan["detector_distance"]) / fan["detector_spacing"]
    forward, backward = (match_fan(sinograms, sign * angles, center, focal_length) for sign in (1, -1))
    # Negated angles and a flipped detector give the same rays, and mirror images. Only the user knows which it is.
    if given.direction == "auto" and backward.is_convincing and clearly_less(backward.difference, forward.difference):
        raise InputError(
            f"The fan of {name} turns the other way: only then do its opposite rays agree. Set direction=reversed, "
            "which negates operator.angles. If it is really the detector that is flipped, the slices are then mirror "
            "images. direction=given goes on as it is."
        )
    return forward.center if forward.is_convincing and given.center is None else center


def _weight_unit(scan: Scan, beam: str | None, given: ScanOptions) -> float | None:
    if beam is None or given.weights is False:
        if given.weights:
            raise InputError(f"weights=true needs counts, but {scan.origin.name} holds line integrals.")
        return None
    counts = scan.sinograms - (0 if scan.dark is None else scan.dark)
    live = counts[(counts > 0).any(dim=1, keepdim=True) & (counts > 0).any(dim=2, keepdim=True)]
    if not len(live) or (given.weights is None and quantile(live, 0.99) < _WEIGHTS_PAY * quantile(live, 0.005)):
        return None
    return float(count_photons(counts).weights.mean())


def _with_geometry(
    plan: ScanPlan, sinograms: Sinograms, angles: Tensor, center: float, given: ScanOptions, name: str
) -> ScanPlan:
    fan, assumed, seen = given.fan(), dict(plan.assumed), sinograms.shape[-1]
    is_offset = given.offset_axis and field_of_view.has_offset_axis(sinograms, angles, center)
    if is_offset:
        assumed["offset"] = "opposite views each see one side of the object (offset_axis=false crops the slice)"
        seen += round(abs(2 * center - (seen - 1)))
        if not fan:
            sinograms, center = field_of_view.complete_turn(sinograms, angles, center)
    whole = _field_of_view(seen, fan)
    height, width = given.sides() or (whole, whole)

    room = 0
    if given.wide_object:
        # Of a fan's offset detector, only the far end says how wide the object is.
        far = sinograms.flip(-1) if center > sinograms.shape[-1] / 2 else sinograms
        room = field_of_view.room_around(torch.cat([far.flip(-1), far], -1) if is_offset and fan else sinograms, whole)
        if room or (not fan and field_of_view.overflows(sinograms, angles, center, height, width)):
            room = max(0, room + -(-(whole - min(height, width)) // 2))
        if fan:
            room = min(room, max(0, int(0.7 * fan["source_distance"] - max(height, width) / 2)))
    shape = [1, height + 2 * room, width + 2 * room]
    check_result_size(name, shape)
    assumed["slices"] = f"{width} × {height}, as attenuation per pixel"
    if room:
        assumed["width"] = (
            f"the object is wider, so {shape[2]} × {shape[1]} are solved for (wide_object=false does not)"
        )

    geometry: dict[str, Any] = {
        "shape": shape,
        "angles": angles.tolist(),
        "detectors": sinograms.shape[-1],
        "center": center,
    }
    geometry |= {"normalize": False, "scale": given.scale}
    if fan or given.backend not in ("auto", "fourier"):
        kind, geometry = "FanBeam" if fan else "ParallelBeam", geometry | fan | {"backend": given.backend}
    else:
        circle = not room and field_of_view.lies_in_circle(sinograms, center) if given.circle is None else given.circle
        kind, geometry = "FourierParallelBeam", geometry | {"circle": circle}
    return replace(plan, completes_turn=is_offset and not fan, kind=kind, geometry=geometry, room=room, assumed=assumed)


def _field_of_view(columns: int, fan: dict[str, float]) -> int:
    """The width in pixels of the circle that every view of a centred detector sees."""
    if not fan:
        return columns
    source = fan["source_distance"]
    half_angle = math.atan2(columns * fan["detector_spacing"] / 2, source + fan["detector_distance"])
    return max(1, round(2 * source * math.sin(half_angle)))
