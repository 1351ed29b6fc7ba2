"""The results of one evaluation, as they are stored in results.json and results.csv."""

import csv
import dataclasses
import io
import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ppm.atomic import write_text
from ppm.errors import InputError
from ppm.evaluation.identity import Identity

FORMAT_VERSION = 3
# Version 1 took LoDoPaB's padding for slices, and any evenly spaced choice ended on this one.
_PADDING = "ground_truth_test_027.hdf5[127]"
# Version 2 told of a refined map only in a note.
_REFINED = "This σ/γ is not one that the map was trained for"
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


@dataclass(frozen=True)
class Row:
    """One method's figures, each a mean over the images. Errors are fractions; None was not measured.

    ``mace_s`` is a whole MACE run on one image, and ``mace_data_ms`` the part of it spent in the data agent. The
    method ``start`` is the image that MACE starts from.
    """

    operator: str
    method: str
    res_nrmse: float | None = None
    prox_ms: float | None = None
    mace_nrmse_ref: float | None = None
    mace_nrmse_gt: float | None = None
    mace_s: float | None = None
    mace_data_ms: float | None = None
    mace_psnr: float | None = None
    mace_ssim: float | None = None


@dataclass(frozen=True)
class Results:
    """The rows, and what they were measured on.

    Attributes:
        settings: The protocol's other numbers.
        notes: What a reader must know of the test set.
        refined: Whether σ/γ is outside the map's range, so that ``ppm`` is an iteration and not one network call.
        config: The resolved config of the training, with the ``eval`` and ``prior`` of this evaluation.
        identity: The weights, the images, the operator and the prior. Results before version 3 have None.
        provenance: The versions, device, command and commit of this evaluation.
    """

    rows: list[Row]
    operator: str
    sigma: float
    gamma: float
    network: str
    reference: str
    test_set: str
    images: list[str]
    mace_images: int
    prior: str | None
    hardware: str
    settings: dict[str, float]
    notes: list[str] = dataclasses.field(default_factory=list)
    refined: bool = False
    config: dict[str, Any] = dataclasses.field(default_factory=dict)
    identity: Identity | None = None
    provenance: dict[str, Any] = dataclasses.field(default_factory=dict)

    def row(self, method: str) -> Row | None:
        return next((row for row in self.rows if row.method == method), None)

    def save(self, folder: Path) -> None:
        write_csv(folder / "results.csv", [dataclasses.asdict(row) | {"refined": self.refined} for row in self.rows])
        write_json(folder / "results.json", dataclasses.asdict(self))

    @classmethod
    def load(cls, folder: Path) -> "Results":
        path = folder / "results.json"
        try:
            stored = json.loads(path.read_text(encoding="utf-8-sig"))
            if stored["format_version"] <= FORMAT_VERSION:
                rows = [Row(**_fields(Row, row)) for row in stored["rows"]]
                if stored["format_version"] == 1 and _PADDING in stored["images"]:
                    stored["notes"] = [f"These means include {_PADDING}, which is blank padding. Evaluate again."]
                if stored["format_version"] == 2:
                    stored["refined"] = any(note.startswith(_REFINED) for note in stored.get("notes", []))
                if stored.get("identity") is not None:
                    stored["identity"] = Identity(**_fields(Identity, stored["identity"]))
                return cls(**_fields(cls, stored | {"rows": rows}))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path} is damaged or not ours. Make it again with `ppm evaluate run={folder}`."
            ) from error
        raise InputError(f"{path} was written by a newer deep-ppm. Upgrade this one to read it.")


def measured(value: float | None, scale: float = 1) -> float | None:
    """``value`` as JSON can hold it."""
    return scale * float(value) if value is not None and math.isfinite(value) else None


def storable(config: Mapping[str, Any]) -> dict[str, Any]:
    """``config`` as JSON can hold it: infinity and any object become text."""
    return json.loads(json.dumps(dict(config), default=repr), parse_constant=str)


def printable(text: str) -> str:
    """``text`` with control characters and undecodable bytes, which a file's name may hold, spelt out."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def write_json(path: Path, contents: Mapping[str, Any]) -> None:
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, **contents}, indent=2, allow_nan=False) + "\n")


def write_csv(path: Path, records: Iterable[Mapping[str, Any]]) -> None:
    rows = [{key: _inert(value) for key, value in record.items()} for record in records]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


def _inert(value: Any) -> Any:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe marks it as text."""
    if not isinstance(value, str):
        return value
    return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)


def _fields(kind: type, stored: Mapping[str, Any]) -> dict[str, Any]:
    """The stored values that ``kind`` has fields for, each checked against its field's type."""
    values = {}
    for field in dataclasses.fields(kind):
        if field.name in stored:
            value = values[field.name] = stored[field.name]
            expected: Any = getattr(field.type, "__origin__", field.type)
            if not isinstance(value, expected) and not (type(value) is int and isinstance(0.0, expected)):
                raise TypeError(f"{field.name} is {value!r}")
    return values
