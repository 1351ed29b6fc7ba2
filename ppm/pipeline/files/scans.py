"""A scan, from its file to the slices', in blocks of detector rows."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from ppm.errors import InputError
from ppm.io import ScanFile, open_scan
from ppm.io.picture import Picture
from ppm.io.scans.unfinished import UnfinishedVolume
from ppm.io.writing import check_writable, write_pictures
from ppm.pipeline.data_step import batch_values
from ppm.pipeline.files import exhibits
from ppm.pipeline.files.solver import Outcome, Solver, solve, std_note, std_path
from ppm.pipeline.iteration import Report
from ppm.pipeline.reconstructor import Reconstructor
from ppm.pipeline.settings import Settings
from ppm.preparation import ScanOptions, ScanPlan, is_one_scan, plan_scan
from ppm.preparation.header import pixel_size
from ppm.preparation.noise import with_model_error
from ppm.preparation.scan_plan import describe_repairs

MOST_BLOCK_ROWS = {"cpu": 8, "cuda": 64}

Exhibitor = Callable[[exhibits.Exhibit], None]
Solved = tuple[Any, Outcome, Any]
"""Slices, their outcome, and their standard deviations or None."""


class Blocks(Protocol):
    """How a scan's result of ``shape`` is solved, ``block_rows`` slices at a time."""

    plan: ScanPlan
    shape: tuple[int, ...]
    block_rows: int
    pixel_size: float | None
    assumed: dict[str, str]

    def record(self) -> dict[str, Any]:
        """JSON values from which another process goes on."""

    def solve(self, scan: ScanFile, rows: slice, show: Report, exhibit: Exhibitor | None = None) -> Solved: ...


@dataclass(kw_only=True)
class Scans:
    """Reconstructs scans of one geometry.

    Attributes:
        reading, preparing: The keywords of ``open_scan``, and those of ``plan_scan``.
        detectors: How many columns a scan must have, if that is known.
        is_fan: Whether the user has said so. The distances may be left to the file.
        decisive, decisive_files: What bears on the pixels beside the scan. A volume goes on only with the same.
        spread: Has other processes solve some blocks of a volume, by ``solve_share``.
    """

    solver: Solver
    reading: dict[str, Any]
    preparing: dict[str, Any]
    detectors: int | None
    is_fan: bool = False
    block_rows: int | None
    decisive: dict[str, Any]
    decisive_files: list[Path]
    spread: Callable[[Path, UnfinishedVolume, list[int], Callable[[float], None]], None] | None = None

    def __post_init__(self) -> None:
        options = self.solver.options
        if options["map"] is not None:  # its network is made for one scale and size
            stored = options["map"].operator.settings() or {}
            self.preparing = {"backend": stored.get("backend", "auto")} | self.preparing
            self.preparing |= {"scale": stored.get("scale", 1.0), "wide_object": False, "offset_axis": False}
        if options["sigma"] is not None and self.preparing["weights"] is None:
            self.preparing = self.preparing | {"weights": False}  # one level of noise was given for all readings
        self.scale = ScanOptions(**self.preparing).scale

    def is_one_scan(self, folder: Path, helpers: Sequence[Path]) -> bool:
        return is_one_scan(
            folder, apart=helpers, **{key: self.reading[key] for key in ("stack", "angles", "angle_unit")}
        )

    def reconstruct(self, path: Path, output: Path, check_output: Callable[..., None]) -> None:
        scan, report, progress = self._open(path), self.solver.report, self.solver.progress
        rows, views, columns = scan.shape
        check_output(*scan.files)
        check_writable(output, rows)
        report({"scan": f"{views} views of {columns} columns, {rows} detector row{'s' * (rows > 1)}"})

        volume = UnfinishedVolume.of(output, self.decisive, [*scan.files, *self.decisive_files])
        if (record := volume.record()) is None:
            work = self._begin(scan)
        else:
            volume.warn_if_upgraded()
            work = self._resume(scan, record)
            report(work.plan.assumed)
        report(work.assumed)

        count, size, together = work.shape[0], work.pixel_size, work.block_rows
        check_writable(output, count)
        blocks = range(math.ceil(count / together))
        if len(blocks) == 1 and self.spread is None:
            with progress(count, "slice") as show:
                slices, outcome, stds = work.solve(
                    scan, slice(None), lambda share: show(share * count), self.solver.exhibit
                )
            note = self._conclude([outcome])
            check_output()  # it may have appeared meanwhile
            if stds is not None:
                write_pictures(std_path(output), [Picture.of_slice(page, size) for page in stds], std_note(note))
            write_pictures(output, [Picture.of_slice(page, size) for page in slices], note)
            return

        volume.begin(work.record(), (8 if self.solver.sampling else 4) * math.prod(work.shape))
        missing = [block for block in blocks if not volume.has(block)]
        resumed = f"; going on after {len(blocks) - len(missing)}" * (len(missing) < len(blocks))
        report({"blocks": f"{len(blocks)} of up to {together} rows, kept in {volume.folder} until the end{resumed}"})
        if scan.stack.packed and len(missing) > 2:
            scan = scan.unpacked(volume.frames)
        with progress(count, "slice") as show:

            def show_blocks(done: float) -> None:
                show(min(count, (len(blocks) - len(missing) + done) * together))

            if self.spread is None:
                _solve_blocks(scan, missing, volume, work, show_blocks)
            elif missing:
                self.spread(path, volume, missing, show_blocks)
        note = self._conclude([volume.outcome(block) for block in blocks])
        if self.solver.exhibit is not None:  # a block keeps only what is visible of its slices
            work.solve(scan, slice(count // 2, count // 2 + 1), lambda _: None, self.solver.exhibit)
        check_output()
        if self.solver.sampling:
            volume.join("stds", std_path(output), count, together, std_note(note), size)
        volume.finish(output, count, together, note, size)

    def solve_share(self, path: Path, folder: Path, blocks: Sequence[int]) -> None:
        """Solve some blocks of a volume that another process has begun."""
        volume = UnfinishedVolume(folder)
        if (record := volume.record()) is None:
            return  # it is finished
        scan = self._open(path)
        scan = scan.unpacked(volume.frames) if volume.frames.exists() else scan
        missing = [block for block in blocks if not volume.has(block)]
        with self.solver.progress(max(len(missing), 1), "block") as show:
            _solve_blocks(scan, missing, volume, self._resume(scan, record), show)

    def _begin(self, scan: ScanFile) -> Blocks:
        sample = scan.sample()
        plan = plan_scan(sample, **self.preparing)
        self.solver.report(plan.assumed)
        y, weights, _ = plan.apply(sample)
        least_noise, edges = with_model_error(y, weights, plan.geometry["angles"])
        self.solver.report({} if self.solver.options["sigma"] else edges)
        reconstructor = self._reconstructor(plan, sample=y, weights=weights, least_noise=least_noise, images=len(scan))
        return Rows(scan, plan, reconstructor, self._block_rows(plan), least_noise)

    def _resume(self, scan: ScanFile, record: dict[str, Any]) -> Blocks:
        return Rows(scan, ScanPlan(**record["plan"]), self._as_recorded(record), record["rows"])

    def _open(self, path: Path) -> ScanFile:
        scan = open_scan(path, **self.reading)
        if self.detectors not in (None, scan.shape[2]):
            raise InputError(f"{path} has {scan.shape[2]} columns, but operator.detectors is {self.detectors}.")
        if self.is_fan and self.preparing.get("source_distance") is None and not scan.origin.fan:
            raise InputError(
                "operator=fan needs operator.source_distance, from the source to the axis, in pixels of the slice. "
                "Unless they are 0 and 1, also give operator.detector_distance and operator.detector_spacing."
            )
        return scan

    def _reconstructor(self, plan: ScanPlan, **source: Any) -> Reconstructor:
        sigma = self.solver.options["sigma"]
        return self.solver.reconstructor(plan.operator(), sigma=sigma and sigma * self.scale, **source)

    def _as_recorded(self, record: dict[str, Any]) -> Reconstructor:
        plan, settings = ScanPlan(**record["plan"]), Settings(**record["settings"])
        return self._reconstructor(plan, settings=settings, least_noise=record.get("least_noise"))

    def _block_rows(self, plan: ScanPlan) -> int:
        values = max(math.prod(plan.geometry["shape"]), len(plan.views) * plan.geometry["detectors"])
        device = self.solver.device
        return self.block_rows or max(1, min(batch_values(device) // values, MOST_BLOCK_ROWS[device.type]))

    def _conclude(self, outcomes: list[Outcome]) -> str:
        self.solver.report(describe_repairs(sum((Counter(outcome["repairs"]) for outcome in outcomes), Counter())))
        return self.solver.conclude(outcomes)


def _solve_blocks(
    scan: ScanFile, blocks: Iterable[int], volume: UnfinishedVolume, work: Blocks, show: Callable[[float], None]
) -> None:
    for done, block in enumerate(blocks):
        rows = slice(block * work.block_rows, (block + 1) * work.block_rows)
        volume.save(block, *work.solve(scan, rows, lambda share, done=done: show(done + share)))  # type: ignore[misc]


class Rows:
    """The `Blocks` of a scan in which each detector row gives one slice, by one operator."""

    def __init__(
        self,
        scan: ScanFile,
        plan: ScanPlan,
        reconstructor: Reconstructor,
        block_rows: int,
        least_noise: float | None = None,
    ) -> None:
        self.plan, self.reconstructor, self.block_rows, self.least_noise = plan, reconstructor, block_rows, least_noise
        self.shape = (len(scan), *(side - 2 * plan.room for side in plan.geometry["shape"][1:]))
        self.pixel_size, self.assumed = pixel_size(scan.origin, plan.geometry), reconstructor.assumed

    def record(self) -> dict[str, Any]:
        choices = {"plan": asdict(self.plan), "settings": asdict(self.reconstructor.settings)}
        return choices | {"rows": self.block_rows, "least_noise": self.least_noise}

    def solve(self, scan: ScanFile, rows: slice, show: Report, exhibit: Exhibitor | None = None) -> Solved:
        plan, reconstructor = self.plan, self.reconstructor
        block = scan.read(rows)
        y, weights, repairs = plan.apply(block)
        x, std, outcome = solve(reconstructor, y, weights, show)
        A, visible = reconstructor.operator, partial(plan.visible, reconstructor.operator)
        if exhibit is not None:
            for change in plan.changes(block):
                exhibit(exhibits.correction("sinogram", *change))
            exhibit(exhibits.axis(A, y, plan.geometry["center"], visible))
            for found in exhibits.solution(reconstructor, y, weights, x, visible):
                exhibit(found)
            if std is not None:
                exhibit(exhibits.error_bars(visible(x), visible(std)))
        stds = None if std is None else visible(std)[:, 0].numpy()
        return visible(x)[:, 0].numpy(), outcome | {"repairs": repairs}, stds
