"""Test sets: the images of a source, chosen and fitted to an operator."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from torch import Tensor

from ppm.checks import whole_number
from ppm.errors import InputError
from ppm.evaluation import downloads, sources
from ppm.evaluation.preprocessing import fit_to_shape
from ppm.evaluation.timing import Progress, no_progress
from ppm.operators import Operator

SOURCES = ("samples", "div2k", "lodopab", "folder")


@dataclass(frozen=True)
class ImageSet:
    """A test set. `load_images` reads one from files, or you can make one of your own tensors.

    A blank or constant image gives a warning, and is named in the results' notes. It stays in every mean, except that
    an all-black one has no error against the truth.

    Attributes:
        label: What the images are, for the report.
        names: A name for each image.
        images: Each has the operator's input shape, such as (channel, height, width), with no batch axis.
        notes: What is odd in them.

    Raises:
        InputError: If there is no image, or not one name for each.
    """

    label: str
    names: list[str]
    images: list[Tensor]
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not len(self.names) == len(self.images) > 0:
            raise InputError(f"A test set needs images and a name for each, but has {len(self)} and {len(self.names)}.")
        if note := self.flat_note():
            warnings.warn(note, stacklevel=3)

    def __len__(self) -> int:
        return len(self.images)

    def flat_note(self) -> str | None:
        """Names the images with nothing in them, which flatter or spoil a mean."""
        flat = [name for name, image in zip(self.names, self.images, strict=True) if _is_flat(image)]
        return f"Blank or constant, and still in the test set: {listed(flat)}." if flat else None


def listed(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def load_images(
    source: str,
    A: Operator,
    *,
    root: str | os.PathLike[str] | None = None,
    count: int | None = None,
    progress: Progress = no_progress,
    cache: Path | None = None,
) -> ImageSet:
    """Read test images for ``A``. Only the chosen ones are read, and all of them now, so that a bad one shows at once.

    They are fitted to the operator's input shape:

    - Pictures are cropped at the centre, and scaled up first if they are too small. The samples, CT slices, and
      pictures for a CT operator are scaled to fit instead.
    - CT DICOM gets LoDoPaB's preprocessing: the centre 362 × 362, transposed, as (HU · 0.01998 + 20) / 81.35858 clipped
      to [0, 1]. The sample slices are not transposed.
    - Any other picture with values outside [0, 1] is scaled into that range.
    - If the channel counts differ, every channel gets the grey picture. Every slice of a volume gets the same picture.

    Args:
        source: ``samples`` ship inside our dependencies. ``div2k`` and ``lodopab`` are the downloaded zip or its
            unpacked folder. ``folder`` is any tree of pictures or DICOM slices.
        A: The operator whose input shape the images get.
        root: Where the files are.
        count: The most images to take, or None for all. They are the first, except in LoDoPaB. There they are evenly
            spaced through the 3,553 slices, without the 31 blank ones that fill up its last file.
        progress: Told how far the reading of LoDoPaB has come.
        cache: A folder that keeps the slices chosen from LoDoPaB's zip, so that it is not inflated again.

    Raises:
        InputError: If the source is unknown, its files are missing or unreadable, or ``A`` does not take pictures.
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
        label, entries = "DIV2K validation crops", downloads.div2k_entries(folder)
    elif source == "lodopab":
        slices, notes = downloads.lodopab_slices(folder, count, progress, cache)
        images = [fit_to_shape(image, A.input_shape, whole=True) for image in slices.values()]
        return ImageSet("LoDoPaB test slices", list(slices), images, notes)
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


def _is_flat(image: Tensor) -> bool:
    channels = image.reshape(len(image), -1)
    # Scaling a constant picture leaves rounding error in it.
    return bool((channels.amax(1) - channels.amin(1)).max() <= 1e-5 * channels.abs().max())


def _folder_label(folder: Path, entries: list[sources.Entry]) -> str:
    if not all(entry.is_ct for entry in entries):
        return f"pictures in {folder.resolve().name}"
    if all(sources.is_from_lidc(folder / entry.name) for entry in entries):
        return "LIDC-IDRI slices, LoDoPaB preprocessing"
    return f"CT slices in {folder.resolve().name}, LoDoPaB preprocessing"
