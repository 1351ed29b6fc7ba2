"""A scan among the variables of a MATLAB file."""

import re
from pathlib import Path

import numpy as np

from ppm.io.angles import angles_among
from ppm.io.limits import MAX_VALUES
from ppm.io.matlab import read_arrays
from ppm.io.opening import FileError, decoding, opened
from ppm.io.scans.contents import Contents, field_named_by, words_of
from ppm.io.scans.scan import FEWEST_VIEWS
from ppm.io.scans.stacks import Stack, stack_in_memory


def matlab_contents(path: Path) -> Contents:
    with opened(path) as (file, name), decoding(name, "MATLAB"):
        arrays = read_arrays(file, name, most_bytes=4 * MAX_VALUES)
    fields = {kind: array for key, array in arrays if (kind := field_named_by(words_of(key)))}
    arrays = [(key, array) for key, array in arrays if not field_named_by(words_of(key))]
    lists = angles_among(arrays)
    tables = [(key, array) for key, array in arrays if np.squeeze(array).ndim > 1]
    tables = [table for table in tables if re.search("sino|proj", table[0], re.IGNORECASE)] or tables
    if len(tables) != 1:
        found = ", ".join(key for key, _ in tables[:8]) or "none"
        raise FileError(
            f"It is not clear which matrix of {name} is the scan ({found}). Name that one alone 'sinogram'."
        )

    frames = _stack(tables[0][1], name, path)
    named = len(lists) == 1 and lists[0].is_named
    lists = lists if named else [angles for angles in lists if len(angles.values) in frames.shape and angles.is_named]
    angles = lists[0] if len(lists) == 1 else None
    return Contents(
        frames,
        field=lambda kind: _stack(fields[kind], f"The {kind} field of {name}", path) if kind in fields else None,
        angles=lambda: angles,
        axes=None if angles is None else _axes(frames.shape, len(angles.values)),
    )


def _stack(array: np.ndarray, name: str, path: Path) -> Stack:
    """MATLAB keeps pages on the last axis."""
    return stack_in_memory(np.moveaxis(np.atleast_3d(array), 2, 0), name, path)


def _axes(shape: tuple[int, ...], views: int) -> tuple[int, int, int] | None:
    """(row, view, column), if the number of angles and a short axis leave no doubt."""
    if shape.count(views) != 1:
        return None
    view = shape.index(views)
    row, column = sorted({0, 1, 2} - {view}, key=lambda axis: shape[axis])
    return (row, view, column) if shape[row] < FEWEST_VIEWS else (1, 0, 2) if view == 0 else None
