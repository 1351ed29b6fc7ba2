"""A scan among the variables of a MATLAB file."""

import math
import re
import warnings
from pathlib import Path

import numpy as np

from ppm.io.angles import angles_among
from ppm.io.lengths import in_metres
from ppm.io.limits import MAX_VALUES
from ppm.io.matlab import Variables, arrays_among, read_variables
from ppm.io.opening import FileError, decoding, opened
from ppm.io.scans.contents import Contents, field_named_by, words_of
from ppm.io.scans.scan import FEWEST_VIEWS, Origin
from ppm.io.scans.stacks import Stack, stack_in_memory


def matlab_contents(path: Path) -> Contents:
    name, variables = str(path), _variables(path)
    arrays = arrays_among(variables)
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
        origin=_instrument(dict(variables), frames),
    )


def matlab_field(path: Path, kind: str) -> Stack:
    """The "flat" or "dark" frames of a file that the user has named for them."""
    arrays = arrays_among(_variables(path))
    named = [array for key, array in arrays if field_named_by(words_of(key)) == kind]
    others = [array for key, array in arrays if not field_named_by(words_of(key))]
    found = named or [array for array in others if np.squeeze(array).ndim > 1] or others
    if len(found) != 1:
        raise FileError(f"It is not clear which matrix of {path} is the {kind} field. Name that one alone '{kind}'.")
    return _stack(found[0], str(path), path)


def _variables(path: Path) -> Variables:
    with opened(path) as (file, name), decoding(name, "MATLAB"):
        return read_variables(file, name, most_bytes=4 * MAX_VALUES)


def _instrument(variables: dict[str, np.ndarray], frames: Stack) -> Origin:
    """The fan that the ``parameters`` of Helsinki's HelTomo toolbox describe."""
    values = {key: array.item() for key, array in variables.items() if array.size == 1}
    lengths = {key: value for key, value in values.items() if isinstance(value, int | float) and 0 < value < math.inf}
    source, whole = lengths.get("distanceSourceOrigin"), lengths.get("distanceSourceDetector")
    pitch = lengths.get("pixelSizePost") or lengths.get("pixelSize", 0) * lengths.get("binningPost", 1)
    if not (source and whole and pitch) or whole < source:
        return Origin()
    pixel = pitch * source / whole
    fan = {"source_distance": source / pixel, "detector_distance": (whole - source) / pixel}
    if min(frames.shape) > 1:
        warnings.warn(
            f"{frames.name} describes a cone beam. Unless you choose operator=cone, each detector row is taken for a "
            "fan, which is exact only for the middle one.",
            stacklevel=2,
        )
    return Origin(
        pixel_size=in_metres(pixel, str(values.get("distanceUnit", ""))),
        fan=(*fan.items(), ("detector_spacing", pitch / pixel)),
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
