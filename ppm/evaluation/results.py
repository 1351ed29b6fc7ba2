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
    """One method's figures, each a mean over the images. Errors are fractions, and None was not measured.

    P is the method's map and F the reference, in float64. Both are called at the operator's first guess v. Where v
    already fits y, as in inpainting, ``res_nrmse`` would be 0 / 0, so noise of size γ is first added to v.

    MACE runs on several images and methods together. Their data steps are timed one by one, and each is charged an
    equal share of the prior's time. So ``mace_s`` falls with the number of cores.

    Attributes:
        operator: The operator's name.
        method: One of the methods that `Protocol` lists, or ``start`` for the image that MACE starts from.
        res_nrmse: ‖P(v; y) − F(v; y)‖ / ‖F(v; y) − v‖, for one call.
        prox_ms: That call's time: for each image, the median of up to nine calls, after a warm-up.
        mace_nrmse_ref: ‖x_P − x_F‖ / ‖x_F‖, where x_P is MACE's result with P.
        mace_nrmse_gt: ‖x_P − x‖ / ‖x‖, on the part of the true image x that y shows.
        mace_s: The time of one MACE run on one image.
        mace_data_ms: The part of that time spent in data steps.
        mace_psnr: Of x_P against x, in dB. The peak is 1, unless x reaches beyond [0, 1].
        mace_ssim: Of the same pair, with a Gaussian window of 11 pixels, averaged over channels and slices.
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
    """The rows of one evaluation, and what they were measured on. These are the fields of ``results.json``.

    Attributes:
        rows: A `Row` for each method.
        operator: The operator's name.
        sigma: The map's σ.
        gamma: The map's γ.
        network: The network's name.
        reference: The method that the others are measured against.
        test_set: What the images are.
        images: Their names.
        mace_images: How many of the first went through MACE.
        prior: MACE's denoiser, or None without MACE.
        hardware: The machine. It names both if the evaluation was interrupted and went on elsewhere.
        settings: The other numbers of the `Protocol`.
        notes: What a reader must know of the test set, such as its blank images.
        refined: Whether σ/γ is outside the map's range, so that ``ppm`` is an iteration and not one network call.
        config: The resolved config of the training, with the ``eval`` and ``prior`` of this evaluation.
        identity: The SHA-256 of the weights and of the images, and what the operator and the prior make of a test
            input. Results before version 3 have None.
        provenance: The versions of deep-ppm, torch, Lightning and ASTRA, the device, the command, and the Git commit
            of the folder that it was typed in. For a queued job, that is the commit at its submission. ``clean`` is
            false if a tracked file was changed or a Python file was untracked. ``run.json`` has the same for each
            start of a training.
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
        """The row of ``method``, such as ``"ppm"``, or None if it was not measured."""
        return next((row for row in self.rows if row.method == method), None)

    def save(self, folder: Path) -> None:
        """Write ``results.json`` and ``results.csv`` into ``folder``."""
        write_csv(folder / "results.csv", [dataclasses.asdict(row) | {"refined": self.refined} for row in self.rows])
        write_json(folder / "results.json", dataclasses.asdict(self))

    @classmethod
    def load(cls, folder: Path) -> "Results":
        """Read the ``results.json`` in ``folder``.

        Raises:
            InputError: If it is damaged, or from a newer version.
            OSError: If it cannot be opened.
        """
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
