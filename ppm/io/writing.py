"""Writing pictures, atomically, with as many of their bits as the format holds."""

import struct
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from jaxtyping import Float
from PIL import Image
from torch import Tensor

from ppm.atomic import atomic_path
from ppm.checks import require_finite
from ppm.errors import InputError
from ppm.io.opening import FilePath, format_of_suffix
from ppm.io.picture import Picture, quantise

# The most bits of a sample. TIFF and NumPy hold any number type, and several pages.
BITS = {"PNG": 16, "PNM": 16, "JPEG": 8, "WebP": 8, "BMP": 8, "TIFF": 32, "NumPy": 32}
LONGEST_SIDE = {"JPEG": 65_500, "WebP": 16_383}
PILLOW_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WebP": {"lossless": True, "exact": True},
}
PNG_HEADER_BYTES = 33


def write_image(path: FilePath, image: Float[Tensor, "channel height width"], *, bits: int | None = None) -> None:
    """Write a picture of one channel or three, in the format that the suffix names.

    With ``bits`` of 8 or 16, values from 0 to 1 become integers and the rest are clipped; 32 keeps them as floats. The
    default is the most that the format holds.
    """
    most = BITS[check_writable(path)]
    allowed = [number for number in (8, 16, 32) if number <= most]
    if bits is not None and bits not in allowed:
        raise InputError(f"bits must be one of {allowed} for {path}, but it is {bits!r}.")
    if not isinstance(image, Tensor) or not image.is_floating_point() or image.ndim != 3 or len(image) not in (1, 3):
        raise InputError(
            "image must be a floating-point tensor of shape (channel, height, width), with 1 or 3 channels."
        )
    require_finite("image", image)
    values = image.detach().cpu().float().permute(1, 2, 0).numpy()
    bits = bits or most
    write_pictures(path, [Picture.from_array(values if bits == 32 else quantise(values, np.dtype(f"uint{bits}")))])


def check_writable(path: FilePath, pages: int = 1, longest_side: int = 1) -> str:
    """Return the format that ``path`` names, if it can hold such pictures."""
    kind = format_of_suffix(path)
    if kind is None or kind not in BITS:
        raise InputError(
            f"{path} names no format that we write. End it in .png, .tif, .npy, .jpg, .webp, .bmp or .ppm."
        )
    if pages > 1 and BITS[kind] < 32:
        raise InputError(f"{path} can hold one picture, but there are {pages}. End it in .tif or .npy.")
    if longest_side > LONGEST_SIDE.get(kind, longest_side):
        raise InputError(f"{path} can hold at most {LONGEST_SIDE[kind]} pixels a side. End it in .png or .tif.")
    return kind


def write_pictures(path: FilePath, pictures: Sequence[Picture], note: str = "") -> None:
    """Write the pages of one file, one at a time. What the format cannot hold is pointed out in a warning.

    ``note`` becomes the description of a TIFF, and the comment of a PNG or JPEG.
    """
    note = note.encode("ascii", "replace").decode()
    kind = check_writable(path, len(pictures), max(pictures[0].samples.shape))
    with atomic_path(path) as partial:
        if kind == "TIFF":
            _write_tiff(partial, pictures, note)
        elif kind == "NumPy":
            _write_npy(partial, pictures)
        else:
            _write_single(partial, kind, _fitted(pictures[0], kind, path), note)


def _write_tiff(path: Path, pictures: Sequence[Picture], note: str) -> None:
    with tifffile.TiffWriter(path, bigtiff=sum(picture.samples.nbytes for picture in pictures) > 2**31) as tiff:
        for page, picture in enumerate(pictures):
            size = picture.pixel_size
            size = size if size and all(2**-32 < 1e-2 / side < 2**32 for side in size) else None  # as the tags hold
            tiff.write(
                _without_single_channel(picture.channels()),
                photometric="rgb" if picture.samples.shape[2] == 3 else "minisblack",
                planarconfig="contig",
                extrasamples=None if picture.alpha is None else ["unassalpha"],
                iccprofile=picture.icc_profile,
                description=note if note and page == 0 else None,
                metadata=None,
                resolution=None if size is None else (1e-2 / size[1], 1e-2 / size[0]),
                resolutionunit=None if size is None else "CENTIMETER",
            )


def _write_npy(path: Path, pictures: Sequence[Picture]) -> None:
    first = _without_single_channel(pictures[0].samples)
    shape = first.shape if len(pictures) == 1 else (len(pictures), *first.shape)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": first.dtype.str, "fortran_order": False, "shape": shape})
        for page in (_without_single_channel(picture.samples) for picture in pictures):
            if (page.shape, page.dtype) != (first.shape, first.dtype):
                raise InputError("A .npy file cannot hold pages that differ in size or number type. Write a .tif.")
            file.write(page.tobytes())


def _write_single(path: Path, kind: str, picture: Picture, note: str) -> None:
    array = np.ascontiguousarray(_without_single_channel(picture.channels()))
    if kind == "PNG":
        png = bytes(imagecodecs.png_encode(array))
        # Pillow, which would write these chunks, has no 16-bit colour.
        profile = picture.icc_profile and _png_chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc_profile))
        comment = _png_chunk(b"tEXt", b"Comment\0" + note.encode()) if note else b""
        path.write_bytes(png[:PNG_HEADER_BYTES] + (profile or b"") + comment + png[PNG_HEADER_BYTES:])
    elif kind == "PNM":
        header = f"P{5 if array.ndim == 2 else 6}\n{array.shape[1]} {array.shape[0]}\n{picture.white}\n"
        path.write_bytes(header.encode() + array.astype(array.dtype.newbyteorder(">")).tobytes())
    else:
        options = PILLOW_OPTIONS.get(kind, {})
        Image.fromarray(array).save(path, kind, icc_profile=picture.icc_profile, comment=note, **options)


def _fitted(picture: Picture, kind: str, path: FilePath) -> Picture:
    """``picture`` in unsigned integers that the format holds."""
    if picture.alpha is not None and kind not in ("PNG", "WebP"):
        warnings.warn(f"{path} cannot hold the alpha channel. A .png or .tif can.", stacklevel=3)
        picture = replace(picture, alpha=None)
    stored = picture.samples.dtype
    if stored.kind == "u" and 8 * stored.itemsize <= BITS[kind]:
        return picture

    values = picture.channels() / (picture.white or 1)
    colours = values[..., : picture.samples.shape[2]]
    low, high = colours.min(), colours.max()
    loss = f"{path} holds only {BITS[kind]}-bit integers"
    if stored.kind != "u" and not (low > -0.25 and 0.5 < high < 1.25):  # not a photograph from 0 to 1, but measurements
        colours[...] = (colours - low) / ((high - low) or 1)
        loss += f", so black stands for {low:.4g} and white for {high:.4g}"
    elif clipped := np.count_nonzero(np.abs(colours - 0.5) > 0.5):
        loss += f", so {100 * clipped / colours.size:.3g} % of the values are clipped, from {low:.4g} to {high:.4g}"
    warnings.warn(f"{loss}. A .tif keeps the values.", stacklevel=3)
    return Picture.from_array(quantise(values, np.dtype(f"uint{BITS[kind]}")), icc_profile=picture.icc_profile)


def _png_chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def _without_single_channel(array: np.ndarray) -> np.ndarray:
    return array[..., 0] if array.shape[2] == 1 else array
