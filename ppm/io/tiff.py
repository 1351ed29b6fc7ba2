"""TIFF of any bit depth, byte order and compression, and its stacks."""

import logging
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO

import numpy as np
import tifffile
from PIL import Image
from tifffile import PHOTOMETRIC

from ppm.io.lengths import in_metres
from ppm.io.limits import check_picture_size, check_value_count
from ppm.io.opening import FileError, require_real
from ppm.io.photographs import cmyk_to_rgb
from ppm.io.picture import Picture, upright

_DEFAULT_DPI = (1, 72, 96)  # what programs write for a picture of no known size


def tiff_pages(file: IO[bytes], name: str) -> Iterator[Picture]:
    with open_tiff(file, name) as pages:
        check_value_count(name, sum(page.size for page in pages))
        for page in pages:
            yield tiff_picture(page, name)


@contextmanager
def open_tiff(file: IO[bytes], name: str) -> Iterator[list[tifffile.TiffPage]]:
    """Yield the file's pages without its thumbnails, checked but not yet decoded."""
    # tifffile logs damage and carries on with what is left; we look for it ourselves and stop.
    logger = logging.getLogger("tifffile")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with tifffile.TiffFile(file, name="picture.tif") as tiff:
            pages = [page.aspage() for page in tiff.pages]
            pages = [page for page in pages if not page.is_reduced and not page.is_mask] or pages
            for page in pages:
                check_picture_size(name, page.imagelength, page.imagewidth)
                check_value_count(name, page.size)
                require_real(name, np.dtype(page.dtype or "V"))
            _require_whole(tiff, pages)
            if (images := (tiff.imagej_metadata or {}).get("images", 1)) > len(pages):
                raise FileError(
                    f"{name} is an ImageJ stack of {images} pictures that lists only {len(pages)}, as those above 4 GB "
                    "do. Save it in parts, or as BigTIFF."
                )
            yield pages
    finally:
        logger.disabled = was_disabled


def _require_whole(tiff: tifffile.TiffFile, pages: list[tifffile.TiffPage]) -> None:
    handle = tiff.filehandle
    if not pages or tiff.pages.next_page_offset is None:
        raise OSError("it has no pages")
    handle.seek(tiff.pages.next_page_offset)
    if struct.unpack(tiff.tiff.offsetformat, handle.read(tiff.tiff.offsetsize))[0] >= handle.size:
        raise OSError("pages are missing")
    for page in pages:
        if any(at + count > handle.size for at, count in zip(page.dataoffsets, page.databytecounts, strict=True)):
            raise OSError("pixels are missing")


def tiff_picture(page: tifffile.TiffPage, name: str, *, as_stored: bool = False) -> Picture:
    """``as_stored`` is for counts, which ImageJ tags WhiteIsZero only to show them inverted."""
    array = page.asarray()
    if page.axes == "SYX":
        array = np.moveaxis(array, 0, -1)
    elif page.axes not in ("YX", "YXS"):
        raise FileError(f"{name} has pages with the axes {page.axes}. Save it with one picture to a page.")
    white = 2**page.bitspersample - 1 if array.dtype.kind == "u" and isinstance(page.bitspersample, int) else None
    profile = page.iccprofile

    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        # The standard asks for 16-bit entries, but some programs write 8.
        colours = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        array, white = colours.astype(np.uint8)[array.astype(np.uint16)], None
    elif page.photometric == PHOTOMETRIC.SEPARATED and page.samplesperpixel >= 4:
        array, profile = _without_inks(array[..., :4], white or 1, profile), None
    elif page.photometric == PHOTOMETRIC.MINISWHITE and "PhotometricInterpretation" in page.tags and not as_stored:
        # Floats have no white to count down from: they are measurements, whatever the tag says about display.
        array = ~array if array.dtype == bool else array if white is None else white - array
    elif not _is_grey_or_rgb(page):
        raise FileError(
            f"{name} has {page.samplesperpixel} channels in the colour space "
            f"{getattr(page.photometric, 'name', page.photometric)}. Save it as grey or RGB."
        )
    picture = Picture.from_array(upright(array, page.tags.valueof("Orientation")), white, profile)
    return replace(picture, pixel_size=tiff_pixel_size(page))


def tiff_pixel_size(page: tifffile.TiffPage) -> tuple[float, float] | None:
    """The height and width of an upright pixel in metres, from the resolution tags and TIFF's or ImageJ's unit."""
    down, across = page.resolution[::-1]
    unit = {2: "inch", 3: "cm"}.get(page.resolutionunit, "")
    if (imagej := page.parent.imagej_metadata) and "unit" in imagej:
        unit = str(imagej["unit"])
    if not (down > 0 and across > 0) or (unit == "inch" and across in _DEFAULT_DPI):
        return None
    height, width = in_metres(1 / down, unit), in_metres(1 / across, unit)
    if height is None or width is None:
        return None
    return (width, height) if page.tags.valueof("Orientation") in (5, 6, 7, 8) else (height, width)


def _is_grey_or_rgb(page: tifffile.TiffPage) -> bool:
    if page.photometric == PHOTOMETRIC.YCBCR:  # the JPEG decoder has made it RGB
        return page.compression in (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)
    plain = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)
    return page.photometric in plain and page.samplesperpixel <= 4


def _without_inks(cmyk: np.ndarray, white: int, profile: bytes | None) -> np.ndarray:
    if cmyk.dtype == np.uint8:
        image = Image.frombytes("CMYK", cmyk.shape[1::-1], cmyk.tobytes())
        image.info["icc_profile"] = profile
        return np.asarray(cmyk_to_rgb(image))
    paper = 1 - cmyk.astype(np.float32) / white
    rgb = white * paper[..., :3] * paper[..., 3:]
    return (rgb if cmyk.dtype.kind == "f" else rgb.round()).astype(cmyk.dtype)
