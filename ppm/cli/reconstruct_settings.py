"""The keys of ``ppm reconstruct``, checked before any file is read."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import torch

from ppm.checks import positive_number, whole_number
from ppm.cli.messages import unknown_key
from ppm.errors import InputError
from ppm.reconstruction import build_prior


@dataclass(frozen=True, kw_only=True)
class Settings:
    """conf/reconstruct.yaml says what each key means."""

    input: str | None
    output: str | None
    overwrite: bool
    prior: dict[str, Any]
    sigma: float | None
    gamma: float | None
    strength: float
    iterations: int | None
    device: torch.device
    steps: int | None
    tol: float | None
    training_steps: int | None
    cache: str | None
    run: str | None
    data: str
    flat: str | float | None
    dark: str | float | None
    dead_pixels: bool
    rows: slice
    view_step: int
    stack: str | None
    transpose: bool

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> "Settings":
        known = [field.name for field in fields(cls)]
        if unknown := values.keys() - {*known, "operator"}:
            raise InputError(unknown_key(min(unknown), known))
        if not values["input"]:
            raise InputError("Name the file or folder to reconstruct: ppm reconstruct input=photo.jpg operator=deblur")
        for key in ("sigma", "gamma", "tol"):
            if values[key] is not None:
                positive_number(key, values[key])
        for key, minimum in (("iterations", 1), ("steps", 1), ("training_steps", 0)):
            if values[key] is not None:
                whole_number(key, values[key], minimum)
        positive_number("strength", values["strength"])
        whole_number("view_step", values["view_step"])
        if values["steps"] is not None and values["tol"] is not None:
            raise InputError("Give steps or tol, not both.")
        for key in ("overwrite", "dead_pixels", "transpose"):
            if not isinstance(values[key], bool):
                raise InputError(f"{key} must be true or false, but it is {values[key]!r}.")
        require_choice("data", values["data"], ("auto", "counts", "integrals"))
        require_choice("stack", values["stack"] or "projections", ("projections", "sinograms"))
        build_prior(values["prior"], 1.0)
        parsed: dict[str, Any] = {"rows": _rows(values["rows"]), "device": _device(values["device"])}
        return cls(**{key: values[key] for key in known} | parsed)


def require_choice(key: str, value: Any, choices: tuple[str, ...]) -> None:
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
    require_choice("device", name, ("auto", "cpu", "cuda"))
    if name == "cuda" and not torch.cuda.is_available():
        raise InputError("device is cuda, but torch finds no GPU. Use device=cpu.")
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")
