"""Opening a file, telling its format from its contents, and naming it in whatever goes wrong."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from ppm.errors import InputError

FilePath = str | os.PathLike[str]
Source = FilePath | bytes | IO[bytes]

# Each format's usual suffixes, and the (offset, bytes) of which any one marks it.
FORMATS: dict[str, tuple[tuple[str, ...], tuple[tuple[int, bytes], ...]]] = {
    # First, because the preamble of a DICOM file may itself be a TIFF header.
    "DICOM": ((".dcm", ".dicom", ".ima"), ((128, b"DICM"),)),
    "PNG": ((".png",), ((0, b"\x89PNG"),)),
    "JPEG": ((".jpg", ".jpeg", ".jpe", ".jfif"), ((0, b"\xff\xd8\xff"),)),
    "TIFF": ((".tif", ".tiff"), ((0, b"II*\0"), (0, b"MM\0*"), (0, b"II+\0"), (0, b"MM\0+"))),
    "WebP": ((".webp",), ((8, b"WEBP"),)),
    "GIF": ((".gif",), ((0, b"GIF87a"), (0, b"GIF89a"))),
    "NumPy": ((".npy",), ((0, b"\x93NUMPY"),)),
    "MATLAB": ((".mat",), ((0, b"MATLAB 5.0"), (0, b"MATLAB 7.3"))),
    "HDF5": ((".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".nx5"), ((0, b"\x89HDF"),)),
    "MRC": ((".mrc", ".mrcs", ".st", ".ali", ".preali"), ((208, b"MAP \x44"), (208, b"MAP \x11"))),
    "Nikon": ((".xtekct",), ((0, b"[XTekCT]"),)),
    "BMP": ((".bmp",), ((0, b"BM"),)),
    "PNM": (
        (".pgm", ".ppm", ".pbm", ".pnm"),
        tuple((0, b"P%d%c" % (kind, space)) for kind in range(1, 7) for space in b" \r\n"),
    ),
}
SCAN_FORMATS = ("HDF5", "MRC", "Nikon")  # these hold nothing else
PICTURE_FORMATS = tuple(name for name in FORMATS if name not in ("MATLAB", *SCAN_FORMATS))


class FileError(InputError):
    """A fault in a file, in a message that already names the file."""


def format_of_suffix(name: FilePath) -> str | None:
    suffix = Path(name).suffix.lower()
    return next((kind for kind, (suffixes, _) in FORMATS.items() if suffix in suffixes), None)


def format_of_contents(file: IO[bytes]) -> str | None:
    file.seek(0)
    head = file.read(256)
    file.seek(0)
    return next((kind for kind, (_, marks) in FORMATS.items() if any(head.startswith(m, at) for at, m in marks)), None)


@contextmanager
def opened(source: Source, name: str | None = None) -> Iterator[tuple[IO[bytes], str]]:
    """Yield ``source`` as a seekable binary file, with the name by which messages call it."""
    if isinstance(source, bytes):
        yield io.BytesIO(source), name or "The data"
    elif isinstance(source, str | os.PathLike):
        path = Path(source)
        if not path.is_file():
            problem = "is not a file" if path.exists() else "does not exist"
            raise FileError(f"{path} {problem}. Check the path.")
        if path.stat().st_size == 0:
            raise FileError(f"{path} is empty. Copy or export it again.")
        try:
            file = path.open("rb")
        except OSError as error:
            raise FileError(f"{path} cannot be opened: {error.strerror}.") from error
        with file:
            yield file, name or str(path)
    else:
        yield source, name or str(getattr(source, "name", "The file"))


@contextmanager
def decoding(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a decoder raises on a damaged file into one message. Each library has a dozen kinds."""
    try:
        yield
    except (FileError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise FileError(
            f"{name} cannot be read as {kind}: it is cut off, damaged or of an unsupported kind ({cause}). "
            "Copy or export it again."
        ) from error


def require_real(name: str, dtype: np.dtype) -> None:
    if dtype.kind not in "buif":
        raise FileError(f"{name} holds values of type {dtype}, but must hold real numbers.")


def require_finite(name: str, values: np.ndarray) -> None:
    if values.dtype.kind == "f" and (count := values.size - np.count_nonzero(np.isfinite(values))):
        raise FileError(f"{name} holds {count} NaN or infinite values. Replace them first, as numpy.nan_to_num does.")


def npy_shape(file: IO[bytes], name: str) -> tuple[int, ...]:
    """The shape in the header of a .npy file of real numbers."""
    major, _ = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    file.seek(0)
    require_real(name, dtype)
    return shape
