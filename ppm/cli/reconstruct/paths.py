"""Which files ``ppm reconstruct`` reads, and where each result goes."""

import os
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from ppm.errors import InputError
from ppm.io.folders import list_files
from ppm.io.opening import PICTURE_FORMATS, SCAN_FORMATS, format_of_suffix
from ppm.io.writing import BITS, check_writable


def pair_files(
    source: Path, output: str | None, *, many: bool, scans: bool, helpers: Collection[Path]
) -> dict[Path, Path]:
    """Each input with its output.

    Args:
        many: Whether ``source`` is a folder of inputs, and not one input.
        helpers: The kernel, angle and field files, which may lie among the inputs.
    """
    if many:
        files = list_files(source, (*PICTURE_FORMATS, *SCAN_FORMATS, "MATLAB") if scans else PICTURE_FORMATS)
        files = [file for file in files if not _is_among(file, helpers)]
        # Beside scans of another format, MATLAB files are notes.
        files = [file for file in files if format_of_suffix(file) != "MATLAB"] or files
        if not files:
            raise InputError(f"{source} holds nothing to reconstruct, only the files that describe the measurement.")
        folder = Path(output or f"{source.resolve()}-reconstructed")
        if folder.exists() and folder.samefile(source):
            raise InputError(f"output is the input folder, {source}. Choose another, so that no input is overwritten.")
        if folder.is_file() or (format_of_suffix(folder) and not folder.is_dir()):
            if scans and len(files) == 1:  # as a NeXus file beside the frames that it links to
                check_writable(folder)
                return {files[0]: folder}
            raise InputError(f"input is a folder, so output must be one too, but {folder} names a file.")
    elif source.is_dir() and (output is None or Path(output).is_dir() or output.endswith(("/", os.sep))):
        whole = source.resolve()
        if output is not None and Path(output).resolve() == whole:
            raise InputError(
                f"output is the input folder, {source}. Choose another, or the slices would join the scan."
            )
        return {source: Path(output, f"{whole.name}.tif") if output else Path(f"{whole}-reconstructed.tif")}
    elif output is None:
        return {source: source.with_name(f"{source.stem}-reconstructed{_result_suffix(source, scans)}")}
    elif Path(output).is_dir() or output.endswith(("/", os.sep)):
        files, folder = [source], Path(output)
    else:
        check_writable(output)
        return {source: Path(output)}

    names = {file: (file.stem if format_of_suffix(file) else file.name) + _result_suffix(file, scans) for file in files}
    # a.dcm and a.tif would both give a.tif, and on some file systems so would A.TIF.
    uses = Counter(name.casefold() for name in names.values())
    return {
        file: folder / (name if uses[name.casefold()] == 1 else file.name + _result_suffix(file, scans))
        for file, name in names.items()
    }


def check_output(output: Path, inputs: Collection[Path], overwrite: bool) -> None:
    """Refuse an output that would destroy something or cannot be written, before the work is done."""
    if _is_among(output, inputs):
        raise InputError(f"{output} is an input, and those are never overwritten. Choose another output.")
    if output.is_dir():
        raise InputError(f"{output} is a folder. Choose another output.")
    if os.path.lexists(output) and not overwrite:
        raise InputError(f"{output} exists. Add overwrite=true to replace it, or choose another output.")
    folder = next(parent for parent in output.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{output} cannot be written, because {folder} is not a folder that you may write to.")


def _result_suffix(source: Path, scans: bool) -> str:
    """The input's own, where that format can hold the result."""
    kind = format_of_suffix(source)
    return source.suffix if kind in BITS and (not scans or BITS[kind] == 32) else ".tif"


def _is_among(path: Path, others: Collection[Path]) -> bool:
    return path.exists() and any(other.exists() and path.samefile(other) for other in others)
