import math
from dataclasses import replace

import pytest
import torch

from ppm.batched import nrmse
from ppm.networks import build_network
from ppm.operators import Blur, gaussian_kernel
from ppm.operators.filtering import coloured
from ppm.training import PPMModule, Recipe
from ppm.training.losses import error_loss, noise_residual
from ppm.training.problem import Problem, draw
from ppm.training.recipes import quick_recipe
from tests.problems import NOISE, dense_prox

A = Blur(gaussian_kernel(5, 1.0), (1, 16, 16), "valid")
POOLED = Recipe(loss="error", noise="coloured", pool=8)


def problem(**noise):
    return Problem.checked(A, **NOISE | noise, seed=0, patch=None)


def test_the_loss_is_the_logarithm_of_the_error_against_a_dense_solve():
    network, (eps, w) = build_network("drunet_small", A, **NOISE), draw(A, 0, range(2))
    r = noise_residual(A, eps, w, **NOISE)
    expected = nrmse(network.correction(A, r), dense_prox(A, 0 * eps, r, **NOISE)).log().mean()
    assert error_loss(network, A, eps, w, **NOISE).item() == pytest.approx(expected.item(), abs=0.01)


def test_a_pool_holds_true_solutions_at_each_samples_own_ratio():
    y, h, _, sigmas, _ = problem(sigma=(0.004, 0.02)).batch(POOLED, [1, 6, -1])
    assert len(sigmas.unique()) == 3
    for r, solution, sigma in zip(y.split(1), h.split(1), sigmas.tolist(), strict=True):
        assert nrmse(solution, dense_prox(A, 0 * solution, r, sigma, 0.05)) < 0.02


def test_a_pool_does_not_depend_on_the_order_of_asking_and_never_holds_a_validation_sample():
    whole = problem().batch(POOLED, range(-4, 8)).h
    assert torch.equal(problem().batch(POOLED, [14, 3]).h, whole[[4 + 6, 4 + 3]])
    assert len(whole[:, 0, 5, 5].unique()) == 12


def test_coloured_noise_falls_with_frequency_as_asked():
    white = torch.randn(64, 1, 32, 32, generator=torch.Generator().manual_seed(0))
    amplitude = torch.fft.fft2(coloured(white, 1.0)).abs().square().mean((0, 1)).sqrt()
    assert math.log(amplitude[0, 2] / amplitude[0, 16], 8) == pytest.approx(1, abs=0.1)


def test_the_published_loss_keeps_to_white_noise():
    assert (quick_recipe("bank", loss="published").noise, quick_recipe("bank").noise) == ("white", "coloured")
    with pytest.raises(ValueError, match="another map"):
        replace(POOLED, loss="published", pool=None)


def test_under_the_energy_the_weights_are_kept_by_their_true_error():
    module = PPMModule.for_operator(A, **NOISE, model="spectral", loss="energy")
    assert module.score(-1.0) == pytest.approx(module.further_metrics()["val/res_nrmse"])
    assert PPMModule.for_operator(A, **NOISE, model="spectral", loss="published").score(0.25) == 0.25
