"""Tomographic scans: Data Exchange HDF5, and sinograms or stacks in TIFF, .npy or any picture format."""

import math
from dataclasses import dataclass
from typing import IO

import h5py
import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from ppm.errors import InputError
from ppm.io.angles import to_radians, unit_named_in
from ppm.io.images import read_pictures
from ppm.io.limits import check_sinogram_size, check_value_count
from ppm.io.opening import (
    FileError,
    FilePath,
    decoding,
    format_of_contents,
    format_of_suffix,
    npy_shape,
    opened,
    require_finite,
    require_real,
)
from ppm.io.picture import Picture
from ppm.io.tiff import open_tiff, tiff_picture

# No scan has fewer views, so a shorter axis of a stack must be the detector's rows.
FEWEST_VIEWS = 8


@dataclass(frozen=True)
class Scan:
    """A scan as it was measured: raw counts or line integrals, unscaled. Each detector row gives one slice.

    Attributes:
        sinograms: One for each detector row.
        flat: The mean counts without the object, if the file has them.
        dark: The mean counts without the beam, if the file has them.
        angles: In radians, if the file has them.
    """

    sinograms: Float[Tensor, "row view column"]
    flat: Float[Tensor, "row 1 column"] | None = None
    dark: Float[Tensor, "row 1 column"] | None = None
    angles: Float[Tensor, " view"] | None = None


def read_scan(
    path: FilePath,
    *,
    rows: slice = slice(None),
    stack: str | None = None,
    transpose: bool = False,
    angle_unit: str | None = None,
) -> Scan:
    """Read a scan.

    Args:
        path: A Data Exchange file, one sinogram with a view in each row, or a stack.
        rows: Which detector rows. Only these are loaded from HDF5, TIFF and .npy.
        stack: Whether the pages of a stack are "projections" or "sinograms". Needed only if its shape leaves a doubt.
        transpose: Whether views are the columns of a sinogram; for projections, whether the axis lies along their rows.
        angle_unit: "degrees" or "radians", in place of the unit that a Data Exchange file names.
    """
    if stack not in (None, "projections", "sinograms"):
        raise InputError(f"stack must be 'projections' or 'sinograms', but it is {stack!r}.")
    with opened(path) as (file, name):
        kind = format_of_contents(file)
        if kind == "HDF5" or (kind is None and format_of_suffix(name) == "HDF5"):
            with decoding(name, "HDF5"), h5py.File(file) as root:
                return _data_exchange(root, name, rows, stack, transpose, angle_unit)
        if kind == "NumPy":
            with decoding(name, kind):
                npy_shape(file, name)
                array = np.load(path, mmap_mode="r", allow_pickle=False)
                return Scan(_sinograms(array, name, rows, stack, transpose))
        if kind == "TIFF":
            with decoding(name, kind):
                return Scan(_tiff_sinograms(file, name, rows, stack, transpose))
        pages = np.stack([_grey(picture, name) for picture in read_pictures(file)])
        return Scan(_sinograms(pages, name, rows, stack, transpose))


def read_field(path: FilePath, columns: int, *, rows: slice = slice(None), one_row: bool = False) -> Tensor:
    """The mean of the flat or dark frames in a file of their own, as (row, 1, column).

    With ``one_row`` the scan is a single sinogram, so the lines of a picture are repeated frames, not detector rows.
    """
    with opened(path) as (file, name):
        if format_of_contents(file) == "NumPy":
            with decoding(name, "NumPy"):
                check_value_count(name, math.prod(npy_shape(file, name)))
                frames = np.atleast_2d(np.lib.format.read_array(file, allow_pickle=False))
        else:
            frames = np.stack([_grey(picture, name) for picture in read_pictures(file)])
    if frames.shape[-1] != columns:
        raise FileError(f"{name} has {frames.shape[-1]} columns, but the scan has {columns}.")
    field = frames.reshape(-1, 1 if one_row else frames.shape[-2], columns).mean(axis=0, dtype=np.float64)
    return _tensor(field if len(field) == 1 else field[rows], name)[:, None]


def _data_exchange(
    root: h5py.File, name: str, rows: slice, stack: str | None, transpose: bool, angle_unit: str | None
) -> Scan:
    data = root.get("exchange/data")
    if not isinstance(data, h5py.Dataset):
        raise FileError(f"{name} has no /exchange/data, so it is not a Data Exchange file. Export it as .npy or TIFF.")
    stack = stack or ("sinograms" if _text(data, "axes").startswith("y:") or data.ndim == 2 else "projections")
    sinograms = _sinograms(data, name, rows, stack, transpose)

    fields: list[Tensor | None] = []
    for key in ("data_white", "data_dark"):
        frames = root.get(f"exchange/{key}")
        if frames is None or not frames.size:
            fields.append(None)
            continue
        if frames.ndim == data.ndim - 1 and stack == "projections":  # a single frame
            check_value_count(name, frames.size)
            frames = frames[()][None]
        field = _sinograms(frames, f"/exchange/{key} of {name}", rows, stack, transpose).mean(1, keepdim=True)
        if field.shape[::2] != sinograms.shape[::2]:
            raise FileError(f"/exchange/{key} of {name} has shape {frames.shape}, which does not fit {data.shape}.")
        fields.append(field)

    angles = None
    if (theta := root.get("exchange/theta")) is not None:
        if theta.size != sinograms.shape[1]:
            raise FileError(f"{name} has {sinograms.shape[1]} views but {theta.size} angles in /exchange/theta.")
        angles = to_radians(theta[()].ravel(), angle_unit or unit_named_in(_text(theta, "units")), name)
    return Scan(sinograms, fields[0], fields[1], angles)


def _text(dataset: h5py.Dataset, attribute: str) -> str:
    value = dataset.attrs.get(attribute, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _axes(shape: tuple[int, ...], name: str, rows: slice, stack: str | None, transpose: bool) -> tuple[int, int, int]:
    """Which axes of a stack are its (row, view, column), once its size is checked."""
    if len(shape) != 3 or 0 in shape:
        raise FileError(f"{name} has shape {shape}, which is neither a sinogram nor a stack.")
    if stack is None:
        if min(shape[:2]) >= FEWEST_VIEWS:
            raise FileError(
                f"{name} is a stack of shape {shape}, whose pages may be projections or sinograms. Say which, with "
                "stack=projections or stack=sinograms."
            )
        stack = "sinograms" if shape[0] <= shape[1] else "projections"
    across, along = (2, 1) if transpose else (1, 2)
    axes = (0, across, along) if stack == "sinograms" else (across, 0, along)
    available, views, columns = (shape[axis] for axis in axes)
    chosen = len(range(available)[rows])
    if not chosen:
        raise FileError(f"{name} has the detector rows 0 to {available - 1}, and rows chooses none of them.")
    check_sinogram_size(name, views, columns)
    check_value_count(name, chosen * views * columns, "Choose fewer detector rows, as with rows=0:16.")
    return axes


def _sinograms(array: np.ndarray | h5py.Dataset, name: str, rows: slice, stack: str | None, transpose: bool) -> Tensor:
    require_real(name, array.dtype)
    if array.ndim == 2:
        _axes((1, *array.shape), name, rows, "sinograms", transpose)
        return _tensor(array[()].T if transpose else array[()], name)[None]
    axes = _axes(array.shape, name, rows, stack, transpose)
    return _tensor(array[(slice(None),) * axes[0] + (rows,)].transpose(axes), name)


def _tiff_sinograms(file: IO[bytes], name: str, rows: slice, stack: str | None, transpose: bool) -> Tensor:
    with open_tiff(file, name) as pages:
        if len({page.shape for page in pages}) > 1:
            raise FileError(f"The pages of {name} differ in size, so they are not one scan.")
        if len(pages) == 1 and pages[0].axes == "SYX":  # how tifffile saves a stack of three or four
            _axes(pages[0].shape, name, rows, stack, transpose)
            return _sinograms(pages[0].asarray(), name, rows, stack, transpose)
        axes = _axes((len(pages), pages[0].imagelength, pages[0].imagewidth), name, rows, stack, transpose)
        chosen = tuple(rows if axis == axes[0] else slice(None) for axis in range(3))
        # Copied, so that the rest of each page is freed.
        parts = [_grey(tiff_picture(page, name), name)[chosen[1:]].copy() for page in pages[chosen[0]]]
    return _tensor(np.stack(parts).transpose(axes), name)


def _grey(picture: Picture, name: str) -> np.ndarray:
    if (picture.samples[..., 1:] != picture.samples[..., :1]).any():
        raise FileError(f"{name} is a colour picture, but a scan has one value for each pixel.")
    return picture.samples[..., 0]


def _tensor(values: np.ndarray, name: str) -> Tensor:
    with np.errstate(over="ignore"):
        values = np.array(values, dtype=np.float32, order="C")
    require_finite(name, values)
    return torch.from_numpy(values)
