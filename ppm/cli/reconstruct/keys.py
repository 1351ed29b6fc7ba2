"""The keys of ``ppm reconstruct``, checked before any file is read."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import torch

from ppm.checks import whole_number
from ppm.cli.messages import unknown_key
from ppm.cli.prior_setup import with_denoiser
from ppm.errors import InputError
from ppm.pipeline import Options, default_cache
from ppm.preparation import ScanOptions
from ppm.preparation.pictures import NOISES
from ppm.preparation.scan_plan import CORRECTIONS
from ppm.training.hardware import find_device

SOLVER_KEYS = ("sigma", "gamma", "strength", "nonnegative", "iterations", "steps", "tol", "model", "training_steps")
SCAN_KEYS = ("data", "view_step", "weights", *CORRECTIONS)
# These change where and whether a result is made, and not its pixels.
PLACE_KEYS = ("output", "overwrite", "device", "cache", "launcher", "jobs")
_SMALL_ENOUGH_TO_CERTIFY = 2**16  # values; a certified solution may take longer than the whole reconstruction


@dataclass(frozen=True, kw_only=True)
class Keys:
    """conf/reconstruct.yaml says what each key means.

    Attributes:
        solver, scan: Those for ``ppm.reconstruct``, and those for ``prepare_scan``.
        decisive: All that bear on the pixels, as they were given.
    """

    input: str
    output: str | None
    overwrite: bool
    device: torch.device
    run: str | None
    flat: str | float | None
    dark: str | float | None
    rows: slice
    noise: str
    stack: str | None
    transpose: bool | None
    block_rows: int | None
    jobs: int | None
    solver: dict[str, Any]
    scan: dict[str, Any]
    decisive: dict[str, Any]

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> "Keys":
        own = [field.name for field in fields(cls) if field.name not in ("solver", "scan", "decisive")]
        known = [*own, *SOLVER_KEYS, *SCAN_KEYS, "prior", "cache", "launcher"]
        if unknown := values.keys() - {*known, "operator"}:
            raise InputError(unknown_key(min(unknown), known))
        if not values["input"]:
            raise InputError("Name the file or folder to reconstruct: ppm reconstruct input=photo.jpg operator=deblur")
        for key, value in (("overwrite", values["overwrite"]), ("transpose", values["transpose"] or False)):
            if not isinstance(value, bool):
                raise InputError(f"{key} must be true or false, but it is {value!r}.")
        for key in ("block_rows", "jobs"):
            if values[key] is not None:
                whole_number(key, values[key])
        _require_choice("noise", values["noise"], NOISES)
        _require_choice("stack", values["stack"] or "projections", ("projections", "sinograms"))

        device = _device(values["device"])
        solver: dict[str, Any] = {key: values[key] for key in SOLVER_KEYS} | {"cache": _cache(values["cache"])}
        solver["prior"] = with_denoiser(values["prior"])
        scan = {key: values[key] for key in SCAN_KEYS}
        if scan["weights"] is None and values["noise"] != "auto":
            scan["weights"] = values["noise"] == "poisson"
        Options(**solver), ScanOptions(**scan)
        decisive = {key: value for key, value in values.items() if key not in PLACE_KEYS}
        parsed: dict[str, Any] = {"input": str(values["input"]), "rows": _rows(values["rows"]), "device": device}
        return cls(**{key: values[key] for key in own} | parsed, solver=solver, scan=scan, decisive=decisive)

    def options(self, trained: Any, values: int) -> dict[str, Any]:
        """The keywords of ``ppm.reconstruct`` for images of so many values."""
        asks_for_accuracy = self.solver["steps"] or self.solver["tol"] or trained is not None
        return self.solver | {"map": trained, "certify": bool(asks_for_accuracy or values <= _SMALL_ENOUGH_TO_CERTIFY)}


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


def _device(name: Any) -> torch.device:
    _require_choice("device", name, ("auto", "cpu", "cuda"))
    return find_device(name)
