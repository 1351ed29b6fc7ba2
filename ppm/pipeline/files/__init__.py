"""The pipeline from a measured file to the result's file, which ``ppm reconstruct`` runs."""

from ppm.pipeline.files.cones import ConeScans
from ppm.pipeline.files.pictures import Pictures
from ppm.pipeline.files.scans import Scans
from ppm.pipeline.files.solver import Solver

__all__ = ["ConeScans", "Pictures", "Scans", "Solver"]
