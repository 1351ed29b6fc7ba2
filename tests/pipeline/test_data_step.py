"""What the data step gives within a reconstruction, and what becomes of the weights."""

import pytest
import torch

import ppm
from ppm.batched import residual_nrmse
from ppm.operators import Blur, FourierParallelBeam, gaussian_kernel
from ppm.pipeline import MisfitWarning
from ppm.prox import ConjugateGradient
from tests.pipeline.scenes import GREY, PHANTOM, SIDE, blur, error, measured, noise

Y, SIGMA = measured(blur(), GREY)


def data_step_error(weights=None, **options):
    """A prior that always answers v is handed 2F(v) − v in the second iteration."""
    v, handed = GREY.flip(-1), []
    given = {"sigma": SIGMA, "gamma": 0.2, "weights": weights}
    with pytest.warns(MisfitWarning, match="does not explain the data"):
        ppm.reconstruct(blur(), Y, prior=lambda x: handed.append(x) or v, iterations=2, **given, **options)
    F = ConjugateGradient(blur(), sigma=SIGMA, gamma=0.2)
    exact = F.solve(v.double(), Y.double(), tol=1e-6, weights=weights).value
    return float(residual_nrmse((handed[-1] + v) / 2, exact, v))


@pytest.mark.parametrize("weights", [None, noise(Y.shape, seed=1).exp()], ids=["plain", "weighted"])
def test_a_tolerance_is_met(weights):
    assert data_step_error(weights, tol=1e-3) <= 1e-3 < data_step_error(weights)


def test_a_poor_given_map_still_gives_an_accurate_step():
    F = ppm.fit(blur(), sigma=SIGMA, gamma=0.2, model="drunet_small", steps=0)
    assert data_step_error(map=F) <= 0.05


def test_a_hole_of_no_weight_is_closed_from_the_start_and_is_no_misfit():
    A, weights = Blur(gaussian_kernel(3, 0.6), (1, SIDE, SIDE)), torch.full_like(GREY, 4.0)
    y, sigma = measured(A, truth := GREY + 1)
    hole = (..., slice(16, 32), slice(16, 32))
    y[hole], weights[hole] = torch.nan, 0
    result = ppm.reconstruct(A, y, weights=weights, sigma=2 * sigma, prior="tv", iterations=3)
    assert error(result.value[hole], truth[hole]) < 0.3
    residual = (y - A(result.value))[weights > 0]
    assert float(result.misfit) == pytest.approx(float(residual.square().mean().sqrt()) / sigma, rel=1e-3)


def test_nothing_is_left_where_the_operator_confines_the_image():
    A = FourierParallelBeam((1, SIDE, SIDE), 20, SIDE, circle=True)
    y, _ = measured(A, PHANTOM + 0.5)
    x = ppm.reconstruct(A, y, prior="tv", iterations=3).value
    assert not x[A.support(x).expand_as(x) == 0].any()
