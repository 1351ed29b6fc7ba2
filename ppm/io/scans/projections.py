"""A folder with one file for each projection, and its flats, darks and angles."""

import itertools
import re
import warnings
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

from ppm.io.angles import WrittenAngles, written_angles
from ppm.io.folders import files_in
from ppm.io.opening import PICTURE_FORMATS, FileError
from ppm.io.scans.contents import Contents, field_named_by, words_of
from ppm.io.scans.scan import FEWEST_VIEWS
from ppm.io.scans.stacks import Stack, joined_stack

_ANGLE_FILE = re.compile(r"(?!\.).*((angle|theta|tilt).*\.(txt|csv|dat|npy|mat)|\.(raw)?tlt)", re.IGNORECASE)
# A hyphen is a minus only where it does not join the number to a word.
_NUMBER = re.compile(r"(?:(?<![a-zA-Z0-9])[-+])?[0-9]+(?:\.[0-9]+)?")


def sort_folder(folder: Path, apart: Collection[Path] = ()) -> dict[str, list[Path]]:
    """The pictures in and just below a folder as "views", "flat", "dark" and "other", by their names.

    ``apart`` are files and folders that the user has named as something else.
    """
    named = {path.resolve() for path in apart}
    places = [folder, *(place for place in sorted(folder.iterdir()) if place.is_dir() and _may_hold_frames(place))]
    files = [file for place in places for file in files_in(place, PICTURE_FORMATS)]
    files = [file for file in files if named.isdisjoint({file.resolve(), file.parent.resolve()})]
    words = {file: words_of(str(file.relative_to(folder).with_suffix(""))) for file in files}
    # A word that every file has names the sample, as in white_oak_0001.tif.
    shared = set.intersection(*words.values()) if files else set()
    kinds: dict[str, list[Path]] = {"flat": [], "dark": []}
    series: dict[tuple[Path, str], list[Path]] = defaultdict(list)
    for file in files:
        kind = field_named_by(words[file] - shared)
        (kinds[kind] if kind else series[file.parent, _NUMBER.sub("#", file.name).casefold()]).append(file)
    views: list[Path] = max(series.values(), key=len, default=[])
    return kinds | {
        "views": _in_order(views),
        "other": [f for rest in series.values() if rest is not views for f in rest],
    }


def folder_contents(folder: Path, apart: Collection[Path]) -> Contents:
    files = sort_folder(folder, apart)
    views, other = files["views"], files["other"]
    if not views:
        raise FileError(f"{folder} holds no projections. The formats are {', '.join(PICTURE_FORMATS)}.")
    if len(other) >= FEWEST_VIEWS and 4 * len(other) > len(views):
        raise FileError(
            f"{folder} holds more than one series of pictures, such as {views[0].relative_to(folder)} and "
            f"{other[0].relative_to(folder)}. Give each scan a folder of its own, and name fields as flat= and dark=."
        )
    if other:
        names = ", ".join(file.name for file in other[:3]) + ", …" * (len(other) > 3)
        warnings.warn(f"Not named like the projections of {folder}, and so left out: {names}", stacklevel=2)
    lists = sorted(file for place in {folder, views[0].parent} for file in place.iterdir() if _lists_angles(file))

    def field(kind: str) -> Stack | None:
        return joined_stack(files[kind], f"The {kind} field of {folder}") if files[kind] else None

    def angles() -> WrittenAngles | None:
        if len(lists) > 1:
            raise FileError(f"Both {lists[0]} and {lists[1]} may hold the angles. Choose one, as operator.angles.")
        if not lists:
            _refuse_gaps(views)
        return written_angles(lists[0]) if lists else None

    frames = joined_stack(views, str(folder), one_page_each=True)
    return Contents(frames, "projections", field, angles, files=tuple(lists))


def _may_hold_frames(folder: Path) -> bool:
    """Not hidden, and not a reconstruction, as ours or a scanner's."""
    return not re.search(r"^[._]|recon|(?<![a-z])rec(?![a-z])|\.unfinished-", folder.name, re.IGNORECASE)


def _lists_angles(file: Path) -> bool:
    return bool(_ANGLE_FILE.fullmatch(file.name)) and not re.search(r"\d\.npy$", file.name) and file.is_file()


def _numbers(file: Path) -> list[float]:
    return [float(number) for number in _NUMBER.findall(file.stem)]


def _in_order(files: list[Path]) -> list[Path]:
    """By value, which natural order is not for tilt_-2.tif or proj_0.25.tif."""
    return sorted(files, key=_numbers)


def _refuse_gaps(views: list[Path]) -> None:
    """Angles that are assumed to be even would all be wrong after a missing file."""
    counters = [numbers[-1] for numbers in map(_numbers, views) if numbers]
    steps = [after - before for before, after in itertools.pairwise(counters)]
    if steps and steps.count(1) > len(steps) / 2 and max(steps) > 1:
        raise FileError(
            f"A file is missing after {views[steps.index(max(steps))]}, so the views are not evenly spaced. Copy it "
            "there, or give the angles, as operator.angles."
        )
