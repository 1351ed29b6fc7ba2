"""From the command line to each file's reconstruction."""

import sys
import time
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

import ppm
from ppm.cli.entry import command
from ppm.cli.messages import describe, is_bad_input, say
from ppm.cli.overrides import as_values
from ppm.cli.reconstruct.display import plain_warnings, tell
from ppm.cli.reconstruct.keys import Keys
from ppm.cli.reconstruct.launching import Launcher, chosen_launcher
from ppm.cli.reconstruct.paths import check_output, pair_files
from ppm.cli.reconstruct.pictures import Pictures
from ppm.cli.reconstruct.scans import Scanner
from ppm.errors import InputError
from ppm.io.opening import SCAN_FORMATS, format_of_suffix
from ppm.operators import NonlinearOperator
from ppm.prox.deep import LearnedMap

CAMERAS = ("ppm.operators.Blur", "ppm.operators.Camera", "ppm.operators.SuperResolution")
SCANNERS = ("ppm.operators.ParallelBeam", "ppm.operators.FourierParallelBeam", "ppm.operators.FanBeam")
CHOOSE_AN_OPERATOR = (
    "Say how the input was measured: operator=deblur for a blurred picture, operator=sr for a small one, "
    "operator=xct for a parallel-beam scan or operator=fan for a fan-beam one."
)


def main() -> None:
    """Hydra needs each group before its keys, so those that the other arguments imply are chosen here."""
    sys.argv[1:] = [f"+{argument}" if argument.startswith("prior._target_=") else argument for argument in sys.argv[1:]]
    given = dict(argument.lstrip("+").split("=", 1) for argument in sys.argv[1:] if "=" in argument)
    if given.get("operator") == "camera":  # as `ppm train` has it, this choice would bring its model along
        sys.argv[1:] = [argument.replace("operator=camera", "operator=deblur") for argument in sys.argv[1:]]
        sys.argv += ["operator.light=linear"] * ("operator.light" not in given)
    if "operator" not in given:
        if "run" not in given and format_of_suffix(given.get("input", "").strip("'\"")) in (*SCAN_FORMATS, "MATLAB"):
            sys.argv.append("operator=xct")
        elif any(key.startswith("operator.") for key in given):
            raise InputError(CHOOSE_AN_OPERATOR)
    if "prior" not in given and ("prior.stride" in given or given.get("prior.name") == "bm3d"):
        sys.argv.append("prior=bm3d")
    _reconstruct()


@command("reconstruct")
def _reconstruct(cfg: DictConfig) -> None:
    with plain_warnings():
        reconstruct(as_values(cfg), chosen_launcher())


def reconstruct(values: dict[str, Any], launcher: Launcher | None = None) -> None:
    # The GPU is where the jobs run, and need not be here.
    keys = Keys.checked(values | {"device": "cpu"} if launcher else values)
    source = Path(keys.input)
    if not source.exists():
        raise InputError(f"{source} does not exist. Check the path.")
    instrument = instrument_of(values, keys)
    if isinstance(instrument, Scanner):
        instrument.launcher = launcher and launcher.for_task(_solve_share, values)
    elif launcher:
        raise InputError("launcher= spreads the detector rows of a scan. For pictures, leave it out.")

    named = (instrument.operator.get("kernel"), instrument.operator.get("angles"), keys.flat, keys.dark)
    helpers = [Path(name) for name in named if isinstance(name, str)]
    many = source.is_dir() and not (isinstance(instrument, Scanner) and instrument.is_one_scan(source, helpers))
    outputs = pair_files(source, keys.output, many=many, scans=isinstance(instrument, Scanner), helpers=helpers)
    failed = []
    for number, (path, output) in enumerate(outputs.items(), start=1):
        start = time.perf_counter()

        def check(*inputs: Path, output: Path = output) -> None:
            check_output(output, [*outputs, *helpers, *inputs], keys.overwrite)

        try:
            check()
            tell(f"[{number}/{len(outputs)}] {path}" if many else str(path))
            instrument.reconstruct(path, output, check)
            tell(f"Wrote {output} in {time.perf_counter() - start:.0f} s.")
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


def instrument_of(values: dict[str, Any], keys: Keys) -> Pictures | Scanner:
    trained = None if keys.run is None else _trained_map(Path(keys.run))
    operator = values.get("operator") or _operator_of(trained)
    if operator.get("_target_") in CAMERAS:
        return Pictures(operator, keys, trained, is_of_run=not values.get("operator"))
    if operator.get("_target_") in SCANNERS:
        return Scanner(operator, keys, trained)
    raise InputError(
        "operator must be deblur, camera, sr, xct or fan. For one of your own, call ppm.reconstruct from Python."
    )


def _solve_share(values: dict[str, Any], path: Path, folder: Path, blocks: list[int]) -> None:
    """What one job of an array does."""
    scanner = instrument_of(values, Keys.checked(values))
    assert isinstance(scanner, Scanner)
    with plain_warnings():
        scanner.solve_share(path, folder, blocks)


def _trained_map(run: Path) -> LearnedMap:
    if run.is_file():
        return ppm.load(run)
    from ppm.cli.run_folder import Run

    return Run.open(run).load_map()


def _operator_of(trained: LearnedMap | None) -> dict[str, Any]:
    """The config of the operator that a map was trained for."""
    if trained is None:
        raise InputError(CHOOSE_AN_OPERATOR)
    A = trained.operator
    stored = (A.settings() or {}) | {"_target_": f"ppm.operators.{type(A).__name__}"}
    if A.measures_projections:
        return stored | {"shape": list(A.input_shape), "angle_unit": "radians"}
    light = "linear" if isinstance(A, NonlinearOperator) else "encoded"
    return stored | {"shape": None, "boundary": "valid", "kernel_as_is": True, "light": light}
