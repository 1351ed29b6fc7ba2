"""From a scan, as raw counts or line integrals, to its problem."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ppm.checks import positive_number, whole_number
from ppm.cli.reconstruct_angles import GivenAngles
from ppm.cli.reconstruct_problem import Problem, check_result_size, report
from ppm.cli.reconstruct_settings import Settings
from ppm.errors import InputError
from ppm.io import Scan, read_scan
from ppm.io.picture import Picture
from ppm.io.scans.scan import FEWEST_VIEWS
from ppm.io.writing import check_writable
from ppm.operators import FanBeam, ParallelBeam
from ppm.preparation import sinograms as raw
from ppm.preparation.levels import contrast
from ppm.preparation.rotation_axis import covers_a_full_turn, find_axis

LEAST_NOISE = 0.003  # as a share of the contrast: square pixels and a single energy are only so good a model
ROOM_IF_TRUNCATED = 0.2  # of the slice's width, on each side


class Scanner:
    """Reads scans of one geometry."""

    def __init__(self, operator: Mapping[str, Any], settings: Settings) -> None:
        self.operator, self.settings = operator, settings
        self.angles = GivenAngles(operator["angles"], operator.get("angle_unit"))
        self.fan = _fan_geometry(operator) if "source_distance" in operator else None
        self.sides = _sides(operator["shape"])
        self.center = None if operator["center"] == "auto" else operator["center"]
        if type(self.center) not in (int, float, type(None)):
            raise InputError(f"operator.center must be a detector column, but it is {self.center!r}.")

    def problems(self, path: Path, output: Path) -> list[Problem]:
        settings, name = self.settings, str(path)
        scan = read_scan(
            path,
            rows=settings.rows,
            stack=settings.stack,
            transpose=settings.transpose,
            angle_unit=self.operator.get("angle_unit"),
        )
        rows, views, columns = scan.sinograms.shape
        check_writable(output, rows)
        if min(len(range(0, views, settings.view_step)), columns) < FEWEST_VIEWS // 2:
            raise InputError(f"{name} leaves too little to reconstruct: {views} views of {columns} columns.")
        if self.operator.get("detectors") not in (None, columns):
            raise InputError(f"{name} has {columns} columns, but operator.detectors is {self.operator['detectors']}.")
        given = self.angles.of(name, views, columns)
        report("scan", f"{views} views of {columns} columns, {rows} detector row{'s' * (rows > 1)}")

        sinograms = self._line_integrals(scan, name)
        # Sorted, because the noise is estimated from the differences between neighbouring views.
        angles, order = self._angles(given, scan, sinograms)[:: settings.view_step].sort(stable=True)
        sinograms = sinograms[:, :: settings.view_step][:, order]
        center = self._center(sinograms, angles)

        height, width = self.sides or [self._field_of_view(columns)] * 2
        room = 0
        if self.sides is None and raw.is_truncated(sinograms):
            # What lies outside the slice would otherwise be heaped on its rim.
            room = round(ROOM_IF_TRUNCATED * width)
            room = min(room, max(0, int(0.7 * self.fan["source_distance"] - width / 2))) if self.fan else room
        shape = (1, height + 2 * room, width + 2 * room)
        check_result_size(name, shape)
        wider = "; the object is wider than the detector sees" * (room > 0)
        report("slices", f"{width} × {height}, as attenuation per pixel{wider}")

        beam = FanBeam if self.fan else ParallelBeam
        A = beam(shape, angles, columns, center, backend=self.operator.get("backend", "auto"), **self.fan or {})

        def to_picture(_: int, x: Tensor) -> Picture:
            return Picture.from_array(x[0, room : room + height, room : room + width].cpu().numpy())

        return [Problem("ct", A, sinograms[:, None], A.scale, LEAST_NOISE * contrast(sinograms), to_picture)]

    def _line_integrals(self, scan: Scan, name: str) -> Tensor:
        sinograms, stated = scan.sinograms, self.settings.data
        flat, dark = self._field("flat", scan.flat, sinograms), self._field("dark", scan.dark, sinograms)
        are_counts = stated == "counts" or (stated == "auto" and (flat is not None or raw.looks_like_counts(sinograms)))
        faults = torch.zeros_like(sinograms, dtype=torch.bool)
        if are_counts:
            fields = "a flat field" if flat is not None else "the open beam at the detector's end"
            report(
                "values", f"counts, corrected by {fields}{' and a dark field' * (dark is not None)}; logarithm taken"
            )
            flat = raw.open_beam(sinograms) if flat is None else flat
            sinograms, faults = raw.line_integrals(sinograms, flat, 0.0 if dark is None else dark)
            if faults.sum() > faults.numel() / 2:
                raise InputError(
                    f"Most readings of {name} lie outside the range from its dark to its flat field. "
                    "Check flat and dark, or set data=integrals if the logarithm is already taken."
                )
            sinograms = raw.fill_in(sinograms, faults)
        else:
            report("values", "line integrals" + " (set data=counts if they are raw)" * (stated == "auto"))
        if self.settings.dead_pixels:
            dead = raw.dead_columns(sinograms)
            sinograms = raw.fill_in(sinograms, dead)
            dead = dead | faults.all(dim=1, keepdim=True)
            report("repaired", f"{int(dead.sum())} dead pixels and {int((faults & ~dead).sum())} other readings")
        return sinograms

    def _field(self, key: str, own: Tensor | None, sinograms: Tensor) -> Tensor | None:
        value = getattr(self.settings, key)
        if value is None:
            return own
        if not isinstance(value, str):
            return torch.tensor(0.0 if value == 0 else positive_number(key, value))
        rows, _, columns = sinograms.shape
        chosen = self.settings.rows
        field = read_field(value, columns, rows=chosen, one_row=rows == 1 and chosen == slice(None))
        if len(field) not in (1, rows):
            raise InputError(f"{value} has {len(field)} detector rows, but the scan has {rows}.")
        return field

    def _angles(self, given: Tensor | None, scan: Scan, sinograms: Tensor) -> Tensor:
        if given is not None:
            angles, source = given, f"from {self.angles.source}"
        elif scan.angles is not None:
            angles, source = scan.angles, "from the file"
        else:
            full_turn = self.fan is not None or covers_a_full_turn(sinograms)
            views = sinograms.shape[1]
            angles = torch.arange(views, dtype=torch.float64) * math.pi * (1 + full_turn) / views
            source = f"assumed even over {360 if full_turn else 180}° (set operator.angles if not)"
        degrees, step = angles.rad2deg(), self.settings.view_step
        using = f"; using one view in {step}" * (step > 1)
        report("angles", f"{degrees[0]:.6g}° to {degrees[-1]:.6g}°, {source}{using}")
        if degrees.max() == degrees.min():
            raise InputError(f"All the angles are {degrees[0]:.6g}°. Give the real ones, as operator.angles.")
        return angles

    def _center(self, sinograms: Tensor, angles: Tensor) -> float:
        if self.center is not None:
            report("axis", f"column {self.center:g}, as given")
            return self.center
        # To a tenth of a pixel, so that scans from one set-up share their map.
        center = round(find_axis(sinograms, angles, parallel=self.fan is None), 1)
        report("axis", f"column {center:g}, found from the data (set operator.center to correct it)")
        if abs(center / sinograms.shape[-1] - 0.5) > 0.25:
            warnings.warn("The axis is far from the detector's middle. Check the angles and transpose.", stacklevel=2)
        return center

    def _field_of_view(self, columns: int) -> int:
        """The width in pixels of the circle that every view of a centred detector sees."""
        if self.fan is None:
            return columns
        source = self.fan["source_distance"]
        half_angle = math.atan2(columns * self.fan["detector_spacing"] / 2, source + self.fan["detector_distance"])
        return max(1, round(2 * source * math.sin(half_angle)))


def _fan_geometry(operator: Mapping[str, Any]) -> dict[str, Any]:
    if operator["source_distance"] is None:
        raise InputError(
            "operator=fan needs operator.source_distance, from the source to the axis, in pixels of the slice. Unless "
            "they are 0 and 1, also give operator.detector_distance and operator.detector_spacing."
        )
    keys = ("source_distance", "detector_distance", "detector_spacing")
    for key in keys:
        if key != "detector_distance" or operator[key] != 0:
            positive_number(f"operator.{key}", operator[key])
    return {key: operator[key] for key in keys}


def _sides(shape: Any) -> list[int] | None:
    if shape is None:
        return None
    sides = shape if isinstance(shape, list) else [shape, shape]
    if len(sides) < 2 or sides[:-2] not in ([], [1]):
        raise InputError(f"operator.shape must be a slice's side, or [height,width], but it is {shape!r}.")
    return [whole_number("Each side of operator.shape", side) for side in sides[-2:]]
