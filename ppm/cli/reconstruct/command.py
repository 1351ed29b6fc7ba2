"""From the command line to each file's reconstruction."""

import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from ppm.cli.command import Command, sound
from ppm.cli.entry import run_command
from ppm.cli.launcher import Job, Launcher, visible
from ppm.cli.messages import describe, is_bad_input, say
from ppm.cli.overrides import CommandLine, values_of
from ppm.cli.reconstruct.display import Transcript, plain_warnings, tell
from ppm.cli.reconstruct.keys import CHOOSE_AN_OPERATOR, instrument_of
from ppm.cli.reconstruct.paths import check_output, pair_files
from ppm.errors import InputError
from ppm.io.opening import SCAN_FORMATS, format_of_suffix
from ppm.io.scans.unfinished import UnfinishedVolume
from ppm.pipeline.files import Scans
from ppm.pipeline.files.solver import std_path

DEFAULT_JOBS = 16


def main() -> None:
    """Hydra needs each group before its keys, so those that the other arguments imply are chosen here."""
    line = CommandLine.read("reconstruct", sys.argv[1:])
    # Hydra would take `model` for the group that `ppm train` has under that name.
    line.respell({f"{plus}model": "++network" for plus in ("", "+", "++")} | {"prior._target_": "+prior._target_"})
    given = dict(override.lstrip("+").partition("=")[::2] for override in line.overrides)
    if given.get("operator") == "camera":  # as `ppm train` has it, this choice would bring its model along
        line.overrides = [override.replace("operator=camera", "operator=deblur") for override in line.overrides]
        line.overrides += ["operator.light=linear"] * ("operator.light" not in given)
    if "operator" not in given:
        kind = format_of_suffix(given.get("input", "").strip("'\""))
        if "run" not in given and kind in (*SCAN_FORMATS, "MATLAB"):
            line.overrides.append("operator=cone" if kind == "Nikon" else "operator=xct")
        elif any(key.startswith("operator.") for key in given):
            raise InputError(CHOOSE_AN_OPERATOR)
    if "prior" not in given and ("prior.stride" in given or given.get("prior.name") == "bm3d"):
        line.overrides.append("prior=bm3d")
    run_command(Reconstruct(), line)


class Reconstruct(Command):
    """A launcher takes each job of a sweep. Without a sweep, it takes shares of a scan's blocks."""

    def plan(self, cfg: DictConfig, root: Path, swept: list[str]) -> list[Job]:
        (job,) = super().plan(cfg, root, [one.replace("++network=", "model=") for one in swept])
        with job.failing_on_bad_input(), visible(cfg):
            job.config = values_of(cfg, [key for key in cfg if key not in ("hydra", "network")])
        return [job]

    def check(self, jobs: list[Job], launcher: Launcher) -> None:
        if self.is_sweep:
            super().check(jobs, launcher)
        else:
            launcher.check_job_script(Path("/"))  # before any work; the folder is checked once it is known

    def check_before_the_queue(self, job: Job) -> None:
        instrument_of(job.config | {"device": "cpu"})

    def launch(self, jobs: list[Job], launcher: Launcher) -> None:
        if self.is_sweep or not launcher.submits:
            launcher.run(sound(jobs), _reconstruct, self.folder)
        else:
            launcher.run_here(jobs, partial(_reconstruct, launcher=launcher))


@plain_warnings()
def _reconstruct(job: Job, launcher: Launcher | None = None) -> None:
    transcript = Transcript()
    # The GPU is where the shares run, and need not be here.
    instrument = instrument_of(job.config | {"device": "cpu"} if launcher else job.config, transcript)
    keys, source, operator = job.config, Path(str(job.config["input"])), job.config.get("operator") or {}
    if launcher is not None:
        if not isinstance(instrument, Scans):
            raise InputError("launcher= spreads the detector rows of a scan. For pictures, leave it out.")
        instrument.spread = partial(_spread, job, launcher)

    named = (operator.get("kernel"), operator.get("angles"), keys["flat"], keys["dark"])
    helpers = [Path(name) for name in named if isinstance(name, str)]
    many = source.is_dir() and not (isinstance(instrument, Scans) and instrument.is_one_scan(source, helpers))
    outputs = pair_files(source, keys["output"], many=many, scans=isinstance(instrument, Scans), helpers=helpers)
    if keys["samples"]:
        names = Counter(str(file).casefold() for output in outputs.values() for file in (output, std_path(output)))
        if clash := [str(path) for path, output in outputs.items() if names[str(std_path(output)).casefold()] > 1]:
            raise InputError(f"The standard deviation of {clash[0]} would take the name of another result. Rename it.")
    failed = []
    for number, (path, output) in enumerate(outputs.items(), start=1):
        start, page = time.perf_counter(), output.with_name(f"{output.name}.html")
        written = [output] + [std_path(output)] * bool(keys["samples"]) + [page] * keys["report"]

        def check(*inputs: Path, written: list[Path] = written) -> None:
            for file in written:
                check_output(file, [*outputs, *helpers, *inputs], keys["overwrite"])

        try:
            check()
            tell(f"[{number}/{len(outputs)}] {path}" if many else str(path))
            transcript.clear()
            with plain_warnings(transcript.warned):
                instrument.reconstruct(path, output, check)
            if keys["report"]:
                transcript.write_page(page, path, output)
            tell(f"Wrote {' and '.join(map(str, written))} in {time.perf_counter() - start:.0f} s.")
        except Exception as error:
            if not is_bad_input(error):
                raise
            cause = describe(error)
            message = cause if str(path) in cause or str(output) in cause else f"{path}: {cause}"
            if not many:
                raise InputError(message) from error
            say(f"Skipped: {message}")
            failed.append(path.name)
    if failed:
        raise InputError(f"{len(failed)} of {len(outputs)} files were skipped: {', '.join(failed)}")


def _spread(
    job: Job, launcher: Launcher, path: Path, volume: UnfinishedVolume, blocks: list[int], show: Callable[[int], None]
) -> None:
    """Solve ``blocks`` in an array of jobs, each on one device, and wait for them."""
    devices = launcher.nodes * (launcher.gpus or 1)
    count = min(len(blocks), job.config["jobs"] or (devices if devices > 1 else DEFAULT_JOBS))
    launcher.settings |= {"nodes": 1, "tasks_per_node": 1, "gpus_per_node": 1 if launcher.gpus else None}
    shares = [
        Job(f"share {first}", job.folder, job.composed, {"blocks": blocks[first::count]}) for first in range(count)
    ]
    missing = set(blocks)

    def watch() -> None:
        missing.difference_update([block for block in missing if volume.has(block)])
        show(len(blocks) - len(missing))

    launcher.run(shares, partial(_solve_share, job.config, path, volume.folder.absolute()), volume.folder, watch)
    watch()
    if missing:
        failed = [share.reason for share in shares if share.error is not None] or ["They left no error."]
        raise InputError(
            f"The jobs left {len(missing)} of {len(blocks)} blocks unsolved. {failed[0]}\n"
            "The same command goes on from the blocks that are done."
        )


@plain_warnings()
def _solve_share(values: dict[str, Any], path: Path, folder: Path, share: Job) -> None:
    scans = instrument_of(values)
    assert isinstance(scans, Scans)
    scans.solve_share(path, folder, share.config["blocks"])
