"""Multi-agent consensus equilibrium and its prior agents."""

from ppm.reconstruction.mace import Agent, mace
from ppm.reconstruction.priors.bm3d import BM3D
from ppm.reconstruction.priors.catalogue import build_prior
from ppm.reconstruction.priors.total_variation import TotalVariation

__all__ = ["BM3D", "Agent", "TotalVariation", "build_prior", "mace"]
