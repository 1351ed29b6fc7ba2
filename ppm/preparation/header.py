"""What a scan's file says of its instrument, where the user says nothing else."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ppm.errors import InputError
from ppm.io.lengths import describe_length
from ppm.io.scans import Scan
from ppm.io.scans.scan import Origin
from ppm.preparation.scan_plan import ScanOptions


def believe(scan: Scan, given: ScanOptions) -> tuple[ScanOptions, dict[str, str]]:
    """The options with the file's fan in them, and sentences on what the file says."""
    origin, assumed = scan.origin, {}
    if origin.is_centred and scan.angles is None:
        raise InputError(
            f"{origin.name} is a tilt series without angles: it has none in its header, and no .tlt or .rawtlt file "
            "of its name. Give them as operator.angles, such as -60..60 or a file."
        )
    if origin.notes:
        assumed["header"] = "; ".join(origin.notes)
    if origin.fan and given.source_distance is None and given.backend != "fourier":
        unset = {key: value for key, value in origin.fan if getattr(given, key) == getattr(ScanOptions, key)}
        given = replace(given, **unset)  # type: ignore[arg-type]
        distances = ", ".join(f"{key} {value:.5g}" for key, value in given.fan().items())
        assumed["geometry"] = f"the file's fan: {distances} (operator=xct_fourier makes it parallel)"
        # A short arc has no opposite rays, and the centres of mass alone hardly fix its axis.
        if given.center is None and scan.angles is not None and scan.angles.max() - scan.angles.min() < math.pi:
            given = replace(given, center=(scan.sinograms.shape[-1] - 1) / 2)
            assumed["geometry"] += "; over so short an arc, its axis is taken in the detector's middle"
    if size := pixel_size(origin, given.fan()):
        assumed["pixel"] = f"{describe_length(size)}, from the file"
    return given, assumed


def pixel_size(origin: Origin, geometry: Mapping[str, Any]) -> float | None:
    """The side of a slice's pixel in metres, if it follows from the file's and the operator's arguments."""
    size = origin.pixel_size
    if size is None or "source_distance" not in geometry:
        return size
    source, detector, spacing = (geometry[key] for key in ("source_distance", "detector_distance", "detector_spacing"))
    if origin.fan:
        return size * (1 + detector / source) / spacing
    # A detector through the axis stands for one of unknown magnification.
    return size / spacing if detector else None
