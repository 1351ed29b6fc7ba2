"""A scan in memory, and one that is still on the disk."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from ppm.atomic import atomic_path
from ppm.io.limits import check_value_count
from ppm.io.opening import require_finite
from ppm.io.scans.stacks import Stack, open_stack

# No scan has fewer views, so a shorter axis of a stack must be the detector's rows.
FEWEST_VIEWS = 8
SAMPLE_ROWS = 8


@dataclass(frozen=True)
class Origin:
    """Where a scan came from, what its file says of it, and what that leaves open for the data to decide.

    Attributes:
        name: What messages call the scan.
        angles: Where the angles are from.
        unit_is_guessed: Whether the angles were taken as degrees only because they span more than 2π.
        layout_is_guessed: Whether nothing but custom says that views are rows.
        is_centred: Whether the format has the axis in the detector's middle, as an aligned tilt series does.
        pixel_size: The width of a detector column in metres. For a fan that the file describes, as seen at the axis.
        fan: ``source_distance``, ``detector_distance`` and ``detector_spacing`` in that unit, with their names.
        notes: What the header has made the reader do.
        turn_is_guessed: Whether the format leaves open which way the object turns.
    """

    name: str = "The scan"
    angles: str = "the file"
    unit_is_guessed: bool = False
    layout_is_guessed: bool = False
    is_centred: bool = False
    pixel_size: float | None = None
    fan: tuple[tuple[str, float], ...] = ()
    notes: tuple[str, ...] = ()
    turn_is_guessed: bool = False


@dataclass(frozen=True)
class Scan:
    """A scan as it was measured: raw counts or line integrals, unscaled. Each detector row gives one slice.

    Attributes:
        sinograms: One for each detector row.
        flat: The mean counts without the object, if the file has them. A blank scan has one for each view.
        dark: The mean counts without the beam, if the file has them.
        angles: In radians, if the file has them.
    """

    sinograms: Float[Tensor, "row view column"]
    flat: Float[Tensor, "row view_or_1 column"] | None = None
    dark: Float[Tensor, "row 1 column"] | None = None
    angles: Float[Tensor, " view"] | None = None
    origin: Origin = Origin()


@dataclass(frozen=True)
class ScanFile:
    """A scan whose sinograms are read only when they are asked for. Its length is its number of detector rows.

    Attributes:
        axes: Which axes of ``stack`` are its (row, view, column).
        rows: The detector rows that were chosen. ``read`` counts within these.
        files: Every file that it depends on.
    """

    stack: Stack
    axes: tuple[int, int, int]
    rows: range
    flat: Float[Tensor, "row view_or_1 column"] | None
    dark: Float[Tensor, "row 1 column"] | None
    angles: Float[Tensor, " view"] | None
    origin: Origin
    files: tuple[Path, ...]

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(row, view, column)."""
        return len(self), self.stack.shape[self.axes[1]], self.stack.shape[self.axes[2]]

    def read(self, rows: slice = slice(None)) -> Scan:
        """These detector rows."""
        chosen = self.rows[rows]
        _, views, columns = self.shape
        check_value_count(self.origin.name, len(chosen) * views * columns, "Choose fewer detector rows, as rows=0:16.")
        sinograms = np.empty((len(chosen), views, columns), np.float32)
        with np.errstate(over="ignore"):
            for target, page in zip(sinograms.transpose(np.argsort(self.axes)), self._pages(chosen), strict=True):
                target[...] = page
        require_finite(self.origin.name, sinograms)
        flat, dark = (None if field is None else field[rows] for field in (self.flat, self.dark))
        return Scan(torch.from_numpy(sinograms), flat, dark, self.angles, self.origin)

    def sample(self) -> Scan:
        """A few rows from all over the detector, from which to choose what must be the same for every block."""
        return self.read(sample_of(len(self)))

    def unpacked(self, path: Path) -> "ScanFile":
        """This scan, read from a plain copy at ``path``, which is made unless it is there.

        Where ``stack.packed``, each block of rows would otherwise cost as much to read as the whole scan.
        """
        if not path.exists():
            pages = self._pages(self.rows)
            first = next(pages)
            shape = tuple(int(side) for side in np.array(self.shape)[np.argsort(self.axes)])
            # The files of a folder may differ in their number type.
            dtype = first.dtype if len(self.stack.files) == 1 else np.dtype(np.float32)
            with atomic_path(path) as partial, partial.open("wb") as file:
                header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
                for page in itertools.chain([first], pages):
                    require_finite(self.origin.name, page)
                    file.write(page.astype(dtype).tobytes())
        return replace(self, stack=open_stack(path), rows=range(len(self)))

    def _pages(self, rows: range) -> Iterator[np.ndarray]:
        index = [slice(None)] * 3
        index[self.axes[0]] = slice(rows.start, rows.stop, rows.step)
        return self.stack.read(range(self.stack.shape[0])[index[0]], (index[1], index[2]))


def sample_of(rows: int) -> slice:
    """At most ``SAMPLE_ROWS`` of so many rows, evenly spread."""
    step = -(-rows // SAMPLE_ROWS)
    return slice((rows - 1) % step // 2, None, step)
