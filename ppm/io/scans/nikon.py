"""A scan of a Nikon (X-Tek) scanner: its .xtekct settings, and a TIFF for each projection."""

import codecs
import math
import re
import warnings
from pathlib import Path

import numpy as np

from ppm.io.angles import WrittenAngles
from ppm.io.folders import files_in
from ppm.io.lengths import in_metres
from ppm.io.limits import MAX_TEXT_BYTES
from ppm.io.opening import FileError, opened
from ppm.io.scans.contents import Contents
from ppm.io.scans.scan import Origin
from ppm.io.scans.stacks import joined_stack


class _Settings:
    """The ``key=value`` lines of the file's [XTekCT] section."""

    def __init__(self, path: Path) -> None:
        with opened(path) as (file, _):
            data = file.read(MAX_TEXT_BYTES)
        try:
            text = data.decode("utf-16" if data.startswith((codecs.BOM_LE, codecs.BOM_BE)) else "utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
        self.path, self._values, section = path, dict[str, str](), ""
        for line in map(str.strip, text.splitlines()):
            if line.startswith("["):
                section = line.casefold()
            elif section == "[xtekct]":
                key, _, value = line.partition("=")
                self._values[key.strip().casefold()] = value.strip()

    def text(self, key: str) -> str:
        return self._values.get(key.casefold(), "")

    def number(self, key: str, default: float | None = None) -> float:
        if not (text := self.text(key)) and default is not None:
            return default
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise FileError(f"{self.path} must have a number as {key}, in its [XTekCT] section, but it has {text!r}.")
        return value

    def positive(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise FileError(f"{key} in {self.path} must be above zero, but it is {value:g}.")
        return value


def nikon_contents(path: Path) -> Contents:
    settings = _Settings(path)
    origin, count = _origin(settings), round(settings.positive("Projections"))
    frames = joined_stack(_projections(settings, count), str(path), one_page_each=True)
    declared = tuple(round(settings.positive(f"DetectorPixels{axis}")) for axis in "YX")
    if frames.shape[1:] != declared:
        raise FileError(
            f"{path} has DetectorPixelsX={declared[1]} and DetectorPixelsY={declared[0]}, but its projections are "
            f"{frames.shape[2]} × {frames.shape[1]}. If they were cropped or binned, correct the file."
        )

    def angles() -> WrittenAngles:
        degrees = settings.number("InitialAngle", 0.0) + settings.number("AngularStep") * np.arange(count)
        # Against ours, by the geometry that the Core Imaging Library gives these scanners.
        return WrittenAngles(-degrees, "degrees", str(path))

    def field(kind: str) -> float | None:
        """The scanner has divided by its own flat field, and has scaled the open beam to this level."""
        return settings.positive("WhiteLevel") if kind == "flat" else None

    return Contents(frames, "projections", field, angles, origin=origin, files=(path,))


def _origin(settings: _Settings) -> Origin:
    source, detector, cell = map(settings.positive, ("SrcToObject", "SrcToDetector", "DetectorPixelSizeX"))
    if detector < source:
        raise FileError(f"SrcToDetector in {settings.path} is less than SrcToObject, which no scanner can have.")
    if not math.isclose(settings.number("DetectorPixelSizeY", cell), cell, rel_tol=1e-4):
        raise FileError(f"DetectorPixelSizeX and DetectorPixelSizeY differ in {settings.path}. Cells must be square.")
    ignored = [key for key in ("ObjectRoll", "ObjectTilt", "DetectorOffsetY") if settings.number(key, 0.0)]
    if abs(settings.number("CentreOfRotationTop", 0.0) - settings.number("CentreOfRotationBottom", 0.0)) > cell:
        ignored.append("a CentreOfRotationTop unlike CentreOfRotationBottom")
    if ignored:
        warnings.warn(
            f"{settings.path} has {' and '.join(ignored)}, which is left out: the axis is taken as upright, and the "
            "source as level with operator.center_row. The slices far from that row may be blurred.",
            stacklevel=2,
        )
    voxel = cell * source / detector
    fan = {"source_distance": source, "detector_distance": detector - source, "detector_spacing": cell}
    return Origin(
        pixel_size=in_metres(voxel, settings.text("Units") or "mm"),
        fan=tuple((key, length / voxel) for key, length in fan.items()),
        turn_is_guessed=True,
    )


def _projections(settings: _Settings, count: int) -> list[Path]:
    """NAME_0001.tif and so on. The scanner may add a last one, which repeats the first."""
    beside = settings.path.parent
    # The folder is named as on the scanner's own computer, and may since have moved.
    inner = beside / re.split(r"[\\/]", settings.text("InputFolderName").rstrip("\\/"))[-1]
    names = "|".join(re.escape(name) for name in (settings.text("Name"), settings.path.stem))
    pattern = re.compile(rf"(?:{names})(?:{re.escape(settings.text('InputSeparator'))}|_)(\d+)", re.IGNORECASE)
    for folder in filter(Path.is_dir, (inner, beside)):
        matches = ((pattern.fullmatch(file.stem), file) for file in files_in(folder, ("TIFF",)))
        if numbered := {int(match[1]): file for match, file in matches if match}:
            first = min(*numbered, 1)
            if missing := next((number for number in range(first, first + count) if number not in numbered), None):
                raise FileError(f"{settings.path} has {count} projections, but number {missing} is not in {folder}.")
            return [numbered[number] for number in range(first, first + count)]
    example = f"{settings.text('Name') or settings.path.stem}_0001.tif"
    raise FileError(f"The projections of {settings.path}, such as {example}, are not beside it. Copy them there.")
