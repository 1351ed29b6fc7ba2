"""The sample images, and folders of a user's own. Each source lists its images without reading them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from pathlib import Path

import pydicom
from torch import Tensor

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
