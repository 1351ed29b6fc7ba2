"""A small evaluation, which the tests of the reports use too."""

from functools import cache

from ppm.evaluation import Protocol, evaluate, load_images
from ppm.networks import build_network
from ppm.operators import Blur, gaussian_kernel
from ppm.prox import DeepPPM
from ppm.reconstruction import TotalVariation


def untrained_map(A, sigma=0.01, gamma=0.05):
    return DeepPPM(A, build_network("spectral", A, sigma=sigma, gamma=gamma), sigma=sigma, gamma=gamma)


@cache
def small_findings():
    """Both evaluations on a blur without wrap-around, for which no method is exact."""
    A = Blur(gaussian_kernel(5, 1.0), (3, 20, 24), boundary="valid")
    protocol = Protocol(load_images("samples", A, count=3), TotalVariation(0.05), mace_iterations=4, max_iter=8)
    return evaluate(untrained_map(A), protocol, name="blur")
