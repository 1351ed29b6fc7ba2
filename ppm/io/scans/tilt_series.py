"""MRC tilt series, with what IMOD, SerialEM and FEI's programs keep in the header or beside it."""

import math
import re
import struct
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ppm.io.angles import WrittenAngles, written_angles
from ppm.io.lengths import in_metres
from ppm.io.opening import decoding
from ppm.io.scans.contents import Contents
from ppm.io.scans.scan import Origin
from ppm.io.scans.stacks import Stack, mapped_stack

# The fields that IMOD adds to the header are described in its mrc_format.txt.
_SECTION_FIELDS, _IMOD_FIELDS, _IMOD_STAMP = 128, 152, 1146047817
_SERIALEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)  # of each item that a bit of nreal announces; the tilt is the first
_FAR_BELOW_ZERO = -8192
_AXIS_TITLE = re.compile(r"tilt ?axis ?angle *= *([-+]?[0-9]+(?:\.[0-9]+)?)", re.IGNORECASE)


def mrc_contents(path: Path) -> Contents:
    import mrcfile

    # permissive: older programs leave out the format's mark and the byte order, and mrcfile warns of each.
    with (
        decoding(str(path), "MRC"),
        warnings.catch_warnings(action="ignore"),
        mrcfile.mmap(path, permissive=True) as mrc,
    ):
        if mrc.data is None:
            raise OSError("its header does not fit its size")
        frames, notes = _frames(mrc, str(path))
        tilts = _tilts(mrc, frames.shape[0])
        titles = [title.decode("latin-1") for title in mrc.header.label[: mrc.header.nlabl]]
        spacing = float(mrc.voxel_size.x)

    # The refined angles come before the nominal ones, and an aligned stack shares those of the raw one.
    stems = (path.stem, path.name, path.stem.removesuffix("_ali").removesuffix("_preali"))
    beside = (path.with_name(stem + suffix) for stem in stems for suffix in (".tlt", ".rawtlt"))
    listed = next((file for file in beside if file.is_file()), None)

    def angles() -> WrittenAngles | None:
        if listed is not None:
            return written_angles(listed)
        return None if tilts is None else WrittenAngles(tilts, "degrees", "the extended header")

    # 1 Å is what programs write for a spacing that they do not know.
    origin = Origin(is_centred=True, pixel_size=None if spacing == 1 else in_metres(spacing, "Å"), notes=notes)
    return Contents(
        frames,
        "projections",
        angles=angles,
        origin=origin,
        askew=_askew(path, titles, max(frames.shape[1:])),
        files=(listed,) if listed else (),
    )


def _frames(mrc: Any, name: str) -> tuple[Stack, tuple[str, ...]]:
    """The counts, with any offset put back that made them fit a signed type."""
    data = mrc.data
    frames = mapped_stack(data, name)
    if data.dtype.kind != "i":
        return frames, ()
    frame = data.reshape(frames.shape)[frames.shape[0] // 2]
    offset = -int(np.iinfo(data.dtype).min)
    if data.dtype == np.int8:
        stamp, flags = _fields(mrc.header, "ii", _IMOD_FIELDS)
        is_signed = bool(flags & 1) if stamp == _IMOD_STAMP else None
        # IMOD long wrote unsigned bytes in the mode that the standard has for signed ones.
        if is_signed is False or (is_signed is None and mrc.header.dmax > 127):
            return mapped_stack(data.view(np.uint8), name), ()
        is_offset, is_doubtful = is_signed or min(mrc.header.dmin, frame.min()) < 0, True
    else:
        # Counts are not negative, and neither integrals nor values that were centred on zero lie that far below it.
        is_offset, is_doubtful = frame.mean() < _FAR_BELOW_ZERO, frame.min() < _FAR_BELOW_ZERO
    if not is_offset:
        return frames, (f"no offset is assumed (dark={-offset} if {offset} was subtracted)",) * int(is_doubtful)
    shifted = replace(
        frames, read=lambda pages, window: (page.astype(np.int32) + offset for page in frames.read(pages, window))
    )
    return shifted, (f"an offset of {offset} is added back to the signed values (dark={offset} takes it off)",)


def _tilts(mrc: Any, sections: int) -> np.ndarray | None:
    """The tilt angles in the extended header, in degrees, if it has plausible ones."""
    header, extended = mrc.header, b"" if mrc.extended_header is None else mrc.extended_header.tobytes()
    nint, nreal = _fields(header, "hh", _SECTION_FIELDS)
    announced = sum(size for bit, size in enumerate(_SERIALEM_BYTES) if nreal >> bit & 1)
    if header.exttyp in (b"FEI1", b"FEI2"):
        indexed = mrc.indexed_extended_header
        return None if indexed is None else _if_plausible(np.array(indexed["Alpha tilt"][:sections]))
    if header.exttyp == b"SERI" or 0 < nint == announced:
        if nreal and not nreal & 1:
            return None
        kind, start, stride, scale = "i2", 0, nint or len(extended) // sections, 100
    else:  # Agard's: integers and then floats, of which the tilt is the first
        kind, start, stride, scale = "f4", 4 * nint, 4 * (nint + nreal), 1
    dtype = np.dtype(kind).newbyteorder(header.mode.dtype.byteorder)
    if not 0 <= start <= stride - dtype.itemsize or stride * sections > len(extended):
        return None
    return _if_plausible(np.ndarray(sections, dtype, extended, start, (stride,)).astype(np.float64) / scale)


def _if_plausible(tilts: np.ndarray) -> np.ndarray | None:
    return tilts if (np.abs(tilts) <= 360).all() and np.ptp(tilts) > 0 else None


def _fields(header: Any, kinds: str, offset: int) -> tuple[int, ...]:
    return struct.unpack_from(header.mode.dtype.byteorder + kinds, header.tobytes(), offset)


def _askew(path: Path, titles: list[str], side: int) -> str | None:
    """Why the series cannot be taken as it is, if a title has its axis more than a pixel from the vertical."""
    degrees = next((float(match[1]) for title in titles if (match := _AXIS_TITLE.search(title))), 0.0)
    # Alignment keeps the raw stack's titles and adds its own, as does the coarse one, which only shifts.
    is_transformed = "preali" not in path.name and any("transformed" in title for title in titles)
    is_aligned = is_transformed or path.suffix == ".ali" or path.stem.endswith("_ali")
    if is_aligned or abs(math.sin(math.radians(degrees))) * side / 2 < 1:
        return None
    return (
        f"{path} is not aligned: its title has the tilt axis at {degrees:g}° from the vertical. Align it first, as "
        "IMOD's etomo does. If it is aligned after all, set transpose=false for a vertical axis, or transpose=true "
        "for a horizontal one."
    )
