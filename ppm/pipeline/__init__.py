"""``ppm.reconstruct``: from an operator and y to an image, choosing what is not given."""

from ppm.pipeline.light import choose_light
from ppm.pipeline.maps import default_cache
from ppm.pipeline.options import Options
from ppm.pipeline.reconstructor import Reconstructor, reconstruct
from ppm.pipeline.result import MisfitWarning, Result
from ppm.pipeline.settings import Settings

__all__ = [
    "MisfitWarning",
    "Options",
    "Reconstructor",
    "Result",
    "Settings",
    "choose_light",
    "default_cache",
    "reconstruct",
]
