"""The matrices in a MATLAB file of either kind: version 5, or version 7.3, which is HDF5."""

import math
from collections.abc import Iterator
from typing import IO

import h5py
import numpy as np
import scipy.io

from ppm.io.limits import MAX_KERNEL_SIDE, MAX_TEXT_BYTES
from ppm.io.opening import FileError

MAX_MATRIX_VALUES = 16 * MAX_KERNEL_SIDE**2


def read_matrices(file: IO[bytes], name: str) -> list[tuple[str, np.ndarray]]:
    """Each real matrix but the scalars, with its variable's name: also those in cells, structs and 3-D arrays."""
    if file.seek(0, 2) > MAX_TEXT_BYTES:
        raise _too_large(name)
    file.seek(0)
    is_hdf5 = file.read(10) == b"MATLAB 7.3"
    file.seek(0)
    if is_hdf5:
        with h5py.File(file) as root:
            arrays = [(key, a) for key in root if not key.startswith("#") for a in _stored(root, key, name)]
    else:
        if any(math.prod(shape) > MAX_MATRIX_VALUES for _, shape, _ in scipy.io.whosmat(file)):
            raise _too_large(name)
        variables = scipy.io.loadmat(file)
        arrays = [(key, a) for key in variables if not key.startswith("__") for a in _loaded(variables[key])]
    return [
        (key, matrix)
        for key, array in arrays
        if array.dtype.kind in "buif" and array.size > 1 and array.ndim in (2, 3)
        for matrix in ([array] if array.ndim == 2 else np.moveaxis(array, 2, 0))
    ]


def _loaded(value: object) -> Iterator[np.ndarray]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for field in value.dtype.names:
            yield from _loaded(value[field])
    elif value.dtype == object:
        for cell in value.ravel(order="F"):
            yield from _loaded(cell)
    else:
        yield value


def _stored(group: h5py.Group, key: str | h5py.Reference, name: str) -> Iterator[np.ndarray]:
    node = group[key]
    if isinstance(node, h5py.Group):
        for field in node:
            yield from _stored(node, field, name)
    elif node.size > MAX_MATRIX_VALUES:
        raise _too_large(name)
    elif h5py.check_ref_dtype(node.dtype):
        for cell in node[()].ravel():
            yield from _stored(group.file, cell, name)
    elif node.attrs.get("MATLAB_class") != b"char" and "MATLAB_empty" not in node.attrs:
        yield np.asarray(node[()]).T  # MATLAB stores columns first


def _too_large(name: str) -> FileError:
    return FileError(f"{name} is above the size limit for a kernel or a list of angles. Save that variable on its own.")
