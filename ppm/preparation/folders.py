"""Whether the files of a folder are the projections of one scan, or scans of their own."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ppm.errors import InputError
from ppm.io.angles import GivenAngles
from ppm.io.opening import FilePath
from ppm.io.scans.contents import words_of
from ppm.io.scans.projections import sort_folder
from ppm.io.scans.scan import FEWEST_VIEWS
from ppm.io.scans.stacks import open_stack
from ppm.preparation.guesses import pages_are_projections

_FILES_TO_LOOK_AT, _LINES_TO_LOOK_AT = 24, 64
_VIEW_WORDS = {"proj", "projection", "projections", "radio", "radiograph", "view", "tilt"}


def is_one_scan(
    folder: FilePath,
    *,
    stack: str | None = None,
    angles: Any = None,
    angle_unit: str | None = None,
    apart: Collection[Path] = (),
) -> bool:
    """Whether a folder has one file for each projection, and not one for each sinogram.

    Args:
        stack, angles, angle_unit: As for ``ppm.io.open_scan``.
        apart: Files that are named as fields or angles.
    """
    folder = Path(folder)
    if stack == "sinograms":
        return False
    files = sort_folder(folder, apart)
    views = files["views"]
    if len(views) < (2 if stack else FEWEST_VIEWS):
        return False

    pages, shapes = [], set()
    for index in np.unique(np.linspace(0, len(views) - 1, _FILES_TO_LOOK_AT).round().astype(int)):
        try:
            file = open_stack(views[index])
            shapes.add(file.shape)
            lines = slice(None, None, -(-file.shape[1] // _LINES_TO_LOOK_AT))
            pages.append(next(file.read([0], (lines, slice(None)))).astype(np.float32))
        except InputError:
            continue  # it is named when its turn comes
    if not shapes or any(shape[0] > 1 for shape in shapes):
        return False
    shape = min(shapes)
    if stack or shape[1] < FEWEST_VIEWS or len(shapes) > 1:
        return bool(stack) or len(shapes) == 1

    words = words_of(f"{views[0].parent.resolve().name} {views[0].stem}")
    count = GivenAngles(angles, angle_unit).number
    if count is not None and (count == len(views)) != (count in shape[1:]):
        return count == len(views)
    if any(word.startswith("sino") for word in words):
        return False
    if (verdict := pages_are_projections(torch.from_numpy(np.stack(pages)))) is not None:
        return verdict
    if words & _VIEW_WORDS or files["flat"] or files["dark"]:
        return True
    raise InputError(
        f"The {len(views)} files of {folder} may be the projections of one scan, or a sinogram each. Say which, with "
        "stack=projections or stack=sinograms."
    )
