"""Where test images come from. Each source lists its images without reading them."""

import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from pathlib import Path, PurePosixPath
from typing import IO

import h5py
import numpy as np
import pydicom
import torch
from torch import Tensor

from ppm.checks import require_finite
from ppm.errors import InputError
from ppm.evaluation.preprocessing import lodopab_scale, unit_range
from ppm.io import list_images, read_image

# The other sample files of these two packages are downloads.
SAMPLE_PICTURES = {"astronaut": "astronaut.png", "cat": "chelsea.png", "coffee": "coffee.png", "rocket": "rocket.jpg"}
SAMPLE_SLICES = {"skull base": "J2K_pixelrep_mismatch.dcm", "spine": "CT_small.dcm", "head": "693_J2KI.dcm"}


@dataclass(frozen=True)
class Entry:
    """One image: ``read()`` gives (channel, height, width) in [0, 1]."""

    name: str
    read: Callable[[], Tensor]
    is_ct: bool = False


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


@dataclass(frozen=True)
class _Member:
    """A file on disk, or inside a zip."""

    path: Path
    inside: str | None = None

    def __str__(self) -> str:
        return str(self.path) if self.inside is None else f"{self.inside} in {self.path}"

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        if self.inside is None:
            with self.path.open("rb") as file:
                yield file
        else:
            with _zip(self.path) as archive, archive.open(self.inside) as file:
                yield file


def sample_entries(ct: bool) -> list[Entry]:
    folder = Path(str(files("pydicom") / "data/test_files" if ct else files("skimage") / "data"))
    samples = SAMPLE_SLICES if ct else SAMPLE_PICTURES
    return [Entry(name, partial(_read_sample, folder / file, ct), ct) for name, file in samples.items()]


def folder_entries(root: Path, count: int | None) -> list[Entry]:
    entries = []
    for path in list_images(root, recursive=True)[:count]:
        is_ct = _ct_header(path) is not None
        entries.append(Entry(path.relative_to(root).as_posix(), partial(_read_file, path, is_ct), is_ct))
    return entries


def is_from_lidc(path: Path) -> bool:
    header = _ct_header(path)
    return header is not None and "LIDC-IDRI" in f"{header.get('PatientID')} {path.resolve()}"


def div2k_entries(root: Path | None) -> list[Entry]:
    return [Entry(name, partial(_read_picture, member)) for name, member in _members(DIV2K, root).items()]


def lodopab_entries(root: Path | None) -> list[Entry]:
    entries = []
    for name, member in _members(LODOPAB, root).items():
        with _slices(member) as slices:
            entries += [Entry(f"{name}[{k}]", partial(_read_slice, member, k), True) for k in range(len(slices))]
    return entries


def _members(download: Download, root: Path | None) -> dict[str, _Member]:
    if root is None or not root.exists():
        problem = "eval.root is not set" if root is None else f"{root} does not exist"
        raise InputError(f"{download.title} is missing: {problem}. {download.advice}")
    if root.is_dir():
        members = {path.name: _Member(path) for path in sorted(root.rglob("*"))}
    else:
        with _zip(root) as archive:
            members = {PurePosixPath(name.replace("\\", "/")).name: _Member(root, name) for name in archive.namelist()}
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
def _slices(member: _Member) -> Iterator[h5py.Dataset]:
    try:
        with member.open() as file, h5py.File(file) as contents:
            slices = contents.get("data")
            if not isinstance(slices, h5py.Dataset) or slices.ndim != 3 or 0 in slices.shape:
                raise InputError(f"{member} has no stack of slices under the key 'data'. {LODOPAB.advice}")
            yield slices
    except OSError as error:
        raise InputError(f"{member} is cut off, or is not an HDF5 file ({error}). {LODOPAB.advice}") from error


def _read_slice(member: _Member, index: int) -> Tensor:
    with _slices(member) as slices:
        image = torch.from_numpy(slices[index].astype(np.float32))[None]
    require_finite(f"Slice {index} of {member}", image)
    return image


def _read_picture(member: _Member) -> Tensor:
    with member.open() as file:
        return read_image(file, name=str(member))


def _read_file(path: Path, is_ct: bool) -> Tensor:
    return (lodopab_scale if is_ct else unit_range)(read_image(path))


def _read_sample(path: Path, is_ct: bool) -> Tensor:
    # pydicom keeps these files because of their quirks, which are nothing that a user should be warned of.
    with warnings.catch_warnings(action="ignore"):
        image = _read_file(path, is_ct)
    return image.mT if is_ct else image  # Upright again, since no published figure depends on these.


def _ct_header(path: Path) -> pydicom.Dataset | None:
    with path.open("rb") as file:
        if file.read(132)[128:] != b"DICM" and path.suffix.lower() not in (".dcm", ".dicom", ".ima"):
            return None
    try:
        header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        return header if header.get("Modality") == "CT" else None
    except Exception:  # Reading the pixels will fail too, with a message that names the file.
        return None
