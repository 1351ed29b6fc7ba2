"""``ppm reconstruct``: from a measured file, or a folder of them, to pictures or slices."""

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from omegaconf import DictConfig

import ppm
from ppm.cli.messages import say
from ppm.cli.reconstruct_paths import check_output, pair_files
from ppm.cli.reconstruct_pictures import Camera
from ppm.cli.reconstruct_problem import tell
from ppm.cli.reconstruct_scans import Scanner
from ppm.cli.reconstruct_settings import Settings
from ppm.cli.reconstruct_solver import solve
from ppm.cli.run_folder import Run, as_values
from ppm.errors import InputError
from ppm.io.opening import format_of_suffix
from ppm.io.writing import write_pictures
from ppm.operators import LinearOperator
from ppm.prox import DeepPPM

CAMERAS = ("ppm.operators.Blur", "ppm.operators.SuperResolution")
SCANNERS = ("ppm.operators.ParallelBeam", "ppm.operators.FanBeam")
CHOOSE_AN_OPERATOR = (
    "Say how the input was measured: operator=deblur for a blurred picture, operator=sr for a small one, "
    "operator=xct for a parallel-beam scan or operator=fan for a fan-beam one."
)


def main() -> None:
    """Hydra needs the operator before its keys, so a Data Exchange file's is chosen here."""
    given = dict(argument.lstrip("+").split("=", 1) for argument in sys.argv[1:] if "=" in argument)
    if "operator" not in given:
        if "run" not in given and format_of_suffix(given.get("input", "").strip("'\"")) == "HDF5":
            sys.argv.append("operator=xct")
        elif any(key.startswith("operator.") for key in given):
            raise InputError(CHOOSE_AN_OPERATOR)
    _reconstruct()


@hydra.main(config_path="pkg://ppm.conf", config_name="reconstruct", version_base="1.3")
def _reconstruct(cfg: DictConfig) -> None:
    values = as_values(cfg)
    with _plain_warnings():
        reconstruct(Settings.checked(values), values.get("operator"))


def reconstruct(settings: Settings, operator: dict[str, Any] | None) -> None:
    source = Path(str(settings.input))
    if not source.exists():
        raise InputError(f"{source} does not exist. Check the path.")
    trained = None if settings.run is None else _trained_map(Path(settings.run))
    own_operator = None if operator or trained is None else trained.operator
    operator = operator or _operator_of(trained)
    reader = _reader(operator, settings, own_operator)

    named = (operator.get("kernel"), operator.get("angles"), settings.flat, settings.dark)
    helpers = [Path(name) for name in named if isinstance(name, str)]
    outputs = pair_files(source, settings.output, scans=isinstance(reader, Scanner), helpers=helpers)
    failed = []
    for number, (path, output) in enumerate(outputs.items(), start=1):
        start = time.perf_counter()
        try:
            check_output(output, [*outputs, *helpers], settings.overwrite)
            tell(f"[{number}/{len(outputs)}] {path}" if source.is_dir() else str(path))
            pictures = [page for problem in reader.problems(path, output) for page in solve(problem, settings, trained)]
            check_output(output, [*outputs, *helpers], settings.overwrite)  # it may have appeared meanwhile
            write_pictures(output, pictures)
            tell(f"Wrote {output} in {time.perf_counter() - start:.0f} s.")
        except (ValueError, OSError, MemoryError) as error:
            cause = str(error) or "There is not enough memory."
            message = cause if str(path) in cause or str(output) in cause else f"{path}: {cause}"
            if not source.is_dir():
                raise InputError(message) from error
            say(f"Skipped: {message}")
            failed.append(path.name)
    if failed:
        raise InputError(f"{len(failed)} of {len(outputs)} files were skipped: {', '.join(failed)}")


def _trained_map(run: Path) -> DeepPPM:
    return ppm.load(run) if run.is_file() else Run.open(run).load_map()


def _operator_of(trained: DeepPPM | None) -> dict[str, Any]:
    """The config of the operator that a map was trained for."""
    if trained is None:
        raise InputError(CHOOSE_AN_OPERATOR)
    A = trained.operator
    stored = (A.settings() or {}) | {"_target_": f"ppm.operators.{type(A).__name__}"}
    if A.measures_projections:
        return stored | {"shape": list(A.input_shape), "angle_unit": "radians"}
    return stored | {"shape": None, "boundary": "valid"}


def _reader(operator: dict[str, Any], settings: Settings, trained: LinearOperator | None) -> Camera | Scanner:
    if operator.get("_target_") in CAMERAS:
        return Camera(operator, trained)
    if operator.get("_target_") in SCANNERS:
        return Scanner(operator, settings)
    raise InputError(
        "operator must be deblur, sr, xct or fan. For an operator of your own, call ppm.fit and "
        "ppm.reconstruction.mace from Python."
    )


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each warning as a sentence, without the line of our source that raised it."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        yield
