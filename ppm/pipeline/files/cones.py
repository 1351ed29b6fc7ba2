"""A cone-beam scan, from its file to the volume's, in overlapping slabs where it does not fit in memory."""

import math
import os
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ppm.errors import InputError
from ppm.io import ScanFile, open_scan
from ppm.io.limits import MAX_VALUES
from ppm.io.scans.binning import binned
from ppm.operators import Operator
from ppm.pipeline.files import exhibits
from ppm.pipeline.files.scans import Exhibitor, Scans, Solved
from ppm.pipeline.files.solver import Solver, solve
from ppm.pipeline.iteration import Report
from ppm.pipeline.reconstructor import Reconstructor
from ppm.pipeline.settings import Settings
from ppm.preparation import ScanPlan
from ppm.preparation.cones import ConeOptions, ConePlan, Slab, plan_cone

# Peak memory, as benchmarks/cone.py measures it, rounded up.
BYTES_PER_VOXEL, BYTES_PER_READING = 130, 40
_MEMORY_SHARE, _MEMORY_OF_A_JOB, _THINNEST_SLAB = 0.7, 40e9, 8


@dataclass(kw_only=True)
class ConeScans(Scans):
    """Reconstructs cone-beam scans of one geometry. ``rows`` and ``block_rows`` count slices of the result."""

    cone: ConeOptions

    def _open(self, path: Path) -> ScanFile:
        scan = open_scan(path, **{key: value for key, value in self.reading.items() if key != "rows"})
        rows, _, columns = scan.shape
        if self.detectors not in (None, columns, [rows, columns]):
            raise InputError(
                f"{path} has {rows} rows of {columns} columns, but operator.detectors is {self.detectors}."
            )
        return binned(scan, self.cone.bin)

    def _begin(self, scan: ScanFile) -> "Slabs":
        plan, cone = plan_cone(scan, self.cone, **self.preparing)
        self.solver.report(plan.assumed)
        slices = range(cone.sides[0])[self.reading["rows"]]
        if not slices or slices.step != 1:
            raise InputError(f"For a cone, rows must be neighbouring slices, from 0 to {cone.sides[0] - 1}.")
        slabs = Slabs(self.solver, plan, cone, slices, self.block_rows or self._thickness(cone, slices))
        slabs.choose_settings(scan)
        return slabs

    def _resume(self, scan: ScanFile, record: dict[str, Any]) -> "Slabs":
        plan, cone, slices = ScanPlan(**record["plan"]), ConePlan(**record["cone"]), range(*record["slices"])
        return Slabs(self.solver, plan, cone, slices, record["rows"], Settings(**record["settings"]))

    def _thickness(self, cone: ConePlan, slices: range) -> int:
        """That of the fewest slabs that each fit in memory."""
        memory = _MEMORY_SHARE * (_MEMORY_OF_A_JOB if self.spread else _memory_of(self.solver.device))
        g = cone.geometry

        def need(slab: Slab) -> float:
            readings = len(g["angles"]) * len(slab.rows) * g["detectors"][1]
            size = BYTES_PER_VOXEL * len(slab.solved) * math.prod(g["shape"][2:]) + BYTES_PER_READING * readings
            return size if readings <= MAX_VALUES else max(size, 1.01 * memory)

        for count in range(1, max(1, len(slices) // _THINNEST_SLAB) + 1):
            thickness = math.ceil(len(slices) / count)
            most = max(need(cone.slab(slices[first : first + thickness])) for first in range(0, len(slices), thickness))
            if most <= memory:
                return thickness
        raise InputError(
            f"Even a slab of {thickness} slices needs {most / 1e9:.0f} GB, since its rays cross many more, and there "
            f"are {memory / 1e9:.0f} GB to spare. Set bin={2 * self.cone.bin} or view_step=2, or choose rows."
        )


@dataclass
class Slabs:
    """The `Blocks` of a cone. Each has its own operator, and all have the same settings."""

    solver: Solver
    plan: ScanPlan
    cone: ConePlan
    slices: range
    block_rows: int
    settings: Settings | None = None

    def __post_init__(self) -> None:
        self.shape: tuple[int, ...] = (len(self.slices), *self.cone.sides[1:])
        self.pixel_size = self.cone.voxel
        self.assumed: dict[str, str] = {}
        self._ready: dict[Slab, tuple[Reconstructor, Any]] = {}

    def choose_settings(self, scan: ScanFile) -> None:
        """From the middle slab, which is kept if it is the only one."""
        first = len(self.slices) // 2 // self.block_rows * self.block_rows
        slab = self._slab(slice(first, first + self.block_rows))
        reconstructor, data = self._prepare(scan, slab)
        self.settings, self.assumed = reconstructor.settings, reconstructor.assumed
        if slab.kept == self.slices:
            self._ready[slab] = (reconstructor, data)

    def record(self) -> dict[str, Any]:
        assert self.settings is not None
        plans = {"plan": asdict(self.plan), "cone": asdict(self.cone), "settings": asdict(self.settings)}
        return plans | {"rows": self.block_rows, "slices": [self.slices.start, self.slices.stop]}

    def solve(self, scan: ScanFile, rows: slice, show: Report, exhibit: Exhibitor | None = None) -> Solved:
        slab = self._slab(rows)
        reconstructor, (y, weights, repairs) = self._ready.pop(slab, None) or self._prepare(scan, slab)
        x, std, outcome = solve(reconstructor, y, weights, show)
        visible = partial(self.cone.visible, slab)
        if exhibit is not None:
            exhibit(exhibits.axis(reconstructor.operator, y, self.cone.geometry["center"], visible))
            exhibit(exhibits.three_cuts(visible(x)))
            for found in exhibits.solution(reconstructor, y, weights, x, visible):
                exhibit(found)
        stds = None if std is None else visible(std)[0, 0].numpy()
        return visible(x)[0, 0].numpy(), outcome | {"repairs": repairs}, stds

    def _slab(self, rows: slice) -> Slab:
        if self.solver.options["map"] is None:
            return self.cone.slab(self.slices[rows])
        # A trained map is for one volume under the whole detector.
        return Slab(self.slices[rows], range(self.cone.geometry["detectors"][0]), range(self.cone.sides[0]))

    def _prepare(self, scan: ScanFile, slab: Slab) -> tuple[Reconstructor, Any]:
        y, weights, repairs = self.plan.apply(scan.read(slice(slab.rows.start, slab.rows.stop)))
        y, weights = (None if part is None else part.movedim(0, 2)[None].contiguous() for part in (y, weights))  # type: ignore[assignment]
        options = self.solver.options
        source: dict[str, Any] = {"settings": self.settings} if self.settings else {"sample": y}
        # An untrained map is set up more quickly than it is read.
        source |= {"cache": options["cache"] if options["training_steps"] else None, "weights": weights}
        sigma = options["sigma"] and options["sigma"] * self.cone.geometry["scale"]
        return self.solver.reconstructor(self._operator(slab), sigma=sigma, **source), (y, weights, repairs)

    def _operator(self, slab: Slab) -> Operator:
        if (trained := self.solver.options["map"]) is None:
            return self.cone.operator(slab)
        stored = trained.operator.settings() or {}
        same = {key: stored[key] for key in ("shape", "circle", "elevation") if key in stored}
        return type(trained.operator)(**self.cone.geometry | same)


def _memory_of(device: torch.device) -> float:
    """Under Slurm or in a container, a process may have less than the machine has."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 16e9]
    if (megabytes := os.environ.get("SLURM_MEM_PER_NODE", "")).isdigit() and int(megabytes):
        limits.append(int(megabytes) * 2**20)
    if (group := Path("/sys/fs/cgroup/memory.max")).is_file() and (size := group.read_text().strip()).isdigit():
        limits.append(int(size))
    return min(limits)
