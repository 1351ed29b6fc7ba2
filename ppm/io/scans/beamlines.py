"""Scans in HDF5: Data Exchange, and NeXus with an ``image_key``."""

import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from ppm.io.angles import WrittenAngles
from ppm.io.hdf5 import attribute, find_dataset, length_at, number_at, open_hdf5, packed_chunk, parts_of
from ppm.io.limits import MAX_PIXELS, MAX_VIEWS
from ppm.io.opening import FileError, decoding
from ppm.io.scans.contents import Contents, field_named_by, words_of
from ppm.io.scans.nexus_detector import flips, pixel_size
from ppm.io.scans.scan import Origin
from ppm.io.scans.stacks import Stack, Window, as_pages

IMAGE_KEYS = {"views": 0, "flat": 1, "dark": 2}
_VALUES_AT_ONCE = 2**22
_DEEPEST_GROUP = 5
# Where Data Exchange has the size of a pixel at the sample, and its unit if it names none.
_PIXEL_SIZES = {"detection_system/objective/resolution": "µm", "detector/actual_pixel_size_x": ""}


def hdf5_contents(path: Path) -> Contents:
    name = str(path)
    with _opened(path) as root:
        if (data := find_dataset(root, "exchange/data", name)) is None:
            return _nexus(root, path)
        has_sinograms = attribute(data, "axes").startswith("y:") or data.ndim == 2
        frames = _stack(root, "exchange/data", path, row_axis=0 if has_sinograms else 1)
        sizes = (length_at(root, f"measurement/instrument/{key}", name, unit) for key, unit in _PIXEL_SIZES.items())
        origin = Origin(pixel_size=next(filter(None, sizes), None))

    def field(kind: str) -> Stack | float | None:
        with _opened(path) as root:
            return _exchange_field(root, kind, path)

    def angles() -> WrittenAngles | None:
        with _opened(path) as root:
            return _angles(root, "exchange/theta", name)

    stack = "sinograms" if has_sinograms else "projections"
    return Contents(frames, stack, field, angles, fields_like_frames=True, origin=origin)


def hdf5_field(path: Path, kind: str) -> Stack | float:
    """The "flat" or "dark" frames of a file that the user has named for them."""
    name = str(path)
    with _opened(path) as root:
        if (found := _exchange_field(root, kind, path)) is not None:
            return found
        groups = dict(_groups(root, ""))
        if any("image_key" in group for group in groups.values()):
            _, frames, kinds = _nexus_frames(root, groups, path)
            # Where no frame is marked as a field, the whole file is one.
            chosen = np.flatnonzero(kinds == (IMAGE_KEYS[kind] if kinds.any() else 0)).tolist()
            candidates = [frames.only(chosen)] if chosen else []
        else:
            nodes = {group.get(key): f"{place}/{key}" for place, group in groups.items() for key in group}
            keys = [key for node, key in nodes.items() if isinstance(node, h5py.Dataset) and node.ndim in (2, 3)]
            named = {key: field_named_by(words_of(key)) for key in keys}
            keys = [key for key in keys if named[key] == kind] or ([] if any(named.values()) else keys)
            candidates = [_stack(root, key, path) for key in keys if find_dataset(root, key, name) is not None]
    if len(candidates) != 1:
        raise FileError(f"It is not clear which frames of {name} are the {kind} field. Save them on their own.")
    return candidates[0]


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    with decoding(str(path), "HDF5"), open_hdf5(path) as root:
        yield root


def _exchange_field(root: h5py.File, kind: str, path: Path) -> Stack | float | None:
    """Where tomoscan took no such frames, it leaves one of zeros, and notes the level that the user gave it."""
    key = {"flat": "exchange/data_white", "dark": "exchange/data_dark"}[kind]
    if (dataset := find_dataset(root, key, str(path))) is not None:
        frames = _stack(root, key, path)
        if frames.shape[0] > 1 or dataset.size > MAX_PIXELS or dataset[()].any():
            return frames
    level = number_at(root, f"process/acquisition/{kind}_fields/{kind}_field_value", str(path))
    if kind == "dark" and level is None and dataset is not None:
        return 0.0
    return level if level is not None and (kind == "dark" or level > 0) else None


def _nexus(root: h5py.File, path: Path) -> Contents:
    name = str(path)
    groups = dict(_groups(root, ""))
    detector, frames, kinds = _nexus_frames(root, groups, path)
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
        with _opened(path) as root:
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

    described = (groups[f"/{entry}"], groups[detector], name)
    return Contents(
        frames.only(chosen["views"]),
        "projections",
        field,
        angles,
        fields_like_frames=True,
        origin=Origin(pixel_size=pixel_size(*described)),
        flips=flips(*described),
    )


def _nexus_frames(root: h5py.File, groups: dict[str, h5py.Group], path: Path) -> tuple[str, Stack, np.ndarray]:
    """The detector's group, all its frames, and the image key of each."""
    name = str(path)
    detector = _detector(root, groups, name)
    frames = _stack(root, f"{detector}/data", path)
    # The ESRF marks the frames that only check the alignment in a second list.
    marks = next(key for key in ("image_key_control", "image_key") if key in groups[detector])
    if (kinds := _short_list(root, f"{detector}/{marks}", name)) is None or len(kinds) != frames.shape[0]:
        raise FileError(f"{detector}/{marks} of {name} does not have one entry for each of {frames.shape[0]} frames.")
    return detector, frames, kinds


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
    # The entry's data group has links to the same frames, but does not describe the detector.
    places = [place for place, group in groups.items() if place and "image_key" in group]
    for place in sorted(places, key=lambda place: (place.split("/")[1], place.endswith("/data"))):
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


def _stack(root: h5py.File, key: str, path: Path, row_axis: int = 1) -> Stack:
    name = f"/{key.lstrip('/')} of {path}"
    shape = as_pages(root[key].shape, name)
    parts = parts_of(root[key], name)
    chunks = [chunk for chunk in map(packed_chunk, parts) if len(chunk) == 3]
    depth = max((chunk[0] for chunk in chunks), default=1)
    is_blank = not all(part.id.get_storage_size() or part.external for part in parts)

    def read(pages: Sequence[int], window: Window) -> Iterator[np.ndarray]:
        if is_blank:
            raise FileError(f"{name} was laid out, but its values were never written. Copy or export it again.")
        size = len(range(shape[1])[window[0]]) * len(range(shape[2])[window[1]])
        # Neighbouring pages share their chunks, which would otherwise be unpacked once for each.
        together = max(1, _VALUES_AT_ONCE // size // depth * depth, min(depth, 16 * _VALUES_AT_ONCE // size))
        with _opened(path) as root:
            dataset = root[key]
            if dataset.ndim < 3:
                yield dataset[window] if dataset.ndim == 2 else dataset[()][None][window]
                return
            for _, run in itertools.groupby(enumerate(pages), lambda at: (at[1] - at[0], at[1] // together)):
                first, *rest = (page for _, page in run)
                yield from dataset[first : first + len(rest) + 1, *window]

    # Such a chunk, if it spans several detector rows, would be unpacked for each block of them.
    packed = any(chunk[row_axis] > 1 for chunk in chunks)
    return Stack(name, shape, read, (path, *(Path(part.file.filename) for part in parts)), packed)


def _angles(root: h5py.File, key: str, name: str) -> WrittenAngles | None:
    values = _short_list(root, key, name)
    return None if values is None else WrittenAngles(values, attribute(root[key], "units"), f"/{key.lstrip('/')}")


def _short_list(root: h5py.File, key: str, name: str) -> np.ndarray | None:
    if (dataset := find_dataset(root, key, name)) is None:
        return None
    if dataset.size > 3 * MAX_VIEWS:  # the fields have entries too
        raise FileError(f"{key} of {name} has {dataset.size:,} entries, above the limit of {MAX_VIEWS:,} views.")
    return np.ravel(dataset[()])
