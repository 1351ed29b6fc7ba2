"""``ppm.reconstruct``: from an operator and y to an image, choosing what is not given.

``reconstructor`` runs these stages, each of which is a module:

    data           y and its weights, in one form
    sensitivity    what the operator sees, found by applying it
    initial_guess  where the iteration starts
    noise          σ, and the residual measured against it
    settings       γ and the prior's level, where the caller's ``options`` leave them open
    maps           the proximal map: given, closed, cached or made
    data_step      how hard that map works, and its agent
    priors         the other agent
    iteration      when each image has converged
    batches        how many images go together
    result         what comes back, and its warnings

``sampler`` goes on from there to ``ppm.sample``, with ``draw_step`` as its data step.
"""

from ppm.pipeline.light import choose_light
from ppm.pipeline.maps import default_cache
from ppm.pipeline.options import Options
from ppm.pipeline.reconstructor import Reconstructor, reconstruct
from ppm.pipeline.result import MisfitWarning, Posterior, Result
from ppm.pipeline.sampler import Sampler, sample
from ppm.pipeline.settings import Settings

__all__ = [
    "MisfitWarning",
    "Options",
    "Posterior",
    "Reconstructor",
    "Result",
    "Sampler",
    "Settings",
    "choose_light",
    "default_cache",
    "reconstruct",
    "sample",
]
