"""X-ray CT."""

from ppm.operators.tomography.astra_geometry import astra_available
from ppm.operators.tomography.beams import FanBeam, FourierParallelBeam, ParallelBeam
from ppm.operators.tomography.cone_beam import ConeBeam

__all__ = ["ConeBeam", "FanBeam", "FourierParallelBeam", "ParallelBeam", "astra_available"]
