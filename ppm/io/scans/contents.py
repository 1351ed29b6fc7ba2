"""What the reader of each format finds, before the user's own fields, angles and layout are applied."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ppm.io.angles import WrittenAngles
from ppm.io.scans.scan import Origin
from ppm.io.scans.stacks import Stack

_FIELD_WORDS = {
    "flat": r"flats?|flat(field|frame)s?|whites?|whitefields?|ff|ob|openbeam|open|bright|gain|refs?|refhst|io",
    "dark": r"darks?|dark(field|frame|end)s?|df|dc|di|black|offset",
}


@dataclass(frozen=True)
class Contents:
    """The fields and angles are looked up late, so that giving your own is a way round broken ones.

    Attributes:
        stack: Whether the format says that pages are "projections" or "sinograms".
        field: From "flat" or "dark" to those frames, or their level.
        fields_like_frames: Whether the fields are laid out as the frames are, and not as one detector picture a page.
        axes: Which axes are (row, view, column), where the file proves it.
        origin: What the header says of the instrument.
        flips: Whether the file declares its frames upside down, and mirrored.
        askew: Why the frames cannot be taken as they are, unless the user says how they lie.
    """

    frames: Stack
    stack: str | None = None
    field: Callable[[str], Stack | float | None] = lambda _: None
    angles: Callable[[], WrittenAngles | None] = lambda: None
    fields_like_frames: bool = False
    axes: tuple[int, int, int] | None = None
    origin: Origin = Origin()  # noqa: RUF009  # it is frozen
    flips: tuple[bool, bool] = (False, False)
    askew: str | None = None
    files: tuple[Path, ...] = ()


def words_of(name: str) -> set[str]:
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def field_named_by(words: set[str]) -> str | None:
    """ "flat" or "dark", if one of ``words`` is a usual name for it."""
    named = (key for key in ("dark", "flat") if any(re.fullmatch(_FIELD_WORDS[key], word) for word in words))
    return next(named, None)
