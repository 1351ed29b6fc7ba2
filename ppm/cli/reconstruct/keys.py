"""The keys of ``ppm reconstruct``, checked before the input is read, and made into what reconstructs it."""

import math
import re
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import ppm
from ppm.checks import positive_number, whole_number
from ppm.cli.messages import require_known_keys
from ppm.cli.prior_setup import with_denoiser
from ppm.cli.reconstruct.display import Transcript, progress
from ppm.cli.run_folder import Run
from ppm.errors import InputError
from ppm.io import read_kernel
from ppm.io.limits import check_kernel_size
from ppm.operators import gaussian_kernel
from ppm.pipeline import Options, default_cache
from ppm.pipeline.files import ConeScans, Pictures, Scans, Solver
from ppm.preparation import ScanOptions
from ppm.preparation.cones import ConeOptions
from ppm.preparation.pictures import NOISES
from ppm.preparation.scan_plan import CORRECTIONS
from ppm.prox.deep import LearnedMap
from ppm.training.hardware import find_device

CAMERAS = ("ppm.operators.Blur", "ppm.operators.Camera", "ppm.operators.SuperResolution")
SCANNERS = ("ppm.operators.ParallelBeam", "ppm.operators.FourierParallelBeam", "ppm.operators.FanBeam")
CHOOSE_AN_OPERATOR = (
    "Say how the input was measured: operator=deblur for a blurred picture, operator=sr for a small one, "
    "operator=xct for a parallel-beam scan, operator=fan for a fan-beam one or operator=cone for a cone-beam one."
)
SOLVER_KEYS = ("sigma", "gamma", "strength", "nonnegative", "iterations", "steps", "tol", "model", "training_steps")
SCAN_KEYS = ("data", "direction", "view_step", "weights", *CORRECTIONS)
READING_KEYS = ("rows", "stack", "transpose", "flat", "dark")
GEOMETRY_KEYS = ("center", "shape", "source_distance", "detector_distance", "detector_spacing", "backend", "circle")
_CAMERA_KEYS = ("_target_", "kernel", "kernel_index", "kernel_as_is", "light", "shape", "boundary", "factor")
_ANY_SCANNER_KEYS = ("_target_", "angles", "angle_unit", "detectors", "normalize")
# These change where and whether a result is made, and not its pixels.
PLACE_KEYS = ("output", "overwrite", "report", "device", "cache", "launcher", "jobs")
_SAMPLING_KEYS = ("samples", "seed")
# A volume that was begun before these keys existed must still be found, so at their defaults they do not name it.
_LATER_KEYS = {"sky": True, "direction": "auto", "bin": 1}
_KEYS = (
    "input",
    "run",
    "prior",
    "noise",
    "sky",
    "bin",
    "block_rows",
    *SOLVER_KEYS,
    *_SAMPLING_KEYS,
    *SCAN_KEYS,
    *READING_KEYS,
    *PLACE_KEYS,
)


def instrument_of(keys: dict[str, Any], transcript: Transcript | None = None) -> Pictures | Scans:
    """conf/reconstruct.yaml says what each of the ``keys`` means. What is done goes into ``transcript``."""
    _check(keys)
    device = find_device(keys["device"])
    options = {key: keys[key] for key in SOLVER_KEYS}
    options |= {"cache": _cache(keys["cache"]), "prior": with_denoiser(keys["prior"])}
    Options(**options)
    if not (source := Path(str(keys["input"]))).exists():
        raise InputError(f"{source} does not exist. Check the path.")
    trained = None
    if (run := keys["run"]) is not None:
        trained = ppm.load(run) if Path(run).is_file() else Run.open(run).load_map()
    transcript = transcript or Transcript()
    exhibit = transcript.exhibits.append if keys["report"] else None
    sampling = keys["samples"] and {"count": keys["samples"], "seed": keys["seed"]}
    solver = Solver(
        options | {"map": trained}, device, partial(transcript.report, run=run), progress, exhibit, sampling
    )
    operator = keys.get("operator") or _operator_of(trained)
    if operator.get("_target_") == "ppm.operators.ConeBeam":
        return _cones(keys, operator, solver)
    if keys["bin"] != 1:
        raise InputError("bin is for operator=cone. For a quick look at another scan, set rows or view_step.")
    if operator.get("_target_") in CAMERAS:
        return _pictures(keys, operator, solver)
    if operator.get("_target_") in SCANNERS:
        return _scans(keys, operator, solver)
    raise InputError(
        "operator must be deblur, camera, sr, xct, fan or cone. For your own, call ppm.reconstruct from Python."
    )


def _check(keys: dict[str, Any]) -> None:
    require_known_keys("", keys, [*_KEYS, "operator"])
    if not keys["input"]:
        raise InputError("Name the file or folder to reconstruct: ppm reconstruct input=photo.jpg operator=deblur")
    for key in ("overwrite", "report", "sky", "transpose"):
        if not isinstance(keys[key], bool) and (key, keys[key]) != ("transpose", None):
            raise InputError(f"{key} must be true or false, but it is {keys[key]!r}.")
    for key, minimum in (("block_rows", 1), ("jobs", 1), ("samples", 2)):
        if keys[key] is not None:
            whole_number(key, keys[key], minimum)
    whole_number("seed", keys["seed"], minimum=0)
    _require_choice("noise", keys["noise"], NOISES)
    _require_choice("stack", keys["stack"] or "projections", ("projections", "sinograms"))
    _require_choice("device", keys["device"], ("auto", "cpu", "cuda"))
    _rows(keys["rows"])
    ScanOptions(**{key: keys[key] for key in SCAN_KEYS})


def _pictures(keys: dict[str, Any], operator: dict[str, Any], solver: Solver) -> Pictures:
    require_known_keys("operator.", keys.get("operator") or (), _CAMERA_KEYS)
    factor = whole_number("operator.factor", operator.get("factor", 1))
    if operator["shape"] is not None:
        raise InputError("operator.shape follows from the picture. Leave it out.")
    kernel, kernel_source = _kernel(operator, factor)
    return Pictures(
        solver=solver,
        kernel=kernel,
        kernel_source=kernel_source,
        kernel_as_is=bool(operator.get("kernel_as_is")) or isinstance(operator["kernel"], Mapping),
        factor=factor,
        boundary=operator["boundary"],
        light=operator.get("light", "encoded"),
        noise=keys["noise"],
        sky=keys["sky"],
        dark=_dark_level(keys["dark"]) if kernel.ndim == 3 else 0.0,
        run=None if keys.get("operator") else keys["run"],
    )


def _dark_level(dark: Any) -> float:
    if dark is not None and (type(dark) not in (int, float) or not math.isfinite(dark)):
        raise InputError(f"For a stack, dark is the camera's level without light, as a number, but it is {dark!r}.")
    return dark or 0.0


def _cones(keys: dict[str, Any], operator: dict[str, Any], solver: Solver) -> Scans:
    geometry = [field.name for field in fields(ConeOptions) if field.name != "bin"]
    require_known_keys("operator.", keys.get("operator") or (), (*_ANY_SCANNER_KEYS, *geometry))
    given = {key: operator[key] for key in geometry if operator.get(key) is not None}
    if isinstance(spacing := given.get("detector_spacing"), list) and len(set(spacing)) == 1:
        given["detector_spacing"] = spacing[0]
    cone = ConeOptions(bin=keys["bin"], **given)
    return ConeScans(cone=cone, **_of_any_scan(keys, operator, solver, {}))


def _scans(keys: dict[str, Any], operator: dict[str, Any], solver: Solver) -> Scans:
    require_known_keys("operator.", keys.get("operator") or (), (*_ANY_SCANNER_KEYS, *GEOMETRY_KEYS))
    geometry = {key: operator[key] for key in GEOMETRY_KEYS if operator.get(key, "auto") != "auto"}
    if operator["_target_"].endswith("FourierParallelBeam"):
        geometry["backend"] = "fourier"
    return Scans(is_fan="source_distance" in operator, **_of_any_scan(keys, operator, solver, geometry))


def _of_any_scan(
    keys: dict[str, Any], operator: dict[str, Any], solver: Solver, geometry: dict[str, Any]
) -> dict[str, Any]:
    reading = {key: keys[key] for key in READING_KEYS} | {key: operator.get(key) for key in ("angles", "angle_unit")}
    preparing = {key: keys[key] for key in SCAN_KEYS} | geometry
    if keys["weights"] is None and keys["noise"] != "auto":
        preparing["weights"] = keys["noise"] == "poisson"
    idle = [*PLACE_KEYS, *(key for key, default in _LATER_KEYS.items() if keys[key] == default)]
    idle += () if solver.sampling else _SAMPLING_KEYS
    return {
        "solver": solver,
        "reading": reading | {"rows": _rows(keys["rows"])},
        "preparing": preparing,
        "detectors": operator.get("detectors"),
        "block_rows": keys["block_rows"],
        "decisive": {key: value for key, value in keys.items() if key not in idle} | {"input": None},
        "decisive_files": [] if keys["run"] is None else [Path(keys["run"]), *Path(keys["run"]).glob("model.*")][-1:],
    }


def _operator_of(trained: LearnedMap | None) -> dict[str, Any]:
    """The config of the operator that a map was trained for."""
    if trained is None:
        raise InputError(CHOOSE_AN_OPERATOR)
    A = trained.operator
    stored = (A.settings() or {}) | {"_target_": f"ppm.operators.{type(A).__name__}"}
    if A.measures_projections:
        return stored | {"shape": list(A.input_shape), "angle_unit": "radians"}
    light = "encoded" if A.is_linear else "linear"
    return stored | {"shape": None, "boundary": "valid", "kernel_as_is": True, "light": light}


def _kernel(operator: Mapping[str, Any], factor: int) -> tuple[Tensor, str]:
    """The kernel, and where it came from."""
    kernel, index = operator["kernel"], operator.get("kernel_index")
    if isinstance(kernel, str):
        if index is not None:
            whole_number("operator.kernel_index", index, minimum=0)
        return read_kernel(kernel, index), f"{'' if index is None else f'number {index} '}from {kernel}"
    if index is not None:
        raise InputError("operator.kernel_index applies only where operator.kernel names a file.")
    if isinstance(kernel, Mapping):
        require_known_keys("operator.kernel.", kernel, ("_target_", "size", "std"))
        std = positive_number("operator.kernel.std", factor / 2 if kernel.get("std") is None else kernel["std"])
        size = 2 * math.ceil(3 * std) + 1 if kernel.get("size") is None else kernel["size"]
        check_kernel_size("The Gaussian", whole_number("operator.kernel.size", size), size)
        advice = "set operator.kernel.std, or operator.kernel=FILE for a measured one"
        return gaussian_kernel(size, std), f"a Gaussian of std {std:g} ({advice})"
    try:
        values = torch.tensor(kernel, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        values = torch.empty(0)
    if values.ndim not in (2, 3) or not 0 < values.sum() < math.inf:
        raise InputError("operator.kernel must be a file, or rows of numbers with a sum above zero, as [[1,2],[2,1]].")
    return values / values.sum(), "as given"


def _cache(setting: Any) -> Path | None:
    if setting == "auto":
        return default_cache()
    return Path(str(setting)) if setting and setting != "false" else None


def _require_choice(key: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{key} must be {', '.join(choices[:-1])} or {choices[-1]}, but it is {value!r}.")


def _rows(value: Any) -> slice:
    if value is None:
        return slice(None)
    if re.fullmatch(r"[0-9]+", str(value)):
        return slice(int(value), int(value) + 1)
    if match := re.fullmatch(r"([0-9]*):([0-9]*)(?::([1-9][0-9]*))?", str(value)):
        return slice(*(int(number) if number else None for number in match.groups()))
    raise InputError(f"rows must be one row, as 5, or a range, as 0:16 or 0:2048:100, but it is {value!r}.")
