import numpy as np
import pytest
import torch

import ppm
from ppm.errors import InputError
from ppm.operators import Blur, Camera, MatrixOperator, SuperResolution, gaussian_kernel
from ppm.pipeline import MisfitWarning, Settings, batches
from ppm.prox import ApproximationWarning, ConvergenceWarning
from ppm.reconstruction import TotalVariation
from tests.pipeline.scenes import COLOUR, GREY, SCENES, error, measured, noise
from tests.problems import LOPSIDED, dense_matrix

QUICK = {"count": 3, "levels": 4, "iterations": 2, "prior": "tv"}
SMALL = GREY[..., 16:32, 16:32]
BLUR = Blur(LOPSIDED, (1, 16, 16), "valid")
Y, SIGMA = measured(BLUR, SMALL)


def test_under_a_gaussian_prior_the_samples_follow_the_dense_posterior():
    A, spread, sigma = MatrixOperator(noise((20, 36), 3) / 6, (1, 6, 6)), 0.1, 0.05
    y = A(spread * noise((1, 1, 6, 6))) + sigma * noise((1, 20), 1)

    def wiener(x, t):
        return x * spread**2 / (spread**2 + t**2)

    settings = Settings(sigma=sigma, gamma=spread, prior_sigma=spread, contrast=1.0)
    samples = ppm.sample(A, y, count=300, settings=settings, prior=wiener).samples.flatten(1).numpy()
    M = dense_matrix(A)
    precision = M.T @ M / sigma**2 + np.eye(36) / spread**2
    white = (samples - np.linalg.solve(precision, M.T @ y[0].numpy() / sigma**2)) @ np.linalg.cholesky(precision)
    assert np.sqrt(np.mean(white.mean(0) ** 2)) < 0.17
    assert 0.8 < white.std(0).min() < white.std(0).max() < 1.3


def test_the_default_error_bars_cover_the_truth_and_the_mean_is_a_good_picture():
    A = SuperResolution(gaussian_kernel(7, 1.0), 2, COLOUR.shape[1:])
    y, _ = measured(A, COLOUR)
    posterior = ppm.sample(A, y, count=8)
    low, high = posterior.interval(0.9)
    assert 0.8 < ((low <= COLOUR) & (high >= COLOUR)).float().mean() < 0.96
    assert error(posterior.mean, COLOUR) < 1.12 * error(ppm.reconstruct(A, y).value, COLOUR)


@pytest.mark.parametrize("name", [name for name in SCENES if name != "fan beam"])  # its dense map takes seconds
def test_every_kind_of_operator_gives_samples_that_differ_and_explain_the_data(name):
    A, truth = SCENES[name]()
    posterior = ppm.sample(A, measured(A, truth)[0], count=2, levels=6, iterations=3)
    assert posterior.samples.shape == (2, *truth.shape)
    assert posterior.explained.all()
    assert posterior.std.mean() > 0


def test_a_seed_fixes_each_chain_whatever_the_count_and_the_batches(monkeypatch):
    state, options = torch.get_rng_state(), QUICK | {"prior": "learned"}
    first = ppm.sample(BLUR, Y, **options).samples
    assert torch.equal(first, ppm.sample(BLUR, Y, **options).samples)
    assert torch.equal(state, torch.get_rng_state())
    other = ppm.sample(BLUR, Y, seed=1, **options).samples
    apart = (first[0] - first[1]).norm()
    assert torch.cdist(first.flatten(1), other.flatten(1)).min() > apart / 2
    monkeypatch.setattr(batches, "batch_values", lambda device: 1)
    assert (ppm.sample(BLUR, Y, **options | {"count": 2}).samples - first[:2]).norm() < apart / 20


def test_each_image_of_a_batch_gets_its_own_samples():
    truths = torch.cat([SMALL, 1 - SMALL])
    posterior = ppm.sample(BLUR, measured(BLUR, truths)[0], **QUICK)
    assert (torch.cdist(posterior.samples.flatten(2), truths.flatten(1)).argmin(2) == torch.arange(2)).all()
    torch.testing.assert_close(posterior.mean, posterior.samples.mean(0))
    torch.testing.assert_close(posterior.std, posterior.samples.std(0))


def test_an_array_in_other_units_gives_arrays_in_those_units():
    posterior, scaled = ppm.sample(BLUR, Y, **QUICK), ppm.sample(BLUR, 1000 * Y[0, 0].numpy(), **QUICK)
    assert scaled.samples.shape == (3, 16, 16)
    np.testing.assert_allclose(scaled.std / 1000, posterior.std[0, 0], atol=1e-4)
    assert isinstance(scaled.interval()[0], np.ndarray)


def test_the_spread_is_widest_where_readings_are_masked():
    W = torch.ones_like(Y)
    W[..., 3:10, 3:10] = 0
    std = ppm.sample(BLUR, Y.masked_fill(W == 0, torch.nan), count=8, levels=16, sigma=SIGMA, weights=W).std
    assert (
        std[..., 6:10, 6:10].mean()
        > 1.3 * ppm.sample(BLUR, Y, count=8, levels=16, sigma=SIGMA).std[..., 6:10, 6:10].mean()
    )


def test_a_finished_agent_serves_every_level():
    agent = TotalVariation(0.05)
    stated = ppm.sample(BLUR, Y, **QUICK | {"prior": agent})
    assert error(stated.samples, ppm.sample(BLUR, Y, **QUICK | {"prior": {"name": "tv", "sigma": 0.05}}).samples) < 1e-3


def test_one_map_serves_the_whole_range_in_one_call():
    posterior = ppm.sample(BLUR, Y, model="dense", **QUICK)
    assert "one exact call" in posterior.assumed["samples"]
    assert error(posterior.samples, ppm.sample(BLUR, Y, model="dense", tol=1e-4, **QUICK).samples) < 1e-4


def test_the_interval_holds_one_more_normal_sample_as_often_as_it_says():
    posterior, draws = ppm.sample(BLUR, Y, **QUICK), noise((5, 20_000))
    made = type(posterior)(
        **vars(posterior) | {"samples": draws[1:], "value": draws[1:].mean(0), "std": draws[1:].std(0)}
    )
    low, high = made.interval(0.9)
    assert ((low < draws[0]) & (draws[0] < high)).float().mean() == pytest.approx(0.9, abs=0.01)
    with pytest.raises(InputError, match="below 1"):
        posterior.interval(90)


def test_what_spoils_the_error_bars_is_warned_of():
    with pytest.warns(ConvergenceWarning, match="Raise steps"):
        ppm.sample(BLUR, Y, steps=1, map=ppm.prox.GradientDescent(BLUR, sigma=1, gamma=1), sigma=SIGMA, **QUICK)
    with pytest.warns(MisfitWarning):
        ppm.sample(BLUR, Y, **QUICK | {"sigma": SIGMA, "prior": lambda x, sigma: 0 * x})
    camera = Camera(gaussian_kernel(3, 1.0), (1, 16, 16))
    with pytest.warns(ApproximationWarning):
        ppm.sample(camera, measured(camera, SMALL)[0], **QUICK)


@pytest.mark.parametrize(
    "wrong", [{"count": 1}, {"count": 2.5}, {"seed": -1}, {"seed": None}, {"levels": 1}, {"sed": 1}]
)
def test_a_bad_argument_is_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        ppm.sample(BLUR, Y, **wrong)
