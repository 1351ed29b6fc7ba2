"""The one reader of pictures. It goes by a file's contents, not by its suffix."""

import itertools
import math
import warnings
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import IO

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from ppm.checks import whole_number
from ppm.io.limits import check_picture_size, check_value_count
from ppm.io.opening import (
    PICTURE_FORMATS,
    SCAN_FORMATS,
    FileError,
    Source,
    decoding,
    format_of_contents,
    format_of_suffix,
    npy_shape,
    opened,
    require_finite,
)
from ppm.io.photographs import photograph_pages
from ppm.io.picture import Picture
from ppm.io.tiff import tiff_pages


def read_image(source: Source, *, page: int = 0, name: str | None = None) -> Float[Tensor, "channel height width"]:
    """Read a picture as float32, upright, with one channel or three.

    Integer pictures are scaled so that white is 1. Float pictures keep their values, and DICOM has the units of its
    rescale: Hounsfield units for CT. A palette and CMYK become RGB, and alpha is left out.

    - Signed integers are divided by their largest positive value, so zero stays zero.
    - A TIFF may be compressed or planar, in either byte order. One tagged WhiteIsZero is inverted.
    - DICOM needs no suffix, and may be plain, RLE, JPEG, JPEG Lossless, JPEG-LS or JPEG 2000. In CT, padding and
      anything below −1024 become −1024. Other slices without a rescale are scaled by their stored bits. ``MONOCHROME1``
      is inverted, so that bright is large, unless it is CT with a rescale to Hounsfield units.
    - In a ``.npy`` file, a last axis of 1, 3 or 4, or else a leading one of 1 or 3, counts as channels. Any other 3-D
      array is a stack. 64-bit integers keep their values.

    Args:
        source: A path, a file's bytes, or an open binary file such as a member of a zip.
        page: Which picture of a stack, from 0.
        name: What messages call the file, if ``source`` has no name of its own.
    """
    whole_number("page", page, minimum=0)
    with opened(source, name) as (file, name), closing(_pages(file, name)) as pages:
        picture = next(itertools.islice(pages, page, None), None)
    if picture is None:
        raise FileError(f"{name} has no page {page}. Pages count from 0.")
    return picture.pixels()


def read_stack(source: Source, *, name: str | None = None) -> Float[Tensor, "page channel height width"]:
    """Read every page of a file, each as :func:`read_image` does."""
    with opened(source, name) as (file, name):
        pictures = list(_pages(file, name))
    if len({picture.samples.shape for picture in pictures}) > 1:
        raise FileError(f"The pages of {name} differ in size. Read them one by one, with read_image(page=…).")
    return torch.stack([picture.pixels() for picture in pictures])


def read_pictures(source: Source) -> list[Picture]:
    """Read every page of a file as it is stored."""
    with opened(source) as (file, name):
        return list(_pages(file, name))


def _pages(file: IO[bytes], name: str) -> Generator[Picture, None, None]:
    labelled = format_of_suffix(name)
    kind = format_of_contents(file) or ("DICOM" if labelled == "DICOM" else None)
    if kind is None or kind not in PICTURE_FORMATS:
        found = (
            f"is an {kind} file, not a picture" if kind in SCAN_FORMATS else "is not a picture, or not one we can read"
        )
        raise FileError(f"{name} {found}. The formats are {', '.join(PICTURE_FORMATS)}.")
    if labelled not in (None, kind):
        warnings.warn(f"{name} is named as {labelled} but holds {kind}, and is read as {kind}.", stacklevel=3)

    with decoding(name, kind):
        for picture in _decode(file, name, kind):
            # Checked in float32, which the largest doubles overflow.
            if picture.white is None:
                with np.errstate(over="ignore"):
                    require_finite(name, picture.samples.astype(np.float32, copy=False))
            yield picture


def _decode(file: IO[bytes], name: str, kind: str) -> Iterator[Picture]:
    if kind == "DICOM":
        from ppm.io.dicom import dicom_pages  # pydicom takes longer to import than most pictures take to read

        return dicom_pages(file, name)
    return {"TIFF": tiff_pages, "NumPy": _npy_pages}.get(kind, photograph_pages)(file, name)


def _npy_pages(file: IO[bytes], name: str) -> Iterator[Picture]:
    shape = npy_shape(file, name)
    if len(shape) not in (2, 3, 4) or 0 in shape:
        raise FileError(f"{name} has shape {shape}, which is neither a picture nor a stack of pictures.")
    # An array does not name its axes: a last one of 1, 3 or 4, or else a leading one of 1 or 3, counts as channels.
    channels_last = len(shape) > 2 and shape[-1] in (1, 3, 4)
    channels_first = len(shape) > 2 and not channels_last and shape[-3] in (1, 3)
    if len(shape) == 4 and not (channels_last or channels_first):
        raise FileError(f"{name} has shape {shape}, but a stack needs 1 or 3 channels on its second or last axis.")
    check_picture_size(name, *(shape[-3:-1] if channels_last else shape[-2:]))
    check_value_count(name, math.prod(shape))

    array = np.lib.format.read_array(file, allow_pickle=False)
    if array.dtype.kind in "ui" and array.dtype.itemsize == 8:
        array = array.astype(np.float64)  # NumPy's default integer says nothing about where white is
    array = array if channels_last else np.moveaxis(array, -3, -1) if channels_first else array[..., None]
    return map(Picture.from_array, array.reshape(-1, *array.shape[-3:]))
