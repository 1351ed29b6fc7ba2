"""Finding a dataset in an HDF5 file so that a missing part is an error. The library itself would give zeros."""

import math
import os
from pathlib import Path

import h5py
import numpy as np

from ppm.io.lengths import in_metres
from ppm.io.limits import check_value_count
from ppm.io.opening import FileError, require_real

_DEEPEST_VIRTUAL = 8


def open_hdf5(path: str | os.PathLike[str]) -> h5py.File:
    """The file, for reading. Without a cache, HDF5 reads only what is asked for of a chunk that has no filter."""
    try:
        return h5py.File(path, rdcc_nbytes=0)
    except OSError as error:
        if isinstance(error, BlockingIOError) or "unable to lock" in str(error):
            raise FileError(
                f"{path} is locked by a program that still has it open for writing. Wait until the scan is over, or "
                "close it there. If its file system has no locks, set HDF5_USE_FILE_LOCKING=FALSE."
            ) from error
        if "already open for write" in str(error):
            raise FileError(
                f"{path} is locked: it is marked as open for writing. Wait until the scan is over. If its writer has "
                "crashed, h5clear -s removes the mark."
            ) from error
        raise


def find_dataset(group: h5py.Group, key: str, name: str) -> h5py.Dataset | None:
    """The dataset of real numbers at ``key``, through any links, or None if the file names nothing there.

    The file must have been opened by its path, since links are relative to that.
    """
    node = _follow(group, key, name)
    if not isinstance(node, h5py.Dataset) or not node.size:
        return None
    require_real(f"{key} of {name}", node.dtype)
    for part in parts_of(node, name):
        check_value_count(f"A chunk of {name}", math.prod(packed_chunk(part)), "Save it with smaller chunks.")
        _load_filters(part, name)
    return node


def packed_chunk(dataset: h5py.Dataset) -> tuple[int, ...]:
    """The shape of what is unpacked whole, however little of it is read: a chunk that has a filter. Otherwise ()."""
    return dataset.chunks if dataset.id.get_create_plist().get_nfilters() else ()


def number_at(group: h5py.Group, key: str, name: str) -> float | None:
    """The single number at ``key``, if there is one. A broken link to such a detail is no reason to stop."""
    try:
        dataset = find_dataset(group, key, name)
    except FileError:
        return None
    return float(np.ravel(dataset[()])[0]) if dataset is not None and dataset.size == 1 else None


def length_at(group: h5py.Group, key: str, name: str, usual_unit: str = "") -> float | None:
    """The length at ``key`` in metres, if there is one and its unit is known."""
    if (value := number_at(group, key, name)) is None:
        return None
    return in_metres(value, attribute(group[key], "units") or attribute(group[key], "unit") or usual_unit)


def attribute(node: h5py.HLObject, key: str) -> str:
    value = node.attrs.get(key, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def parts_of(dataset: h5py.Dataset, name: str, depth: int = 0) -> list[h5py.Dataset]:
    """The datasets that hold the values: the dataset itself, or the sources of a virtual one."""
    if not dataset.is_virtual:
        return [dataset]
    if depth == _DEEPEST_VIRTUAL:
        raise FileError(f"{dataset.name} of {name} is a virtual dataset that leads back to itself. Export it again.")
    mapping, parts = dataset.id.get_create_plist(), {}
    for index in range(mapping.get_virtual_count()):
        place = (mapping.get_virtual_filename(index), mapping.get_virtual_dsetname(index))
        if place not in parts:
            parts[place] = _source(dataset, *place, name)
        wanted = mapping.get_virtual_vspace(index)
        if _is_bounded(wanted) and _reaches_past(mapping.get_virtual_srcspace(index), wanted, parts[place]):
            raise FileError(f"{name} takes more frames from {place[0]} than that holds. Copy that file again.")
    return [part for source in parts.values() for part in parts_of(source, name, depth + 1)]


def _follow(group: h5py.Group, key: str, name: str) -> h5py.HLObject | None:
    node = group.file if key.startswith("/") else group
    for step in filter(None, key.split("/")):
        if not isinstance(node, h5py.Group) or (link := node.get(step, getlink=True)) is None:
            return None
        if (target := node.get(step)) is None:
            if isinstance(link, h5py.SoftLink):
                _follow(node, link.path, name)  # it may pass through an external link, which says more
            elif (linked := Path(node.file.filename).parent / link.filename).is_file():
                open_hdf5(linked).close()  # it may be locked
            where = f"{link.path} in {link.filename}" if isinstance(link, h5py.ExternalLink) else link.path
            raise _missing(f"{node.name.rstrip('/')}/{step}", name, where)
        node = target
    return node


def _source(virtual: h5py.Dataset, file: str, key: str, name: str) -> h5py.Dataset:
    """It is sought where HDF5 seeks it. Of a numbered series, which ends where its files do, this is the first."""
    file, key = (text.replace("%b", "0").replace("%%", "%") for text in (file, key))
    own = Path(virtual.file.filename)
    given = own.absolute() if file == "." else Path(file)
    short = Path(given.name) if given.is_absolute() else given
    path = next((path for path in (own.parent / given, own.parent / short, short) if path.is_file()), None)
    source = None if path is None else _follow(open_hdf5(path), key, str(path))
    if not isinstance(source, h5py.Dataset):
        raise _missing(virtual.name, name, f"{key} in {file}")
    return source


def _is_bounded(space: h5py.h5s.SpaceID) -> bool:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return True
    _, _, count, block = space.get_regular_hyperslab()
    return h5py.h5s.UNLIMITED not in (*count, *block)


def _reaches_past(taken: h5py.h5s.SpaceID, wanted: h5py.h5s.SpaceID, source: h5py.Dataset) -> bool:
    if taken.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(wanted.get_select_npoints() > source.size)
    return any(last >= side for last, side in zip(taken.get_select_bounds()[1], source.shape, strict=False))


def _missing(key: str, name: str, where: str) -> FileError:
    return FileError(f"{key} of {name} is a link to {where}, which is missing. Copy the linked file along with it.")


def _load_filters(dataset: h5py.Dataset, name: str) -> None:
    pipeline = dataset.id.get_create_plist()
    for number, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            import hdf5plugin  # noqa: F401  # registers Blosc, LZ4, bitshuffle and more, which few files need

        if not h5py.h5z.filter_avail(number):
            raise FileError(f"{name} is compressed by the unknown HDF5 filter {number}. Save it again, with gzip.")
