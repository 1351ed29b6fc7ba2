"""What a user may say about a scan, and what is then done to each of its detector rows."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ppm import operators
from ppm.batched import Images, Measurements
from ppm.checks import positive_number, whole_number
from ppm.errors import InputError
from ppm.io.scans import Scan
from ppm.preparation import sinograms as raw
from ppm.preparation.air import edges
from ppm.preparation.field_of_view import complete_turn
from ppm.preparation.levels import quantile
from ppm.preparation.photons import Photons, count_photons
from ppm.preparation.problem import Change
from ppm.preparation.stripes import dead_columns, find_stripes

CORRECTIONS = ("dead_pixels", "zingers", "rings", "air", "wide_object", "offset_axis")


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """The keywords of `prepare_scan`. Each correction is made only where the data show its defect.

    Attributes:
        data: "counts", "transmission" or "integrals". By default the data decide.
        view_step: Use every n-th view.
        center: The detector column of the rotation axis. By default it is found.
        shape: The side of a slice, or its height and width. By default it is what the detector sees.
        source_distance: For a fan beam, with ``detector_distance`` and ``detector_spacing``, as in `FanBeam`.
        backend: "fourier", or one of `ParallelBeam`. By default it is "fourier" for a parallel beam.
        circle: Whether that operator confines the slice to the circle that every view sees, which makes it faster. By
            default it does if the object lies within.
        scale: A factor on both A and y, for a map that was trained with one.
        weights: Whether counts are weighted by their photons. By default they are, if that varies much.
        dead_pixels: Fill in stuck or stray columns.
        zingers: Fill in stray hits.
        rings: Subtract stripes.
        air: Subtract the level of the air, where the flat field or a changing beam leaves one.
        wide_object: Solve for what lies around the slice too.
        offset_axis: Reconstruct all that a full turn has seen, where the axis is near the detector's end.
        direction: "given", or "reversed" to negate the angles. "auto" refuses a fan that turns the other way.
    """

    data: str = "auto"
    view_step: int = 1
    center: float | None = None
    shape: int | Sequence[int] | None = None
    source_distance: float | None = None
    detector_distance: float = 0.0
    detector_spacing: float = 1.0
    backend: str = "auto"
    circle: bool | None = None
    scale: float = 1.0
    weights: bool | None = None
    dead_pixels: bool = True
    zingers: bool = True
    rings: bool = True
    air: bool = True
    wide_object: bool = True
    offset_axis: bool = True
    direction: str = "auto"

    def __post_init__(self) -> None:
        if self.data not in ("auto", "counts", "transmission", "integrals"):
            raise InputError(f"data must be auto, counts, transmission or integrals, but it is {self.data!r}.")
        if self.direction not in ("auto", "given", "reversed"):
            raise InputError(f"direction must be auto, given or reversed, but it is {self.direction!r}.")
        whole_number("view_step", self.view_step)
        if isinstance(self.center, bool) or not isinstance(self.center, int | float | None):
            raise InputError(f"operator.center must be a detector column, but it is {self.center!r}.")
        for key in (*CORRECTIONS, *(key for key in ("weights", "circle") if getattr(self, key) is not None)):
            if not isinstance(getattr(self, key), bool):
                raise InputError(f"{key} must be true or false, but it is {getattr(self, key)!r}.")
        for key, value in self.fan().items():
            if key != "detector_distance" or value != 0:
                positive_number(f"operator.{key}", value)
        if self.backend == "fourier" and self.fan():
            raise InputError("The fourier backend is for a parallel beam. Leave operator.backend out.")
        positive_number("scale", self.scale)
        self.sides()

    def fan(self) -> dict[str, float]:
        """The arguments of a fan beam, or nothing for a parallel one."""
        keys = ("source_distance", "detector_distance", "detector_spacing")
        return {} if self.source_distance is None else {key: getattr(self, key) for key in keys}

    def sides(self) -> list[int] | None:
        if self.shape is None:
            return None
        sides = list(self.shape) if isinstance(self.shape, list | tuple) else [self.shape, self.shape]
        if len(sides) < 2 or sides[:-2] not in ([], [1]):
            raise InputError(f"operator.shape must be a slice's side, or [height,width], but it is {self.shape!r}.")
        return [whole_number("Each side of operator.shape", side) for side in sides[-2:]]


class Corrected(NamedTuple):
    """Some detector rows, ready for the plan's operator, with the count of each kind of repair."""

    y: Measurements
    weights: Tensor | None
    repairs: Counter[str]


@dataclass(frozen=True, kw_only=True)
class ScanPlan:
    """All that was decided for a scan, as JSON values. A row's result depends on the plan and on that row alone.

    Attributes:
        beam: What counts are divided by: "flat", the detector's "ends", the "brightest" reading or "one". It is None
            for line integrals.
        views: Those that are used, in the order of their angles.
        center: The axis's column in the scan as it was read.
        air: The level to subtract.
        drift: What to subtract from each view beside that, if the beam changed.
        weight_unit: The counts that get a weight of 1, or None for no weights.
        completes_turn: Whether each view is widened by the opposite one.
        kind, geometry: The operator's class and arguments.
        room: The pixels on each side of the slice that are solved for and not shown.
    """

    beam: str | None
    views: list[int]
    center: float | None = None
    dead_pixels: bool = False
    zingers: bool = False
    rings: bool = False
    air: float = 0.0
    drift: list[float] | None = None
    weight_unit: float | None = None
    completes_turn: bool = False
    kind: str = "ParallelBeam"
    geometry: dict[str, Any] = field(default_factory=dict)
    room: int = 0
    assumed: dict[str, str] = field(default_factory=dict)

    def operator(self) -> operators.LinearOperator:
        """A, such that x is attenuation per pixel."""
        return operators.LinearOperator.kinds[self.kind](**self.geometry)

    def visible(self, A: operators.Operator, x: Images) -> Images:
        """The slices in x, without the room around them or what A does not see."""
        x = x if (seen := A.support(x)) is None else x * seen
        return x[..., self.room : x.shape[-2] - self.room, self.room : x.shape[-1] - self.room]

    def apply(self, scan: Scan) -> Corrected:
        """The line integrals of these rows, with every correction that the plan holds."""
        return self._correct(scan, lambda key, sinograms: None)

    def changes(self, scan: Scan) -> list[Change]:
        """The line integrals of these rows before and after each correction that alters them, in order."""
        stages: dict[str, Tensor] = {}
        self._correct(scan, stages.__setitem__)
        steps = (Change(key, stages[last], stages[key]) for last, key in pairwise(stages))
        return [step for step in steps if not torch.equal(step.before, step.after)]

    def without_air(self, integrals: Tensor) -> Tensor:
        """Line integrals of shape (…, view, column), less ``air`` and ``drift``."""
        return integrals - self.air - integrals.new_tensor(self.drift or [0])[:, None]

    def _correct(self, scan: Scan, show: Callable[[str, Tensor], None]) -> Corrected:
        sinograms, faults, photons = self._line_integrals(scan)
        show("read", sinograms)
        repairs, dead = Counter[str](), faults.all(dim=1, keepdim=True)
        if self.dead_pixels:
            stray = dead_columns(sinograms, self.center)
            sinograms, dead = raw.fill_in(sinograms, stray), dead | stray
            show("dead_pixels", sinograms)
        repairs.update(dead_pixels=int(dead.sum()), faults=int((faults & ~dead).sum()))
        repairs["starved"] = 0 if photons is None else int((photons.starved & ~dead).sum())
        if self.zingers:
            hits = raw.find_zingers(sinograms, None if photons is None else photons.weights)
            sinograms, faults = raw.fill_in(sinograms, hits), faults | hits
            repairs["zingers"] = int(hits.sum())
            show("zingers", sinograms)
        sinograms = self.without_air(sinograms)
        show("air", sinograms)
        if self.rings and self.center is not None:
            stripes = find_stripes(sinograms, self.center)
            sinograms, repairs["rings"] = sinograms - stripes, int(stripes.any(dim=-1).sum())
            show("rings", sinograms)
        weights = None
        if photons is not None and self.weight_unit is not None:
            weights = photons.weights.masked_fill(faults | dead, 0) / self.weight_unit
        if self.completes_turn and self.center is not None:
            angles = torch.tensor(self.geometry["angles"], dtype=torch.float64)
            sinograms, _ = complete_turn(sinograms, angles, self.center)
            weights = None if weights is None else complete_turn(weights, angles, self.center, order=1)[0]
        return Corrected(
            sinograms[:, None] * self.geometry.get("scale", 1.0), None if weights is None else weights[:, None], repairs
        )

    def _line_integrals(self, scan: Scan) -> tuple[raw.Sinograms, raw.Faults, Photons | None]:
        values = scan.sinograms[:, self.views]
        if self.beam is None:
            return values, torch.zeros_like(values, dtype=torch.bool), None
        dark = torch.zeros(()) if scan.dark is None else scan.dark
        if self.beam == "flat" and scan.flat is not None:
            flat = scan.flat[:, self.views] if scan.flat.ndim == 3 and scan.flat.shape[1] > 1 else scan.flat
        elif self.beam == "brightest":
            flat = torch.tensor([quantile(row, 0.999) for row in values])[:, None, None]
        else:
            flat = edges(values).median(1).values.amax(-1)[:, None, None] if self.beam == "ends" else torch.ones(())
        photons = count_photons(values - dark)
        sinograms, faults = raw.line_integrals(photons.counts, flat - dark)
        return raw.fill_in(sinograms, faults), faults, photons


def describe_repairs(repairs: Mapping[str, int]) -> dict[str, str]:
    """The counts of `Corrected` as sentences, each with the key that switches it off."""
    keys = ("dead_pixels", "faults", "starved", "zingers", "rings")
    dead, faults, starved, zingers, rings = (repairs.get(key, 0) for key in keys)
    sentences = {
        "repaired": (dead + faults, f"{dead} dead pixels and {faults} other readings outside the range of the fields"),
        "starved": (
            starved,
            f"{starved} readings are at the dark level, so what they cross is denser than it comes out",
        ),
        "zingers": (zingers, f"{zingers} stray hits filled in (zingers=false keeps them)"),
        "rings": (rings, f"stripes subtracted in {rings} detector row{'s' * (rings > 1)} (rings=false keeps them)"),
    }
    return {topic: sentence for topic, (count, sentence) in sentences.items() if count}
