"""Test sets: the images of a source, chosen and fitted to an operator."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch import Tensor

from ppm.checks import whole_number
from ppm.errors import InputError
from ppm.evaluation import sources
from ppm.evaluation.preprocessing import fit_to_shape
from ppm.operators import LinearOperator

SOURCES = ("samples", "div2k", "lodopab", "folder")


@dataclass(frozen=True)
class ImageSet:
    """Named images of one operator's input shape, and a ``label`` that says what they are."""

    label: str
    names: list[str]
    images: list[Tensor]

    def __len__(self) -> int:
        return len(self.images)


def load_images(
    source: str, A: LinearOperator, *, root: str | os.PathLike[str] | None = None, count: int | None = None
) -> ImageSet:
    """Read test images for ``A``. Only the chosen ones are read, and all of them now, so that a bad one shows at once.

    Args:
        source: ``samples`` ship inside our dependencies. ``div2k`` and ``lodopab`` are the downloaded zip or its
            unpacked folder. ``folder`` is any tree of pictures or DICOM slices.
        A: The operator whose input shape the images get.
        root: Where the files are.
        count: The most images to take: evenly spaced through LoDoPaB, and otherwise the first.
    """
    count = None if count is None else whole_number("eval.images", count)
    folder = None if root is None or root == "" else Path(root).expanduser()
    images_ct = A.subject == "ct"
    if source == "samples":
        if folder is not None:
            raise InputError(f"eval=samples does not read eval.root. To test on {folder}, add eval=folder.")
        entries = sources.sample_entries(images_ct)
        label = "CT slices from pydicom" if images_ct else "pictures from scikit-image"
    elif source == "div2k":
        label, entries = "DIV2K validation crops", sources.div2k_entries(folder)
    elif source == "lodopab":
        label, entries = "LoDoPaB test slices", _evenly_spaced(sources.lodopab_entries(folder), count)
    elif source == "folder":
        if folder is None:
            raise InputError("eval=folder needs a folder of pictures or DICOM slices. Set eval.root to it.")
        entries = sources.folder_entries(folder, count)
        label = _folder_label(folder, entries)
    else:
        raise InputError(f"There is no test set named {source!r}. Choose from {', '.join(SOURCES)}.")

    entries = entries[:count]
    whole = images_ct or source == "samples"
    images = [fit_to_shape(entry.read(), A.input_shape, whole or entry.is_ct) for entry in entries]
    return ImageSet(label, [entry.name for entry in entries], images)


def _evenly_spaced(entries: list[sources.Entry], count: int | None) -> list[sources.Entry]:
    if count is None or count >= len(entries):
        return entries
    return [entries[round(position)] for position in np.linspace(0, len(entries) - 1, count)]


def _folder_label(folder: Path, entries: list[sources.Entry]) -> str:
    if not all(entry.is_ct for entry in entries):
        return f"pictures in {folder.resolve().name}"
    if all(sources.is_from_lidc(folder / entry.name) for entry in entries):
        return "LIDC-IDRI slices, LoDoPaB preprocessing"
    return f"CT slices in {folder.resolve().name}, LoDoPaB preprocessing"
