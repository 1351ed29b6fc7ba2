"""The data-fitting proximal map F, and every way of computing it."""

from ppm.prox.base import ConvergenceWarning, ProximalMap
from ppm.prox.classical import Analytic, ConjugateGradient, GradientDescent, reference_map
from ppm.prox.deep import DeepPPM, NonlinearPPM, PoorMapWarning, load
from ppm.prox.draws import ApproximationWarning
from ppm.prox.gauss_newton import GaussNewton
from ppm.prox.solver import Solution

__all__ = [
    "Analytic",
    "ApproximationWarning",
    "ConjugateGradient",
    "ConvergenceWarning",
    "DeepPPM",
    "GaussNewton",
    "GradientDescent",
    "NonlinearPPM",
    "PoorMapWarning",
    "ProximalMap",
    "Solution",
    "load",
    "reference_map",
]
