"""X-ray CT."""

from ppm.operators.tomography.astra_geometry import astra_available
from ppm.operators.tomography.beams import FanBeam, FourierParallelBeam, ParallelBeam

__all__ = ["FanBeam", "FourierParallelBeam", "ParallelBeam", "astra_available"]
