"""The pictures and scans in a folder, without what operating systems leave beside them."""

import re
from collections.abc import Collection
from pathlib import Path, PurePath

from ppm.errors import InputError
from ppm.io.opening import PICTURE_FORMATS, FilePath, format_of_contents, format_of_suffix


def is_image_name(name: FilePath) -> bool:
    """Whether a relative path, such as a member of a zip, has a picture's suffix and is not hidden."""
    return format_of_suffix(name) in PICTURE_FORMATS and not _is_hidden(PurePath(name))


def list_images(folder: FilePath, *, recursive: bool = False) -> list[Path]:
    """The pictures in a folder, in natural order: 2.png before 10.png. A folder without any is a ``ValueError``.

    Hidden files, ``._*``, ``__MACOSX`` and ``Thumbs.db`` are left out. The case of a suffix does not matter.
    """
    return list_files(folder, PICTURE_FORMATS, recursive=recursive)


def list_files(folder: FilePath, formats: Collection[str], *, recursive: bool = False) -> list[Path]:
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder} {'is not a folder' if folder.exists() else 'does not exist'}. Check the path.")
    if not (files := files_in(folder, formats, recursive=recursive)):
        raise InputError(f"{folder} holds no files to read. The formats are {', '.join(formats)}.")
    return files


def files_in(folder: Path, formats: Collection[str], *, recursive: bool = False) -> list[Path]:
    files = [
        path
        for path in (folder.rglob("*") if recursive else folder.iterdir())
        if not _is_hidden(path.relative_to(folder)) and path.is_file() and _format(path) in formats
    ]
    return sorted(files, key=_natural_order)


def _is_hidden(path: PurePath) -> bool:
    return any((part.startswith(".") and part != "..") or part == "__MACOSX" for part in path.parts)


def _format(path: Path) -> str | None:
    if (kind := format_of_suffix(path)) or path.name.upper() == "DICOMDIR":
        return kind
    # Scanners name their slices IM000001, or by a dotted identifier.
    try:
        with path.open("rb") as file:
            return "DICOM" if format_of_contents(file) == "DICOM" else None
    except OSError:
        return None


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    pieces = re.split(r"([0-9]+)", path.as_posix().casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], path.as_posix()
