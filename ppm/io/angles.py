"""Projection angles: from a file, and in whichever unit."""

import math
import re
import warnings
from typing import IO

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from ppm.errors import InputError
from ppm.io.limits import MAX_VIEWS
from ppm.io.matlab import read_matrices
from ppm.io.opening import FileError, FilePath, decoding, format_of_contents, npy_shape, opened, require_finite
from ppm.io.tables import Table, read_table

UNIT_WORDS = {
    "degrees": r"°|(?<![a-z])(deg(ree|ré)?s?|grad(os|i)?)(?![a-z])",
    "radians": r"(?<![a-z])rad(ian)?s?(?![a-z])",
}
ANGLE_HEADING = r"angle|theta|θ|phi|omega|winkel|ngulo|tilt|" + "|".join(UNIT_WORDS.values())
# A little over a turn, so that radians which include 2π or overshoot it are still radians.
ONE_TURN = 2.1 * math.pi


def read_angles(path: FilePath, unit: str | None = None) -> Float[Tensor, " views"]:
    """Read projection angles from a text, .npy or MATLAB file, and return them in radians, as float64.

    Args:
        path: One angle to a line, all on one line, or a table with a column of angles.
        unit: "degrees" or "radians". By default it is the unit that the file names; failing that, degrees if the
            angles span more than 2π, and radians if not.
    """
    with opened(path) as (file, name):
        values, words = _angles(file, name)
    return to_radians(values, unit or unit_named_in(words), name)


def unit_named_in(words: str) -> str | None:
    named = [unit for unit, pattern in UNIT_WORDS.items() if re.search(pattern, words, re.IGNORECASE)]
    return named[0] if len(named) == 1 else None


def to_radians(values: np.ndarray, unit: str | None, name: str) -> Float[Tensor, " views"]:
    """``values`` in radians. It warns if ``unit`` is unlikely for them."""
    if unit not in (None, *UNIT_WORDS):
        raise InputError(f"The unit of angles must be 'degrees' or 'radians', but it is {unit!r}.")
    require_finite(name, values)
    values = values.astype(np.float64)
    likely = "degrees" if np.ptp(values) > ONE_TURN else "radians"
    if unit not in (None, likely) and np.ptp(values) > 0:
        warnings.warn(
            f"The angles of {name} run from {values.min():.4g} to {values.max():.4g}. They are taken as {unit}, but "
            f"look like {likely}. If they are, set the unit: operator.angle_unit={likely} in a command.",
            stacklevel=3,
        )
    return torch.from_numpy(np.deg2rad(values) if (unit or likely) == "degrees" else values)


def _angles(file: IO[bytes], name: str) -> tuple[np.ndarray, str]:
    """The angles as written, and any words that may name their unit."""
    kind = format_of_contents(file)
    if kind == "NumPy":
        with decoding(name, kind):
            _check_list(name, npy_shape(file, name))
            return np.lib.format.read_array(file, allow_pickle=False).ravel(), ""
    if kind == "MATLAB":
        with decoding(name, kind):
            vectors = [(key, matrix) for key, matrix in read_matrices(file, name) if 1 in matrix.shape]
        vectors = [vector for vector in vectors if _heads_angles(vector[0])] or vectors
        if len(vectors) != 1:
            raise FileError(f"{name} holds {len(vectors)} lists of numbers. Save the angles as the variable 'angles'.")
        _check_list(name, vectors[0][1].shape)
        return vectors[0][1].ravel(), vectors[0][0]
    if kind is not None:
        raise FileError(f"{name} holds {kind}, but angles are read from text, .npy or .mat.")
    with decoding(name, "text"):
        values, words = _column_of_angles(read_table(file, name), name)
    _check_list(name, values.shape)
    return values, words


def _check_list(name: str, shape: tuple[int, ...]) -> None:
    if sum(side > 1 for side in shape) > 1 or 0 in shape:
        raise FileError(f"{name} has shape {shape}, but must be a list of angles.")
    if math.prod(shape) > MAX_VIEWS:
        raise FileError(f"{name} holds {math.prod(shape):,} angles, above the limit of {MAX_VIEWS:,} views.")


def _heads_angles(heading: str) -> bool:
    return re.search(ANGLE_HEADING, heading, re.IGNORECASE) is not None


def _column_of_angles(table: Table, name: str) -> tuple[np.ndarray, str]:
    values = table.values
    # The first column counts the views if it goes up by one, from 0 or 1.
    counted = values[0, 0] in (0, 1) and len(values) > 1 and bool((np.diff(values[:, 0]) == 1).all())
    if table.as_decimals is not None and len(values) > 1:
        if not counted or len(set(values[:, 1])) == 1:
            return table.as_decimals.ravel(), table.words
        raise FileError(
            f"{name} may be numbered angles or angles with decimal commas: its second line is "
            f"'{values[1, 0]:.0f},{values[1, 1]:.0f}'. Use decimal points, or head the columns 'view,angle'."
        )
    if 1 in values.shape:
        return values.ravel(), table.words
    headed = [column for column, heading in enumerate(table.names) if _heads_angles(heading)]
    if len(headed) == 1:
        heading = table.names[headed[0]]
        return values[:, headed[0]], heading if unit_named_in(heading) else table.words
    if counted and values.shape[1] == 2 and not headed:
        return values[:, 1], table.words
    raise FileError(
        f"{name} has {values.shape[1]} columns, and it is not clear which holds the angles. Head that one alone "
        "'angle', or keep only that column."
    )
