"""The two published data sets, as their zip files or unpacked."""

import io
import itertools
import json
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import h5py
import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ppm.atomic import atomic_path
from ppm.checks import require_finite
from ppm.errors import InputError
from ppm.evaluation.sources import Entry
from ppm.evaluation.timing import Progress
from ppm.io import read_image

LODOPAB_SLICES = 3553
_CACHE_FILE, _CACHE_VERSION = "lodopab.safetensors", 1
_MOST_CACHED = 256  # slices, of half a megabyte each


@dataclass(frozen=True)
class Download:
    """A published data set: its zip, the names of the files we need from it, and where to get it."""

    title: str
    archive: str
    pattern: str
    home: str

    @property
    def advice(self) -> str:
        return f"Download {self.archive} from {self.home}, and set eval.root to it or to its unpacked folder."


DIV2K = Download(
    "DIV2K", "DIV2K_valid_HR.zip", r"(08(?!00)\d\d|0900)\.png", "https://data.vision.ee.ethz.ch/cvl/DIV2K/"
)
LODOPAB = Download(
    "LoDoPaB", "ground_truth_test.zip", r"ground_truth_test_\d+\.hdf5", "https://zenodo.org/records/3384092"
)


class _Inflating(io.RawIOBase):
    """A member of a zip that is inflated once, and only as far as it is read.

    zipfile's own stream starts again from the top for each step back, and HDF5 steps back for nearly every chunk.
    """

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self._stream, self._size, self._inflated, self._position = stream, size, bytearray(), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        self.inflate(self._position + len(target))
        part = self._inflated[self._position : self._position + len(target)]
        target[: len(part)] = part
        self._position += len(part)
        return len(part)

    def inflate(self, end: int) -> None:
        if end > len(self._inflated):
            self._inflated += self._stream.read(end - len(self._inflated))


@dataclass(frozen=True)
class _Member:
    """A file on disk, or inside a zip."""

    path: Path
    inside: zipfile.ZipInfo | None = None

    def __str__(self) -> str:
        return str(self.path) if self.inside is None else f"{self.inside.filename} in {self.path}"

    @contextmanager
    def open(self, whole: bool = True) -> Iterator[Any]:
        """zipfile tests a member's checksum at its last byte, so only its header may be read without ``whole``."""
        if self.inside is None:
            with self.path.open("rb") as file:
                yield file
        else:
            with _zip(self.path) as archive, archive.open(self.inside.filename) as stream:
                member = _Inflating(stream, self.inside.file_size)
                member.inflate(self.inside.file_size if whole else 0)
                yield member


class Slices(NamedTuple):
    """The chosen slices by name, and what a reader of the results should know of the choice."""

    images: dict[str, Tensor]
    notes: list[str]


# A command checks the test set before the queue, and each job of a sweep then asks for it again.
_last_read: dict[str, Slices] = {}


def div2k_entries(root: Path | None) -> list[Entry]:
    return [Entry(name, partial(_read_picture, member)) for name, member in _members(DIV2K, root).items()]


def lodopab_slices(root: Path | None, count: int | None, progress: Progress, cache: Path | None) -> Slices:
    """``count`` slices, evenly spaced. Those from a zip are remembered under its checksums, also in ``cache``."""
    members = _members(LODOPAB, root)
    checksums = [(name, m.inside.CRC, m.inside.file_size) for name, m in members.items() if m.inside is not None]
    if not checksums:
        return _read_slices(members, count, progress)

    key = json.dumps([_CACHE_VERSION, count, checksums])
    stored = cache and _stored_slices(cache / _CACHE_FILE, key)
    slices = stored or _last_read.get(key) or _read_slices(members, count, progress)
    _last_read.clear()
    if len(slices.images) <= _MOST_CACHED:
        _last_read[key] = slices
        if cache and not stored:
            with atomic_path(cache / _CACHE_FILE) as path:
                metadata = {"key": key, "contents": json.dumps([list(slices.images), slices.notes])}
                path.write_bytes(safetensors.torch.save(slices.images, metadata))
    return slices


def _stored_slices(path: Path, key: str) -> Slices | None:
    with suppress(OSError, safetensors.SafetensorError), safetensors.safe_open(path, framework="pt") as file:
        if (metadata := file.metadata() or {}).get("key") == key:
            names, notes = json.loads(metadata["contents"])
            return Slices({name: file.get_tensor(name).clone() for name in names}, notes)
    return None


def _read_slices(members: dict[str, _Member], count: int | None, progress: Progress) -> Slices:
    progress("Reading LoDoPaB", 0, len(members))
    *others, last = members
    lengths = {}
    for name in others:
        with _stack(members[name], whole=False) as stack:
            lengths[name] = len(stack)
    # The last file is as long as the others, and the slices that it has no use for are zero.
    with _stack(members[last]) as stack:
        padded = stack[:]
    lengths[last] = len(np.trim_zeros(padded.any(axis=(1, 2)), "b"))

    places = [(name, k) for name, length in lengths.items() for k in range(length)]
    if not places:
        raise InputError(f"Every slice of {members[last]} is blank. {LODOPAB.advice}")
    notes = []
    if padding := len(padded) - lengths[last]:
        notes.append(f"Not counted: the {padding} blank slices that pad {last}.")
    if len(places) != LODOPAB_SLICES:
        notes.append(f"The files hold {len(places):,} slices, where LoDoPaB's test split has {LODOPAB_SLICES:,}.")
    if count is not None and count < len(places):
        places = [places[round(position)] for position in np.linspace(0, len(places) - 1, count)]

    images = {}
    for name, chosen in itertools.groupby(places, key=lambda place: place[0]):
        with nullcontext(padded) if name == last else _stack(members[name]) as stack:
            for _, k in chosen:
                images[f"{name}[{k}]"] = image = torch.from_numpy(stack[k].astype(np.float32))[None]
                require_finite(f"Slice {k} of {members[name]}", image)
        progress("Reading LoDoPaB", list(members).index(name) + 1, len(members))
    return Slices(images, notes)


def _members(download: Download, root: Path | None) -> dict[str, _Member]:
    if root is None or not root.exists():
        problem = "eval.root is not set" if root is None else f"{root} does not exist"
        raise InputError(f"{download.title} is missing: {problem}. {download.advice}")
    if root.is_dir():
        members = {path.name: _Member(path) for path in sorted(root.rglob("*"))}
    else:
        with _zip(root) as archive:
            members = {
                PurePosixPath(info.filename.replace("\\", "/")).name: _Member(root, info) for info in archive.infolist()
            }
    wanted = {name: members[name] for name in sorted(members) if re.fullmatch(download.pattern, name, re.IGNORECASE)}
    if not wanted and root.is_dir() and download.archive in members:
        return _members(download, members[download.archive].path)
    if not wanted:
        raise InputError(f"{root} holds none of the files of {download.title}. {download.advice}")
    return wanted


@contextmanager
def _zip(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise InputError(f"{path} is not a whole zip file ({error}). Download it again.") from error


@contextmanager
def _stack(member: _Member, whole: bool = True) -> Iterator[h5py.Dataset]:
    try:
        with member.open(whole) as file, h5py.File(file) as contents:
            slices = contents.get("data")
            if not isinstance(slices, h5py.Dataset) or slices.ndim != 3 or 0 in slices.shape:
                raise InputError(f"{member} has no stack of slices under the key 'data'. {LODOPAB.advice}")
            yield slices
    except OSError as error:
        raise InputError(f"{member} is cut off, or is not an HDF5 file ({error}). {LODOPAB.advice}") from error


def _read_picture(member: _Member) -> Tensor:
    with member.open() as file:
        return read_image(file, name=str(member))
