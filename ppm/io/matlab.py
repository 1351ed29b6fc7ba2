"""The arrays in a MATLAB file of either kind: version 5, or version 7.3, which is HDF5."""

import struct
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from ppm.io.limits import MAX_MATLAB_BYTES
from ppm.io.opening import FileError

_HEADER_BYTES = 128
_COMPRESSED = 15

Variables = list[tuple[str, np.ndarray]]


def read_arrays(file: IO[bytes], name: str) -> Variables:
    return arrays_among(read_variables(file, name))


def arrays_among(variables: Variables) -> Variables:
    """The real arrays of up to three axes, without the scalars."""
    return [
        (key, array) for key, array in variables if array.dtype.kind in "buif" and array.size > 1 and array.ndim < 4
    ]


def read_variables(file: IO[bytes], name: str, most_bytes: int = MAX_MATLAB_BYTES) -> Variables:
    """Each array, scalar and text with its name: also those in cells and structs.

    ``file`` must have been opened from a path. ``most_bytes`` limits the contents once they are unpacked.
    """
    too_large = FileError(
        f"{name} holds more than the limit of {most_bytes // 2**20:,} MB. Save the variables that are needed on their "
        "own, or a large scan as HDF5 or .npy."
    )
    is_hdf5 = file.read(10) == b"MATLAB 7.3"
    file.seek(0)
    return list(
        _version_7_3(file.name, name, most_bytes, too_large) if is_hdf5 else _version_5(file, most_bytes, too_large)
    )


def _version_5(file: IO[bytes], most_bytes: int, too_large: FileError) -> Iterator[tuple[str, np.ndarray]]:
    import scipy.io  # a fifth of a second, which other formats need not wait for

    if sum(_unpacked_sizes(file)) > most_bytes:
        raise too_large
    file.seek(0)
    for key, value in scipy.io.loadmat(file).items():
        yield from () if key.startswith("__") else _loaded(key, value)


def _unpacked_sizes(file: IO[bytes]) -> Iterator[int]:
    """SciPy's ``whosmat`` does not look into cells and structs, but each variable's tag has its size."""
    tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
    while len(head := file.read(tag.size)) == tag.size:
        (kind, size), start = tag.unpack(head), file.tell()
        yield tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))[1] if kind == _COMPRESSED else size
        file.seek(start + size)


def _loaded(key: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for field in value.dtype.names:
            yield from _loaded(field, value[field])
    elif value.dtype == object:
        for cell in value.ravel(order="F"):
            yield from _loaded(key, cell)
    else:
        yield key, value


def _version_7_3(path: str, name: str, most_bytes: int, too_large: FileError) -> Iterator[tuple[str, np.ndarray]]:
    import h5py

    from ppm.io.hdf5 import open_hdf5, parts_of

    def stored(key: str, node: h5py.HLObject) -> Iterator[tuple[str, np.ndarray]]:
        nonlocal most_bytes
        if isinstance(node, h5py.Group):
            for field in node:
                yield from () if field.startswith("#") else stored(field, node[field])
            return
        parts_of(node, name)
        if (most_bytes := most_bytes - node.nbytes) < 0:
            raise too_large
        if h5py.check_ref_dtype(node.dtype):
            for cell in node[()].ravel():
                yield from stored(key, node.file[cell])
        elif "MATLAB_empty" in node.attrs:
            return
        elif node.attrs.get("MATLAB_class") == b"char":
            yield key, np.array([node[()].astype("<u2").tobytes().decode("utf-16-le", "replace")])
        else:
            yield key, np.atleast_2d(node[()]).T  # MATLAB stores columns first

    with open_hdf5(path) as root:
        yield from stored("", root)
