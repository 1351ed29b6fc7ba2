"""Multi-agent consensus equilibrium and its prior agents."""

from ppm.reconstruction.bm3d import BM3D
from ppm.reconstruction.mace import Agent, mace
from ppm.reconstruction.priors import build_prior
from ppm.reconstruction.total_variation import TotalVariation

__all__ = ["BM3D", "Agent", "TotalVariation", "build_prior", "mace"]
