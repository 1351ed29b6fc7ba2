"""From a file of any format to a scan: its layout, fields and angles."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppm.checks import positive_number
from ppm.errors import InputError
from ppm.io.angles import GivenAngles
from ppm.io.folders import files_in
from ppm.io.limits import check_picture_size, check_sinogram_size
from ppm.io.opening import FileError, FilePath, format_of_contents, format_of_suffix, opened, require_finite
from ppm.io.scans.contents import Contents
from ppm.io.scans.nikon import nikon_contents
from ppm.io.scans.projections import folder_contents
from ppm.io.scans.scan import FEWEST_VIEWS, Origin, Scan, ScanFile
from ppm.io.scans.stacks import Stack, mean_page, open_stack
from ppm.io.scans.tilt_series import mrc_contents
from ppm.io.scans.workspaces import matlab_contents, matlab_field

Axes = tuple[int, int, int]


def read_scan(path: FilePath, **options: Any) -> Scan:
    """Read a scan into memory. The options are those of :func:`open_scan`."""
    return open_scan(path, **options).read()


def open_scan(
    path: FilePath,
    *,
    rows: slice = slice(None),
    stack: str | None = None,
    transpose: bool | None = None,
    angles: int | str | FilePath | Sequence[float] | None = None,
    angle_unit: str | None = None,
    flat: FilePath | float | None = None,
    dark: FilePath | float | None = None,
) -> ScanFile:
    """Open a scan of any size, to be read in blocks of detector rows.

    Only the rows that are asked for are held in memory, except from MATLAB files, which are loaded whole. What a header
    says is in the scan's ``origin``, and `prepare_scan` applies it.

    A folder
        The projections lie in it or in a folder just below. Files and subfolders named with ``flat``, ``white``,
        ``ff``, ``ob``, ``ref`` or ``gain`` are flat fields, and those with ``dark``, ``df`` or ``offset`` dark ones.
        The angles' file is named with ``angle``, ``theta`` or ``tilt``. A list that repeats its end angles for the
        fields is trimmed. Without a list, a gap in the numbering is an error. Pictures of another name are left out,
        with a warning.
    Flat and dark fields
        Of an HDF5 or MATLAB file, the frames that are marked or named as that field are averaged, or else its only
        frames. A flat field in the shape of a single sinogram is a blank scan, with one value for each reading.
    HDF5
        External links, virtual datasets and hdf5plugin's filters are read. If a link's target is missing, give
        ``flat``, ``dark`` or ``angles`` yourself. A chunk with a filter is unpacked whole, and one without may have
        any size. A file that its writer still holds open is refused.
    Data Exchange
        Where tomoscan stored one blank frame as a field, ``dark_field_value`` or ``flat_field_value`` is its level.
    NeXus
        Without ``rotation_angle``, a list of the right length that is named like an angle is used. Frames are flipped
        back by ``x_flipped``, ``y_flipped`` or a half turn in the detector's ``transformations``. An entry whose
        ``version`` is 1.x has the ESRF's older axes.
    MATLAB
        The number of angles says which axis has the views, and pages are on the last. HelTomo's
        ``distanceSourceOrigin``, ``distanceSourceDetector`` and ``pixelSizePost`` make it a fan beam, whose axis is
        taken in the middle if it turns less than 180°. In the command, ``operator.source_distance`` replaces that
        geometry, and ``operator=xct_fourier`` makes it parallel.
    MRC
        The tilts are about the pictures' vertical. They come from the ``.tlt``, else the ``.rawtlt``, else an extended
        header of SerialEM, Agard or FEI, and are never guessed. A ``Tilt axis angle`` more than a pixel off the
        vertical is refused, unless the name or a later title says that it was aligned, or you set ``transpose``.
        128 is added to bytes that IMOD flags as signed, or that go below zero, and 32,768 to 16-bit values whose mean
        is below −8,192. ``dark=128`` takes the 128 off again, and ``dark=-128`` adds it.
    TIFF
        Counts tagged WhiteIsZero are not inverted, since ImageJ sets that tag for display. A stack of fewer than 8
        detector rows needs no ``stack``.
    The pixel size
        It is read from NeXus (``x_pixel_size``, the sample's before the detector's), Data Exchange
        (``objective/resolution``, ``actual_pixel_size_x``), HelTomo, MRC (unless it is 1 Å), DICOM, and TIFF (unless
        it is 72 or 96 dpi). For a fan that you describe yourself, it is the file's over ``detector_spacing``, and is
        left out if ``detector_distance`` is 0.

    Args:
        path: Data Exchange, NXtomo, MRC, MATLAB or Nikon; a sinogram or a stack; or a folder of views.
        rows: Which detector rows.
        stack: Whether the pages of a stack are "projections" or "sinograms". Needed only if its shape leaves a doubt.
        transpose: Whether views are the columns of a sinogram; for projections, whether the axis lies along their rows.
        angles: In place of the file's: a list, a file, or a range, as "0:180" without its end or "0..180" with it.
        angle_unit: "degrees" or "radians", in place of the unit that a file names.
        flat, dark: In place of the file's: frames in any format that ``path`` takes, or their level.
    """
    if stack not in (None, "projections", "sinograms"):
        raise InputError(f"stack must be 'projections' or 'sinograms', but it is {stack!r}.")
    if not isinstance(rows, slice) or (rows.step or 1) < 0:
        raise InputError(f"rows must be a rising slice, as slice(0, 16), but it is {rows!r}.")
    name, given = str(path), GivenAngles(angles, angle_unit)
    helpers = [Path(value) for value in (flat, dark, given.file) if isinstance(value, str | os.PathLike)]
    contents = _contents(Path(path), helpers)
    if contents.askew and transpose is None:
        raise FileError(contents.askew)
    frames = contents.frames

    axes = _axes(contents, name, stack, transpose)
    available, views, columns = (frames.shape[axis] for axis in axes)
    if not (chosen := range(available)[rows]):
        raise FileError(f"{name} has the detector rows 0 to {available - 1}, and rows chooses none of them.")
    check_sinogram_size(name, views, columns)
    check_picture_size(f"The detector of {name}", available, columns)

    files = [*frames.files, *contents.files, *helpers]
    fields: list[Tensor | None] = []
    for kind, value in (("flat", flat), ("dark", dark)):
        source = contents.field(kind) if value is None else _given_field(value, kind)
        if not isinstance(source, Stack):
            fields.append(None if source is None else torch.tensor(source).expand(len(chosen), 1, columns))
            continue
        files += source.files
        source = source.flipped(*contents.flips)
        if kind == "flat" and available == 1 and source.shape == frames.shape and not contents.fields_like_frames:
            fields.append(ScanFile(source, axes, chosen, None, None, None, Origin(source.name), ()).read().sinograms)
        else:
            fields.append(_field(source, axes, value is None and contents.fields_like_frames, available, columns)[rows])

    if not given.is_complete and (written := contents.angles()) is not None:
        given.of(name, views, columns)
        given = GivenAngles.from_file(written, angle_unit, name)
    radians = given.of(name, views, columns)
    # A square sinogram, or one without a list of angles, may lie either way.
    layout_is_open = axes[0] == 0 and transpose is None and (given.number is None or views == columns)
    undone = [way for way, flip in zip(("upside down", "mirrored"), contents.flips, strict=True) if flip]
    origin = replace(
        contents.origin,
        name=name,
        angles=given.source,
        unit_is_guessed=given.unit_is_guessed,
        layout_is_guessed=layout_is_open,
        pixel_size=contents.origin.pixel_size or (frames.pixel_size if axes[2] == 2 else None),
        notes=contents.origin.notes + (f"the frames are {' and '.join(undone)}, which is undone",) * bool(undone),
    )
    frames = frames.flipped(*contents.flips)
    return ScanFile(frames, axes, chosen, fields[0], fields[1], radians, origin, tuple(dict.fromkeys(files)))


def _format_of(path: Path) -> str | None:
    if path.is_dir():
        return None
    with opened(path) as (file, _):
        return format_of_contents(file) or format_of_suffix(path)


def _given_field(value: FilePath | float, kind: str) -> Stack | float:
    if not isinstance(value, str | os.PathLike):
        # A dark level below zero is an offset that was subtracted.
        is_offset = kind == "dark" and isinstance(value, int | float) and -math.inf < value <= 0
        return float(value) if is_offset else positive_number(kind, value)
    path = Path(value)
    if (found := _format_of(path)) == "HDF5":
        from ppm.io.scans.beamlines import hdf5_field  # h5py is slow to import

        return hdf5_field(path, kind)
    if found in ("MRC", "MATLAB"):
        return mrc_contents(path).frames if found == "MRC" else matlab_field(path, kind)
    return open_stack(path)


def _contents(path: Path, helpers: list[Path]) -> Contents:
    if path.is_dir():
        settings = files_in(path, ("Nikon",))
        return nikon_contents(settings[0]) if len(settings) == 1 else folder_contents(path, helpers)
    if (kind := _format_of(path)) == "HDF5":
        from ppm.io.scans.beamlines import hdf5_contents  # h5py is slow to import

        return hdf5_contents(path)
    if kind == "Nikon":
        return nikon_contents(path)
    if kind in ("MRC", "MATLAB"):
        return mrc_contents(path) if kind == "MRC" else matlab_contents(path)
    return Contents(open_stack(path))


def _axes(contents: Contents, name: str, stack: str | None, transpose: bool | None) -> Axes:
    """Which axes of the frames are (row, view, column)."""
    if contents.axes is not None and stack is None and transpose is None:
        return contents.axes
    shape = contents.frames.shape
    stack = "sinograms" if shape[0] == 1 else stack or contents.stack
    if stack is None:
        if min(shape[:2]) >= FEWEST_VIEWS:
            raise FileError(
                f"{name} is a stack of shape {shape}, whose pages may be projections or sinograms. Say which, with "
                "stack=projections or stack=sinograms."
            )
        stack = "sinograms" if shape[0] <= shape[1] else "projections"
    across, along = (2, 1) if transpose else (1, 2)
    return (0, across, along) if stack == "sinograms" else (across, 0, along)


def _field(frames: Stack, axes: Axes, like_frames: bool, rows: int, columns: int) -> Tensor:
    """The mean of the flat or dark frames, as (row, 1, column)."""
    if like_frames and axes[0] == 0 and frames.shape[0] == rows:
        check_picture_size(frames.name, *frames.shape[1:])
        pages = frames.read(range(rows), (slice(None), slice(None)))
        field = np.stack([page.mean(axis=axes[1] - 1, dtype=np.float64) for page in pages])
    else:
        field = mean_page(frames)
        if field.shape[1] != columns or (axes[0] == 2 and field.shape[0] == columns):
            field = field.T if field.shape[0] == columns else field
        if rows == 1:  # beside a single sinogram, the lines of a picture are repeated frames
            field = field.mean(axis=0, keepdims=True)
    if field.shape[1] != columns:
        raise FileError(f"{frames.name} has {field.shape[1]} columns, but the scan has {columns}.")
    if len(field) not in (1, rows):
        raise FileError(f"{frames.name} has {len(field)} detector rows, but the scan has {rows}.")
    with np.errstate(over="ignore"):
        field = np.ascontiguousarray(field, dtype=np.float32)
    require_finite(frames.name, field)
    return torch.from_numpy(field).expand(rows, columns)[:, None]
