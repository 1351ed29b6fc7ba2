import numpy as np
import pytest
import torch

from ppm.errors import InputError
from ppm.networks import build_network
from ppm.operators import Blur, Camera, SuperResolution, gaussian_kernel
from ppm.prox import Analytic, ApproximationWarning, ConjugateGradient, DeepPPM, GaussNewton, GradientDescent
from tests.problems import LOPSIDED, dense_matrix, random_problem

SIGMA, GAMMA, DRAWS = 0.03, 0.1, 4000
A = SuperResolution(LOPSIDED, 2, (1, 4, 6))


def deep(model):
    def make(A, sigma, gamma):
        network = build_network(model, A, sigma=sigma, gamma=(gamma / 4, 2 * gamma))
        return DeepPPM(A, network, sigma=sigma, gamma=gamma / 2).with_parameters(gamma=gamma)

    return make


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def assert_follows_the_dense_posterior(draws, v, y, W):
    """Whitened by the posterior, the draws must be standard normal, to five standard errors."""
    M, v, y, W = dense_matrix(A), *(values.flatten().numpy() for values in (v, y.nan_to_num(), W))
    precision = M.T @ (W[:, None] * M) / SIGMA**2 + np.eye(len(v)) / GAMMA**2
    mean = np.linalg.solve(precision, M.T @ (W * y) / SIGMA**2 + v / GAMMA**2)
    white = (draws.flatten(1).numpy() - mean) @ np.linalg.cholesky(precision)
    assert np.abs(white.mean(0)).max() < 5 / DRAWS**0.5
    assert np.abs(np.cov(white.T) - np.eye(len(v))).max() < 5 * (2 / DRAWS) ** 0.5


def repeated(values):
    return values.expand(DRAWS, *values.shape[1:])


@pytest.mark.parametrize(
    ("make", "tol"),
    [
        (Analytic, None),
        (ConjugateGradient, None),
        (GradientDescent, 1e-3),
        (deep("dense"), None),
        (deep("spectral"), 1e-3),
    ],
)
def test_draws_have_the_mean_and_covariance_of_the_dense_posterior(make, tol):
    v, y = random_problem(A, batch=1)
    draws = make(A, sigma=SIGMA, gamma=GAMMA).sample(repeated(v), repeated(y), seeded(), tol=tol)
    assert_follows_the_dense_posterior(draws, v, y, torch.ones_like(y))


@pytest.mark.parametrize("make", [Analytic, deep("dense")])
def test_weighted_draws_follow_the_weighted_posterior_and_ignore_masked_readings(make):
    v, y = random_problem(A, batch=1)
    W = torch.tensor([0, 0.1, 1, 4, 30, 1e-30], dtype=torch.float64).view(y.shape)
    y = y.masked_fill(W == 0, torch.nan)
    draws = make(A, sigma=SIGMA, gamma=GAMMA).sample(repeated(v), repeated(y), seeded(), weights=repeated(W))
    assert_follows_the_dense_posterior(draws, v, y, W)


def test_a_generator_fixes_the_draw_and_leaves_the_global_one_alone():
    F, (v, y) = Analytic(A, sigma=SIGMA, gamma=GAMMA), random_problem(A)
    state = torch.get_rng_state()
    assert torch.equal(F.sample(v, y, seeded()), F.sample(v, y, generator=seeded()))
    assert not torch.equal(F.sample(v, y, seeded()), F.sample(v, y, seeded(1)))
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(InputError, match="manual_seed"):
        F.sample(v, y, 0)


def test_a_nonlinear_map_says_what_it_approximates():
    kernel, v = gaussian_kernel(3, 1.0), torch.full((1, 1, 6, 6), 0.5)
    camera = Camera(kernel, (1, 6, 6))
    with pytest.warns(ApproximationWarning, match="randomised maximum likelihood"):
        draw = GaussNewton(camera, sigma=1e-3, gamma=3e-3).sample(v, camera(v), seeded())
    # Around a flat image, the camera is the blur.
    linear = Analytic(Blur(kernel, (1, 6, 6)), sigma=1e-3, gamma=3e-3).sample(v, v, seeded())
    assert (draw - linear).norm() < 0.05 * (linear - v).norm()
