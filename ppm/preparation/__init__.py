"""Raw data made ready for reconstruction, as pure functions.

>>> scan = ppm.preparation.prepare_scan(ppm.io.read_scan("scan.h5"))
>>> slices = scan.visible(ppm.reconstruct(scan.A, scan.y, weights=scan.weights).value)
"""

from ppm.preparation.air import air_level
from ppm.preparation.field_of_view import complete_turn, room_around
from ppm.preparation.folders import is_one_scan
from ppm.preparation.kernels import center_kernel, remove_background
from ppm.preparation.noise import Noise, measure_grain, measure_noise, photon_weights
from ppm.preparation.photons import count_photons
from ppm.preparation.pictures import prepare_picture
from ppm.preparation.problem import Change, InverseProblem
from ppm.preparation.rotation_axis import find_axis
from ppm.preparation.scan_plan import ScanOptions, ScanPlan
from ppm.preparation.scans import plan_scan, prepare_scan
from ppm.preparation.sinograms import fill_in, find_zingers, line_integrals
from ppm.preparation.stripes import dead_columns, find_stripes

__all__ = [
    "Change",
    "InverseProblem",
    "Measurement",
    "Noise",
    "ScanOptions",
    "ScanPlan",
    "air_level",
    "center_kernel",
    "complete_turn",
    "count_photons",
    "dead_columns",
    "fill_in",
    "find_axis",
    "find_stripes",
    "find_zingers",
    "is_one_scan",
    "line_integrals",
    "measure_grain",
    "measure_noise",
    "photon_weights",
    "plan_scan",
    "prepare_picture",
    "prepare_scan",
    "remove_background",
    "room_around",
]

Measurement = InverseProblem  # The released name.
