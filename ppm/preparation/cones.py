"""A cone-beam scan: the plan of its middle plane, which is a fan, and the slabs in which the volume is solved."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from ppm.batched import Images
from ppm.checks import positive_number, whole_number
from ppm.errors import InputError
from ppm.io import Scan, ScanFile
from ppm.io.lengths import describe_length
from ppm.operators import ConeBeam
from ppm.preparation.evidence import clearly_less
from ppm.preparation.header import pixel_size
from ppm.preparation.levels import contrast
from ppm.preparation.rotation_axis import match_fan
from ppm.preparation.scan_plan import ScanPlan
from ppm.preparation.scans import plan_scan

DISTANCES = ("source_distance", "detector_distance", "detector_spacing")
_MIDDLE_ROWS = 8
# Slices beyond a slab's own that are solved as well as those are, since the prior looks that far.
_MARGIN = 6
_AIR = 0.05  # of the contrast


@dataclass(frozen=True, kw_only=True)
class ConeOptions:
    """What a user may say of a cone, beside `ScanOptions`. Columns and rows are those of the file, before binning.

    Attributes:
        source_distance, detector_distance, detector_spacing: In voxels, as in `ConeBeam`. By default, the file's.
        pixel_size: The side of a detector cell in millimetres. With it, the other lengths are in millimetres too.
        center, center_row, axis_offset: As in `ConeBeam`. The first is found from the data.
        shape: The result's side, or its (slices, height, width). By default it is what the detector sees.
        bin: The side of the squares of cells that are averaged. Voxels grow as much.
    """

    source_distance: float | None = None
    detector_distance: float | None = None
    detector_spacing: float | None = None
    pixel_size: float | None = None
    center: float | None = None
    center_row: float | None = None
    axis_offset: float = 0.0
    shape: Any = None
    bin: int = 1

    def __post_init__(self) -> None:
        whole_number("bin", self.bin)
        for key in (*DISTANCES, "pixel_size"):
            if (value := getattr(self, key)) is not None and (key, value) != ("detector_distance", 0):
                positive_number(f"operator.{key}", value)
        for key in ("center", "center_row", "axis_offset"):
            value = getattr(self, key)
            if value is not None and (type(value) not in (int, float) or not math.isfinite(value)):
                raise InputError(f"operator.{key} must be a number, but it is {value!r}.")
        if self.pixel_size and (self.detector_spacing or None in (self.source_distance, self.detector_distance)):
            raise InputError(
                "operator.pixel_size takes the place of operator.detector_spacing, and needs operator.source_distance "
                "and operator.detector_distance, each from the axis. All three are then in millimetres."
            )
        self.sides()

    def sides(self) -> list[int] | None:
        if self.shape is None:
            return None
        sides = list(self.shape) if isinstance(self.shape, list | tuple) else [self.shape] * 3
        if len(sides) < 3 or sides[:-3] not in ([], [1]):
            raise InputError(f"operator.shape must be a side, or [slices,height,width], but it is {self.shape!r}.")
        return [whole_number("Each side of operator.shape", side) for side in sides[-3:]]

    def lengths(self, scan: ScanFile) -> tuple[dict[str, float], float | None]:
        """The distances and the axis's offset in voxels of the binned scan, and a voxel in metres if that is known."""
        given = {key: getattr(self, key) for key in DISTANCES if getattr(self, key) is not None}
        if self.pixel_size:
            cell = self.bin * self.pixel_size
            voxel = cell / (1 + given["detector_distance"] / given["source_distance"])
            millimetres = given | {"detector_spacing": cell, "axis_offset": self.axis_offset}
            return {key: length / voxel for key, length in millimetres.items()}, voxel / 1000
        given = {key: length / (1 if key == "detector_spacing" else self.bin) for key, length in given.items()}
        fan = {"detector_distance": 0.0, "detector_spacing": 1.0} | dict(scan.origin.fan) | given
        if "source_distance" not in fan:
            raise InputError(
                "operator=cone needs operator.source_distance and operator.detector_distance, each from the axis. Give "
                "them in millimetres with operator.pixel_size, or in voxels with operator.detector_spacing."
            )
        return fan | {"axis_offset": (self.axis_offset or 0) / self.bin}, pixel_size(scan.origin, fan)

    def binned(self, cell: float) -> float:
        return (cell + 0.5) / self.bin - 0.5


class Slab(NamedTuple):
    """Some slices of the result: the detector rows that see them, and the ``solved`` slices that those rows cross."""

    kept: range
    rows: range
    solved: range


@dataclass(frozen=True, kw_only=True)
class ConePlan:
    """All that was decided for a cone-beam scan beside its `ScanPlan`, as JSON values.

    Attributes:
        geometry: The arguments of the `ConeBeam` of the whole detector, with any room around the slices.
        sides: The result's (slices, height, width).
        open_ends: Whether the object goes on past the first row, and past the last.
        voxel: In metres, if that is known.
    """

    geometry: dict[str, Any]
    sides: list[int]
    open_ends: list[bool]
    voxel: float | None

    def slab(self, kept: range) -> Slab:
        g, count = self.geometry, self.sides[0]
        radius = max(g["shape"][2:]) / 2
        # How many slices a ray rises for each row above the source's, where it enters the cylinder and leaves it.
        per_depth = g["detector_spacing"] / (g["source_distance"] + g["detector_distance"])
        rises = [per_depth * (g["source_distance"] + side) for side in (-radius, radius)]
        level = (count - 1) / 2 - g["elevation"]
        ends = (kept.start - _MARGIN, kept.stop - 1 + _MARGIN)
        hit = [g["center_row"] + (end - level) / rise for end in ends for rise in rises]
        rows = range(max(0, math.floor(min(hit))), min(g["detectors"][0], math.ceil(max(hit)) + 1))
        if not rows:
            raise InputError(
                f"The detector sees none of the slices {kept.start} to {kept.stop - 1}. Check operator.shape."
            )
        crossed = [level + (row - g["center_row"]) * rise for row in (rows[0], rows[-1]) for rise in rises]
        seen = [level + (row - g["center_row"]) * sum(rises) / 2 for row in (0, g["detectors"][0] - 1)]
        first = min(crossed) if self.open_ends[0] else max(min(crossed), round(seen[0]))
        last = max(crossed) if self.open_ends[1] else min(max(crossed), round(seen[1]))
        return Slab(kept, rows, range(min(kept.start, math.floor(first)), max(kept.stop, math.ceil(last) + 1)))

    def operator(self, slab: Slab) -> ConeBeam:
        g, solved = self.geometry, slab.solved
        own: dict[str, Any] = {
            "shape": [1, len(solved), *g["shape"][2:]],
            "detectors": [len(slab.rows), g["detectors"][1]],
            "center_row": g["center_row"] - slab.rows.start,
            "elevation": g["elevation"] + (solved[0] + solved[-1] - (self.sides[0] - 1)) / 2,
        }
        return ConeBeam(**g | own)

    def visible(self, slab: Slab, x: Images) -> Images:
        """The slab's own slices in x, without the room around them."""
        (_, height, width), first = self.sides, slab.kept.start - slab.solved.start
        top, left = (x.shape[-2] - height) // 2, (x.shape[-1] - width) // 2
        return x[..., first : first + len(slab.kept), top : top + height, left : left + width]


def plan_cone(scan: ScanFile, given: ConeOptions, **options: Any) -> tuple[ScanPlan, ConePlan]:
    """For a scan that is binned already. ``options`` are those of `ScanOptions` that do not describe the geometry."""
    (rows, _, columns), (lengths, voxel) = scan.shape, given.lengths(scan)
    fan = {key: lengths[key] for key in DISTANCES}
    cell = fan["detector_spacing"] / (1 + fan["detector_distance"] / fan["source_distance"])  # as seen at the axis
    sides = given.sides() or [max(1, round(count * cell)) for count in (rows, columns, columns)]
    if fan["source_distance"] <= (radius := max(*sides[1:], columns * cell) / 2 + 1):
        raise InputError(
            f"operator.source_distance puts the source inside the object: it is {fan['source_distance']:.4g} voxels "
            f"from the axis, and the slices reach {radius:.0f}. If it is in millimetres, give operator.pixel_size too."
        )
    center_row = (rows - 1) / 2 if given.center_row is None else given.binned(given.center_row)
    if abs(center_row - (rows - 1) / 2) * cell > fan["source_distance"]:
        raise InputError(f"operator.center_row {given.center_row:g} is so far off the detector that it sees nothing.")

    plan = _plan_rows(scan, center_row, options | fan | {"center": given.center and given.binned(given.center)})
    if given.shape is None and "offset" in plan.assumed:
        sides[1:] = [side - 2 * plan.room for side in plan.geometry["shape"][1:]]
    whole = max(*plan.geometry["shape"][1:], round(columns * cell))
    geometry = lengths | {
        "shape": [1, sides[0], *(side + 2 * max(0, -(-(whole - side) // 2)) for side in sides[1:])],
        "angles": plan.geometry["angles"],
        "detectors": [rows, columns],
        "center": plan.center,
        "center_row": center_row,
        "elevation": ((rows - 1) / 2 - center_row) * cell,
        "circle": True,
        "scale": plan.geometry["scale"],
    }
    ends = plan.apply(scan.read(slice(None, None, max(1, rows - 1)))).y[[0, -1]]
    air = _AIR * contrast(plan.apply(scan.sample()).y)
    open_ends = [bool(torch.nn.functional.avg_pool2d(end, 3).max() > air) for end in ends]

    half_angle = math.degrees(math.atan(max(center_row, rows - 1 - center_row) * cell / fan["source_distance"]))
    distances = ", ".join(f"{key} {value:.5g}" for key, value in fan.items())
    assumed = {topic: text for topic, text in plan.assumed.items() if topic not in ("slices", "pixel")} | {
        "geometry": f"a cone of up to {half_angle:.1f}° above or below the orbit; in voxels, {distances}",
        "volume": f"{sides[2]} × {sides[1]} × {sides[0]}, as attenuation per voxel"
        + (f" of {describe_length(voxel)}" if voxel else ""),
    }
    if given.bin > 1:
        assumed["binned"] = f"{given.bin} × {given.bin} cells are averaged; the axis's column is counted after that"
    return replace(plan, assumed=assumed), ConePlan(geometry=geometry, sides=sides, open_ends=open_ends, voxel=voxel)


def _plan_rows(scan: ScanFile, center_row: float, options: dict[str, Any]) -> ScanPlan:
    """Only near the orbit's plane does a ray come back, which gives the axis and the turn. The rest takes all rows."""
    first = min(max(0, round(center_row - (_MIDDLE_ROWS - 1) / 2)), max(0, len(scan) - _MIDDLE_ROWS))
    middle, sample = scan.read(slice(first, first + _MIDDLE_ROWS)), scan.sample()
    if middle.sinograms.std() < 0.2 * sample.sinograms.std():  # The object is above or below that plane.
        middle = sample
    direction = options.get("direction", "auto")
    if is_open := direction == "auto" and scan.origin.turn_is_guessed:
        direction = "given"
    near = plan_scan(middle, **options | {"direction": direction})
    if is_open and _turns_back(near, middle):
        near = plan_scan(middle, **options | {"direction": (direction := "reversed")})
    settled = {"center": near.center, "direction": "given" if direction == "auto" else direction}
    plan = plan_scan(sample, **options | settled)
    return replace(plan, assumed=plan.assumed | {"axis": near.assumed["axis"]})


def _turns_back(plan: ScanPlan, middle: Scan) -> bool:
    g, sinograms = plan.geometry, plan.apply(middle).y[:, 0]
    focal_length = (g["source_distance"] + g["detector_distance"]) / g["detector_spacing"]
    angles = torch.tensor(g["angles"], dtype=torch.float64)
    forward, backward = (match_fan(sinograms, sign * angles, g["center"], focal_length) for sign in (1, -1))
    return backward.is_convincing and clearly_less(backward.difference, forward.difference)
