"""A scan, from its file to the slices', in blocks of detector rows."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ppm.cli.reconstruct.display import progress, report
from ppm.cli.reconstruct.keys import Keys
from ppm.cli.reconstruct.outcome import Outcome, conclude, solve
from ppm.errors import InputError
from ppm.io import ScanFile, open_scan
from ppm.io.picture import Picture
from ppm.io.scans.unfinished import UnfinishedVolume
from ppm.io.writing import check_writable, write_pictures
from ppm.pipeline import Reconstructor, Settings
from ppm.pipeline.data_step import batch_values
from ppm.preparation import ScanOptions, ScanPlan, is_one_scan, plan_scan
from ppm.preparation.scan_plan import describe_repairs
from ppm.prox.deep import LearnedMap

MOST_BLOCK_ROWS = {"cpu": 8, "cuda": 64}
_GEOMETRY_KEYS = ("center", "shape", "source_distance", "detector_distance", "detector_spacing", "backend", "circle")


class Scanner:
    """Reconstructs scans of one geometry."""

    # Has other processes solve some blocks of a volume, by `solve_share`.
    spread: Callable[[Path, UnfinishedVolume, list[int], Callable[[float], None]], None] | None = None

    def __init__(self, operator: Mapping[str, Any], keys: Keys, trained: LearnedMap | None) -> None:
        self.operator, self.keys, self.trained = operator, keys, trained
        if operator.get("source_distance", 0) is None:
            raise InputError(
                "operator=fan needs operator.source_distance, from the source to the axis, in pixels of the slice. "
                "Unless they are 0 and 1, also give operator.detector_distance and operator.detector_spacing."
            )
        self.options = keys.scan | {key: operator[key] for key in _GEOMETRY_KEYS if operator.get(key, "auto") != "auto"}
        if operator["_target_"].endswith("FourierParallelBeam"):
            self.options["backend"] = "fourier"
        if trained is not None:  # its network is made for one scale and size
            stored = trained.operator.settings() or {}
            self.options = {"backend": stored.get("backend", "auto")} | self.options
            self.options |= {"scale": stored.get("scale", 1.0), "wide_object": False, "offset_axis": False}
        if keys.solver["sigma"] is not None and self.options["weights"] is None:
            self.options["weights"] = False  # one level of noise was given for all readings
        self.scale = ScanOptions(**self.options).scale

    def is_one_scan(self, folder: Path, helpers: Sequence[Path]) -> bool:
        angles = {key: self.operator.get(key) for key in ("angles", "angle_unit")}
        return is_one_scan(folder, stack=self.keys.stack, apart=helpers, **angles)

    def reconstruct(self, path: Path, output: Path, check_output: Callable[..., None]) -> None:
        scan = self._open(path)
        rows, views, columns = scan.shape
        check_output(*scan.files)
        check_writable(output, rows)
        report({"scan": f"{views} views of {columns} columns, {rows} detector row{'s' * (rows > 1)}"})

        run = [] if self.keys.run is None else [Path(self.keys.run), *Path(self.keys.run).glob("model.*")]
        volume = UnfinishedVolume.of(output, self.keys.decisive | {"input": None}, [*scan.files, *run[-1:]])
        if (record := volume.record()) is None:
            sample = scan.sample()
            plan = plan_scan(sample, **self.options)
            report(plan.assumed)
            y, weights, _ = plan.apply(sample)
            reconstructor = self._reconstructor(plan, sample=y, weights=weights)
            del sample, y, weights
            record = {"plan": asdict(plan), "settings": asdict(reconstructor.settings), "rows": self._block_rows(plan)}
        else:
            plan = ScanPlan(**record["plan"])
            report(plan.assumed)
            reconstructor = self._reconstructor(plan, settings=Settings(**record["settings"]))
        report(reconstructor.assumed, self.keys.run)

        blocks = range(math.ceil(rows / record["rows"]))
        if len(blocks) == 1 and self.spread is None:
            with progress(rows, "slice") as show:
                slices, outcome = _solve(scan, slice(None), plan, reconstructor, lambda share: show(share * rows))
            note = self._conclude([outcome])
            check_output()  # it may have appeared meanwhile
            write_pictures(output, [Picture.from_array(page) for page in slices], note)
            return

        volume.begin(record, 4 * rows * math.prod(side - 2 * plan.room for side in plan.geometry["shape"][1:]))
        missing = [block for block in blocks if not volume.has(block)]
        resumed = f"; going on after {len(blocks) - len(missing)}" * (len(missing) < len(blocks))
        report(
            {"blocks": f"{len(blocks)} of up to {record['rows']} rows, kept in {volume.folder} until the end{resumed}"}
        )
        if scan.stack.packed and len(missing) > 2:
            scan = scan.unpacked(volume.frames)
        with progress(rows, "slice") as show:

            def show_blocks(done: float) -> None:
                show(min(rows, (len(blocks) - len(missing) + done) * record["rows"]))

            if self.spread is None:
                _solve_blocks(scan, missing, volume, reconstructor, show_blocks)
            elif missing:
                self.spread(path, volume, missing, show_blocks)
        note = self._conclude([volume.outcome(block) for block in blocks])
        check_output()
        volume.finish(output, rows, record["rows"], note)

    def solve_share(self, path: Path, folder: Path, blocks: Sequence[int]) -> None:
        """Solve some blocks of a volume that another process has begun."""
        volume = UnfinishedVolume(folder)
        if (record := volume.record()) is None:
            return  # it is finished
        scan = self._open(path)
        scan = scan.unpacked(volume.frames) if volume.frames.exists() else scan
        reconstructor = self._reconstructor(ScanPlan(**record["plan"]), settings=Settings(**record["settings"]))
        missing = [block for block in blocks if not volume.has(block)]
        with progress(max(len(missing), 1), "block") as show:
            _solve_blocks(scan, missing, volume, reconstructor, show)

    def _open(self, path: Path) -> ScanFile:
        keys, operator = self.keys, self.operator
        scan = open_scan(
            path,
            rows=keys.rows,
            stack=keys.stack,
            transpose=keys.transpose,
            angles=operator["angles"],
            angle_unit=operator.get("angle_unit"),
            flat=keys.flat,
            dark=keys.dark,
        )
        if operator.get("detectors") not in (None, scan.shape[2]):
            raise InputError(f"{path} has {scan.shape[2]} columns, but operator.detectors is {operator['detectors']}.")
        return scan

    def _reconstructor(self, plan: ScanPlan, **source: Any) -> Reconstructor:
        options = self.keys.options(self.trained, math.prod(plan.geometry["shape"]))
        options["sigma"] = options["sigma"] and options["sigma"] * self.scale
        return Reconstructor(plan.operator().to(self.keys.device), **source, **options)

    def _block_rows(self, plan: ScanPlan) -> int:
        values = max(math.prod(plan.geometry["shape"]), len(plan.views) * plan.geometry["detectors"])
        device = self.keys.device
        return self.keys.block_rows or max(1, min(batch_values(device) // values, MOST_BLOCK_ROWS[device.type]))

    def _conclude(self, outcomes: list[Outcome]) -> str:
        report(describe_repairs(sum((Counter(outcome["repairs"]) for outcome in outcomes), Counter())))
        return conclude(outcomes, self.keys.solver["iterations"] is not None)


def _solve_blocks(
    scan: ScanFile,
    blocks: Iterable[int],
    volume: UnfinishedVolume,
    reconstructor: Reconstructor,
    show: Callable[[float], None],
) -> None:
    record = volume.record() or {}
    plan, size = ScanPlan(**record["plan"]), record["rows"]
    for done, block in enumerate(blocks):
        rows = slice(block * size, (block + 1) * size)
        volume.save(block, *_solve(scan, rows, plan, reconstructor, lambda share, done=done: show(done + share)))  # type: ignore[misc]


def _solve(
    scan: ScanFile, rows: slice, plan: ScanPlan, reconstructor: Reconstructor, show: Callable[[float], None]
) -> tuple[Any, Outcome]:
    y, weights, repairs = plan.apply(scan.read(rows))
    x, outcome = solve(reconstructor, y, weights, show)
    return plan.visible(reconstructor.operator, x)[:, 0].numpy(), outcome | {"repairs": repairs}
