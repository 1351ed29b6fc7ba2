"""What a NeXus file says about its detector: the size of a pixel, and whether the frames are mirrored."""

import math

import h5py
import numpy as np

from ppm.io.hdf5 import attribute, length_at, number_at


def pixel_size(entry: h5py.Group, detector: h5py.Group, name: str) -> float | None:
    """In metres. The sample's, where there is one, has the optics' magnification in it."""
    return length_at(entry, "sample/x_pixel_size", name) or length_at(detector, "x_pixel_size", name)


def flips(entry: h5py.Group, detector: h5py.Group, name: str) -> tuple[bool, bool]:
    """Whether the frames are upside down, and whether left and right are exchanged."""
    steps = detector.get("transformations")
    if not isinstance(steps, h5py.Group):
        return bool(number_at(detector, "y_flipped", name)), bool(number_at(detector, "x_flipped", name))
    # NeXus has y upwards and the beam along z. Before version 2, the ESRF's files had z upwards and the beam along x.
    is_older = "NeXus_Coordinate_System" not in entry.attrs and attribute(entry, "version").startswith("1")
    up, across = (2, 1) if is_older else (1, 0)
    upside_down = exchanged = False
    for key in steps:
        if (angle := number_at(steps, key, name)) is None or attribute(steps[key], "transformation_type") != "rotation":
            continue
        half_turn = math.pi if attribute(steps[key], "units").startswith("rad") else 180
        axis = np.flatnonzero(steps[key].attrs.get("vector", ())).tolist()
        if math.isclose(abs(angle), half_turn, rel_tol=1e-3) and len(axis) == 1:
            upside_down ^= axis != [up]
            exchanged ^= axis != [across]
    return upside_down, exchanged
