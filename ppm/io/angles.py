"""Projection angles: from a file, a list or a range, and in whichever unit."""

import math
import os
import re
import warnings
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from ppm.checks import whole_number
from ppm.errors import InputError
from ppm.io.limits import MAX_VIEWS
from ppm.io.matlab import read_arrays
from ppm.io.opening import FileError, FilePath, decoding, format_of_contents, npy_shape, opened, require_finite
from ppm.io.tables import read_list

UNIT_WORDS = {
    "degrees": r"°|(?<![a-z])(deg(ree|ré)?s?|grad(os|i)?)(?![a-z])",
    "radians": r"(?<![a-z])rad(ian)?s?(?![a-z])",
}
ANGLE_HEADING = re.compile(r"angle|theta|θ|phi|omega|winkel|ngulo|tilt|" + "|".join(UNIT_WORDS.values()), re.IGNORECASE)
# A little over a turn, so that radians which include 2π or overshoot it are still radians.
ONE_TURN = 2.1 * math.pi
_GOLDEN_STEPS = (math.pi * (math.sqrt(5) - 1) / 2, math.pi * (3 - math.sqrt(5)), math.pi * (3 - math.sqrt(5)) / 2)
_NUMBER = r"([+-]?\d+(?:\.\d+)?)"
_RANGE = re.compile(rf"{_NUMBER}(:|\.\.){_NUMBER}(?::{_NUMBER})?")


class WrittenAngles(NamedTuple):
    """Angles as a file has them, with any words that may name their unit, and the place that they are from."""

    values: np.ndarray
    words: str
    source: str

    @property
    def is_named(self) -> bool:
        return ANGLE_HEADING.search(self.words) is not None


def read_angles(path: FilePath, unit: str | None = None) -> Float[Tensor, " views"]:
    """Read projection angles from a text, .npy or MATLAB file, and return them in radians, as float64.

    A table has its angles in the column headed ``angle`` or ``theta``, or beside one that numbers the views. A file
    names its unit as ``deg``, ``°`` or ``rad``. Steps of the golden angle in radians are recognised, whatever their
    span. A stated unit that goes against the angles' span gets a warning.

    Text, for kernels too, may have:

    - UTF-8, UTF-16 with or without a byte-order mark, UTF-32 with one, or a legacy code page, and any line ending.
    - Commas, semicolons, tabs, spaces or ``|`` between its numbers.
    - Decimal points or commas, quotes, exponents with ``E`` or ``D``, and fractions such as ``1/16``.
    - Code, as in ``k = [1 2; 3 4] / 10;``, ``array([0., 45.])`` or ``c(0, 45)``.
    - Titles, headings, comments (``#``, ``%``, ``//``), columns of words, and the labels of pandas and R, all skipped.
    - A count first, if it equals the number of the others and breaks their order, or a size such as ``3 3``.

    No number is dropped unless the layout proves it to be a label, a count or a comment. So the lines ``0,0``, ``1,2``,
    ``2,4`` are refused, since they may be numbered angles or decimals. So is a ``0`` above ``45.0`` and ``90.0``, which
    may be an angle or pandas' heading.

    Args:
        path: One angle to a line, all on one line, or a table with a column of angles.
        unit: "degrees" or "radians". By default it is the unit that the file names; failing that, degrees if the
            angles span more than 2π, and radians if not.
    """
    values, words, name = written_angles(path)
    return to_radians(values, unit or unit_named_in(words), name)


def written_angles(path: FilePath) -> WrittenAngles:
    with opened(path) as (file, name):
        values, words = _angles(file, name)
    return WrittenAngles(values, "degrees" if name.lower().endswith((".tlt", ".rawtlt")) else words, name)


def angles_among(arrays: list[tuple[str, np.ndarray]]) -> list[WrittenAngles]:
    """The variables that are lists and named like angles, or failing that all that are lists."""
    lists = [
        WrittenAngles(array.ravel(), re.sub(r"(?<=[a-z])(?=[A-Z])", " ", key), f"the variable {key}")
        for key, array in arrays
        if np.squeeze(array).ndim == 1
    ]
    return [angles for angles in lists if angles.is_named] or lists


def unit_named_in(words: str) -> str | None:
    named = [unit for unit, pattern in UNIT_WORDS.items() if re.search(pattern, words, re.IGNORECASE)]
    return named[0] if len(named) == 1 else None


def to_radians(values: np.ndarray, unit: str | None, name: str) -> Float[Tensor, " views"]:
    """``values`` in radians. It warns if ``unit`` is unlikely for them."""
    _check_unit(unit)
    require_finite(name, values)
    values = values.astype(np.float64)
    is_golden = len(values) > 2 and any(np.allclose(np.abs(np.diff(values)), step, rtol=1e-3) for step in _GOLDEN_STEPS)
    likely = "degrees" if np.ptp(values) > ONE_TURN and not is_golden else "radians"
    if unit not in (None, likely) and np.ptp(values) > 0:
        warnings.warn(
            f"The angles of {name} run from {values.min():.4g} to {values.max():.4g}. They are taken as {unit}, but "
            f"look like {likely}. If they are, set the unit: operator.angle_unit={likely} in a command.",
            stacklevel=3,
        )
    return torch.from_numpy(np.deg2rad(values) if (unit or likely) == "degrees" else values)


class GivenAngles:
    """The angles as far as they are given: a count, a range, a list or a file. A range is spread over the views."""

    def __init__(self, value: Any, unit: str | None) -> None:
        _check_unit(unit)
        self.source = str(value) if isinstance(value, str | int | os.PathLike) else "a list"
        self.file: Path | None = None
        self.count: int | None = None
        self.listed: Tensor | None = None
        self.ends: tuple[float, float] | None = None
        self.includes_end = self.unit_is_guessed = False
        self._called = f"operator.angles, {self.source},"

        if isinstance(value, np.ndarray | Tensor):
            value = value.tolist()
        if isinstance(value, str) and (match := _RANGE.fullmatch(value)) and not os.path.lexists(value):
            self._take_range(float(match[1]), float(match[3]), match[2] == "..", match[4], unit)
        elif isinstance(value, str | os.PathLike):
            self.file = Path(value)
            self._take_list(written_angles(value), unit, self.source)
        elif isinstance(value, list | tuple) and value and all(_is_number(angle) for angle in value):
            self._take_list(WrittenAngles(np.array(value), "", self.source), unit, "operator.angles")
        elif isinstance(value, int):
            self.count = whole_number("operator.angles", value)
        elif value is not None:
            raise InputError(f"operator.angles must be a count, a range as 0:180, a list or a file, not {value!r}.")

    @classmethod
    def from_file(cls, written: WrittenAngles, unit: str | None, name: str) -> "GivenAngles":
        """The angles that the scan ``name`` brings along."""
        given = cls(None, unit)
        given.source = given._called = written.source
        given._take_list(written, unit, name)
        return given

    @property
    def is_complete(self) -> bool:
        return self.listed is not None or self.ends is not None

    @property
    def number(self) -> int | None:
        return self.count if self.listed is None else len(self.listed)

    def of(self, name: str, views: int, columns: int) -> Tensor | None:
        """The angles of a scan's views in radians, or None if at most their number was given."""
        if self.listed is not None and (trimmed := _without_fields(self.listed, views)) is not None:
            return trimmed
        if (given := self.number) is not None and given != views:
            if self.count is None:
                problem, advice = f"{self._called} gives {given} angles", "Set operator.angles to one for each view"
            else:
                problem, advice = f"operator.angles is {given}", f"Set operator.angles={views}"
                advice += f", or 0:{given} for a range in degrees" * (given in (180, 360))
            turn = "or transpose=true if views are columns" if given != columns else "or rather transpose=true"
            raise InputError(f"{name} has {views} rows of {columns} columns but {problem}. {advice}, {turn}.")
        if self.listed is not None or self.ends is None:
            return self.listed
        return torch.linspace(*self.ends, views + (not self.includes_end), dtype=torch.float64)[:views]

    def _take_list(self, written: WrittenAngles, unit: str | None, name: str) -> None:
        unit = unit or unit_named_in(written.words)
        self.listed = to_radians(written.values, unit, name)
        self.unit_is_guessed = unit is None and not np.array_equal(self.listed.numpy(), written.values)

    def _take_range(self, start: float, stop: float, includes_end: bool, step: str | None, unit: str | None) -> None:
        if start == stop:
            raise InputError(f"operator.angles={self.source} is an empty range.")
        first, last = to_radians(np.array([start, stop]), unit, "operator.angles").tolist()
        self.ends, self.includes_end = (first, last), includes_end
        if step is not None:
            intervals = (stop - start) / (float(step) or math.inf)
            if not 2 <= intervals <= MAX_VIEWS:
                raise InputError(
                    f"The third number of operator.angles={self.source} is the step, and gives {intervals:.3g} views. "
                    "Leave it out to spread the scan's views over the range."
                )
            count = math.floor(intervals + 1e-6) + 1 if includes_end else math.ceil(intervals - 1e-6)
            self.listed = first + torch.arange(count, dtype=torch.float64) * (last - first) / intervals


def _without_fields(angles: Tensor, views: int) -> Tensor | None:
    """A log of every frame repeats the end angles while the fields are taken. None unless just those are too many."""
    if len(angles) <= views:
        return None
    steps = angles.diff().abs()
    moving = (steps > 0.01 * steps.max()).nonzero().flatten().tolist()
    return angles[moving[0] : moving[-1] + 2] if moving and moving[-1] + 2 - moving[0] == views else None


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def _check_unit(unit: str | None) -> None:
    if unit not in (None, *UNIT_WORDS):
        raise InputError(f"The unit of angles, angle_unit, must be 'degrees' or 'radians', but it is {unit!r}.")


def _angles(file: IO[bytes], name: str) -> tuple[np.ndarray, str]:
    """The angles as written, and any words that may name their unit."""
    kind = format_of_contents(file)
    if kind == "NumPy":
        with decoding(name, kind):
            _check_list(name, npy_shape(file, name))
            return np.lib.format.read_array(file, allow_pickle=False).ravel(), ""
    if kind == "MATLAB":
        with decoding(name, kind):
            lists = angles_among(read_arrays(file, name))
        if len(lists) != 1:
            raise FileError(f"{name} holds {len(lists)} lists of numbers. Save the angles as the variable 'angles'.")
        values, words, _ = lists[0]
    elif kind is not None:
        raise FileError(f"{name} holds {kind}, but angles are read from text, .npy or .mat.")
    else:
        with decoding(name, "text"):
            values, heading, words = read_list(file, name, ANGLE_HEADING)
        words = heading if unit_named_in(heading) else words
    _check_list(name, values.shape)
    return values, words


def _check_list(name: str, shape: tuple[int, ...]) -> None:
    if sum(side > 1 for side in shape) > 1 or 0 in shape:
        raise FileError(f"{name} has shape {shape}, but must be a list of angles.")
    if math.prod(shape) > MAX_VIEWS:
        raise FileError(f"{name} holds {math.prod(shape):,} angles, above the limit of {MAX_VIEWS:,} views.")
