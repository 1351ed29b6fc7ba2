"""DICOM slices, in the units that their rescale gives: Hounsfield units for CT."""

from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np
import pydicom
from pydicom.pixels import apply_color_lut, apply_modality_lut

from ppm.io import lossless_jpeg
from ppm.io.lengths import in_metres
from ppm.io.limits import check_picture_size, check_value_count
from ppm.io.opening import FileError
from ppm.io.picture import Picture

# The floor of the Hounsfield scale. Scanners mark what lies outside their circle with values below it, often
# other than the padding value that they declare.
LOWEST_HOUNSFIELD = -1024


def dicom_pages(file: IO[bytes], name: str) -> Iterator[Picture]:
    # force: files from before the standard's part 10 have no preamble.
    header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
    if "Rows" not in header or "Columns" not in header:
        raise FileError(f"{name} holds no DICOM picture: it is cut off, another kind of record, or not DICOM at all.")
    frames, channels = int(header.get("NumberOfFrames") or 1), header.get("SamplesPerPixel", 1)
    check_picture_size(name, header.Rows, header.Columns)
    check_value_count(name, frames * header.Rows * header.Columns * channels)

    lossless_jpeg.register()
    file.seek(0)
    dataset = pydicom.dcmread(file, force=True)
    dataset.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
    spacing = dataset.get("PixelSpacing")
    height, width = (in_metres(mm, "mm") for mm in (spacing if np.shape(spacing) == (2,) else (0, 0)))
    size = (height, width) if height and width else None
    for frame, stored in enumerate(dataset.pixel_array.reshape(frames, header.Rows, header.Columns, channels)):
        yield replace(_picture(stored, dataset, _rescale_of(dataset, frame)), pixel_size=size)


def _rescale_of(dataset: pydicom.Dataset, frame: int) -> pydicom.Dataset | None:
    """Whichever holds the rescale: the file itself or, in an enhanced file, a functional group."""
    groups = [
        *dataset.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *dataset.get("SharedFunctionalGroupsSequence", []),
    ]
    holders = [item for group in groups for item in group.get("PixelValueTransformationSequence", [])] + [dataset]
    return next((h for h in holders if h.get("RescaleSlope") is not None or h.get("ModalityLUTSequence")), None)


def _picture(stored: np.ndarray, dataset: pydicom.Dataset, rescale: pydicom.Dataset | None) -> Picture:
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        return Picture.from_array(apply_color_lut(stored[..., 0], dataset))
    padding = _padding(stored, dataset)
    if padding.any() and not padding.all():
        stored = np.where(padding, stored[~padding].min(), stored)

    is_ct = dataset.get("Modality") == "CT" and stored.shape[2] == 1
    if dataset.PhotometricInterpretation == "MONOCHROME1" and not (is_ct and _changes_values(rescale)):
        stored = _inverted(stored, dataset)  # Hounsfield units mean the same however they are shown
    if rescale is not None or is_ct or stored.dtype.kind == "f":
        values = (stored if rescale is None else apply_modality_lut(stored, rescale)).astype(np.float32)
        return Picture.from_array(
            np.where(padding, LOWEST_HOUNSFIELD, values.clip(LOWEST_HOUNSFIELD)) if is_ct else values
        )
    return Picture.from_array(stored, _white(dataset))


def _changes_values(rescale: pydicom.Dataset | None) -> bool:
    return rescale is not None and (rescale.get("RescaleSlope"), rescale.get("RescaleIntercept") or 0) != (1, 0)


def _white(dataset: pydicom.Dataset) -> int:
    return int(2 ** (dataset.BitsStored - dataset.PixelRepresentation) - 1)


def _inverted(stored: np.ndarray, dataset: pydicom.Dataset) -> np.ndarray:
    if stored.dtype.kind == "f":
        return stored  # floats have no white to count down from
    # Signed samples below zero would overflow, and are mirrored within their own range.
    return ~stored if stored.min() < 0 else _white(dataset) - stored


def _padding(stored: np.ndarray, dataset: pydicom.Dataset) -> np.ndarray:
    value = dataset.get("PixelPaddingValue")
    if not isinstance(value, int):
        return np.zeros(stored.shape, dtype=bool)
    # The cast wraps around, which mends a negative padding value that was written as unsigned.
    ends = np.array([value, dataset.get("PixelPaddingRangeLimit", value)]).astype(stored.dtype)
    return (ends.min() <= stored) & (stored <= ends.max())
