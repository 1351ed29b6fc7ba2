"""Scans in HDF5: Data Exchange, and NeXus with an ``image_key``."""

import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np

from ppm.io.angles import WrittenAngles
from ppm.io.hdf5 import find_dataset, parts_of
from ppm.io.limits import MAX_VIEWS
from ppm.io.opening import FileError, decoding
from ppm.io.scans.contents import Contents
from ppm.io.scans.stacks import Stack, Window, as_pages

IMAGE_KEYS = {"views": 0, "flat": 1, "dark": 2}
_VALUES_AT_ONCE = 2**22
_DEEPEST_GROUP = 5


def hdf5_contents(path: Path) -> Contents:
    name = str(path)
    with decoding(name, "HDF5"), h5py.File(path) as root:
        if (data := find_dataset(root, "exchange/data", name)) is None:
            return _nexus(root, path)
        frames = _stack(root, "exchange/data", path)
        stack = "sinograms" if _text(data, "axes").startswith("y:") or data.ndim == 2 else "projections"

    def field(kind: str) -> Stack | None:
        key = {"flat": "exchange/data_white", "dark": "exchange/data_dark"}[kind]
        with decoding(name, "HDF5"), h5py.File(path) as root:
            return None if find_dataset(root, key, name) is None else _stack(root, key, path)

    def angles() -> WrittenAngles | None:
        with decoding(name, "HDF5"), h5py.File(path) as root:
            return _angles(root, "exchange/theta", name)

    return Contents(frames, stack, field, angles, fields_like_frames=True)


def _nexus(root: h5py.File, path: Path) -> Contents:
    name = str(path)
    groups = dict(_groups(root, ""))
    detector = _detector(root, groups, name)
    frames = _stack(root, f"{detector}/data", path)
    # The ESRF marks the frames that only check the alignment in a second list.
    marks = next(key for key in ("image_key_control", "image_key") if key in groups[detector])
    if (kinds := _short_list(root, f"{detector}/{marks}", name)) is None or len(kinds) != frames.shape[0]:
        raise FileError(f"{detector}/{marks} of {name} does not have one entry for each of {frames.shape[0]} frames.")
    chosen = {kind: np.flatnonzero(kinds == value).tolist() for kind, value in IMAGE_KEYS.items()}
    if not chosen["views"]:
        raise FileError(f"{name} has no projections: no entry of its image_key is 0.")

    # Nearest to the detector first, so that in a file of several scans each finds its own.
    entry = detector.split("/")[1]
    keys = [f"{place}/{key}" for place, group in groups.items() if place.split("/")[1:2] == [entry] for key in group]
    keys.sort(key=lambda key: -sum(a == b for a, b in zip(key.split("/"), detector.split("/"), strict=False)))
    standard = [key for key in keys if key.endswith("/rotation_angle")]
    others = [key for key in keys if re.search(r"theta|angle|rotation", key.rpartition("/")[2], re.IGNORECASE)]

    def angles() -> WrittenAngles | None:
        broken = []
        with decoding(name, "HDF5"), h5py.File(path) as root:
            for key in standard or others:
                try:
                    found = _angles(root, key, name)
                except FileError as error:
                    broken.append(error)
                    continue
                if found is not None and len(found.values) == len(kinds) and np.ptp(found.values[chosen["views"]]):
                    return found._replace(values=found.values[chosen["views"]])
                if found is not None and standard:
                    return found
        if broken:
            raise broken[0]
        return None

    def field(kind: str) -> Stack | None:
        return frames.only(chosen[kind]) if chosen[kind] else None

    return Contents(frames.only(chosen["views"]), "projections", field, angles, fields_like_frames=True)


def _groups(group: h5py.Group, place: str, above: tuple[h5py.Group, ...] = ()) -> Iterator[tuple[str, h5py.Group]]:
    """Unlike ``visit``, this goes through links."""
    yield place, group
    for key in group if len(above) < _DEEPEST_GROUP else ():
        if isinstance(child := group.get(key), h5py.Group) and child not in (group, *above):
            yield from _groups(child, f"{place}/{key}", (*above, group))


def _detector(root: h5py.File, groups: dict[str, h5py.Group], name: str) -> str:
    """The group with the frames. Other instruments may have an image_key too, and files that were not copied."""
    found: dict[h5py.Dataset, str] = {}
    broken = []
    for place in (place for place, group in groups.items() if place and "image_key" in group):
        try:
            if (data := find_dataset(root, f"{place}/data", name)) is not None and data.ndim == 3:
                found.setdefault(data, place)
        except FileError as error:
            broken.append(str(error))
    if not found:
        raise FileError(
            " ".join(broken[:3])
            or f"{name} is neither a Data Exchange file, with /exchange/data, nor NXtomo, with an image_key beside its "
            "frames. Export it as .npy or TIFF."
        )
    first, *rest = found.values()
    if rest:
        warnings.warn(f"{name} holds several scans. {first} is read, and not {', '.join(rest)}.", stacklevel=2)
    return first


def _stack(root: h5py.File, key: str, path: Path) -> Stack:
    name = f"/{key.lstrip('/')} of {path}"
    shape = as_pages(root[key].shape, name)
    parts = parts_of(root[key], name)
    depth = max((part.chunks[0] for part in parts if part.chunks and part.ndim == 3), default=1)
    is_blank = not all(part.id.get_storage_size() or part.external for part in parts)

    def read(pages: Sequence[int], window: Window) -> Iterator[np.ndarray]:
        if is_blank:
            raise FileError(f"{name} was laid out, but its values were never written. Copy or export it again.")
        size = len(range(shape[1])[window[0]]) * len(range(shape[2])[window[1]])
        # Neighbouring pages share their chunks, which would otherwise be unpacked once for each.
        together = max(1, _VALUES_AT_ONCE // size // depth * depth, min(depth, 16 * _VALUES_AT_ONCE // size))
        with decoding(str(path), "HDF5"), h5py.File(path) as root:
            dataset = root[key]
            if dataset.ndim < 3:
                yield dataset[window] if dataset.ndim == 2 else dataset[()][None][window]
                return
            for _, run in itertools.groupby(enumerate(pages), lambda at: (at[1] - at[0], at[1] // together)):
                first, *rest = (page for _, page in run)
                yield from dataset[first : first + len(rest) + 1, *window]

    # A chunk is read whole, so one that spans several detector rows would be read for each block of them.
    packed = any(part.chunks and part.ndim == 3 and part.chunks[1] > 1 for part in parts)
    return Stack(name, shape, read, (path, *(Path(part.file.filename) for part in parts)), packed)


def _angles(root: h5py.File, key: str, name: str) -> WrittenAngles | None:
    values = _short_list(root, key, name)
    return None if values is None else WrittenAngles(values, _text(root[key], "units"), f"/{key.lstrip('/')}")


def _short_list(root: h5py.File, key: str, name: str) -> np.ndarray | None:
    if (dataset := find_dataset(root, key, name)) is None:
        return None
    if dataset.size > 3 * MAX_VIEWS:  # the fields have entries too
        raise FileError(f"{key} of {name} has {dataset.size:,} entries, above the limit of {MAX_VIEWS:,} views.")
    return np.ravel(dataset[()])


def _text(dataset: h5py.Dataset, attribute: str) -> str:
    value = dataset.attrs.get(attribute, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
