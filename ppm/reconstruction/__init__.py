"""Multi-agent consensus equilibrium and its prior agents."""

from ppm.reconstruction.mace import Agent, mace
from ppm.reconstruction.priors.bm3d import BM3D
from ppm.reconstruction.priors.catalogue import build_prior
from ppm.reconstruction.priors.custom import CustomPrior
from ppm.reconstruction.priors.learned.prior import LearnedPrior
from ppm.reconstruction.priors.total_variation import TotalVariation
from ppm.reconstruction.priors.volumes import PlanesInTurn, mean_of_turns

__all__ = [
    "BM3D",
    "Agent",
    "CustomPrior",
    "LearnedPrior",
    "PlanesInTurn",
    "TotalVariation",
    "build_prior",
    "mace",
    "mean_of_turns",
]
