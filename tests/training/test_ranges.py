import math

import pytest
import torch

import ppm
from ppm.batched import residual_nrmse
from ppm.networks import build_network
from ppm.operators import Blur, FourierParallelBeam, FunctionOperator, gaussian_kernel
from ppm.operators.base import seeded_noise
from ppm.training.problem import Problem
from ppm.training.recipes import quick_recipe
from tests.problems import dense_prox, random_problem

RANGE = {"sigma": (0.005, 0.02), "gamma": (0.04, 0.08)}
ENDS = [(0.005, 0.08), (0.01, math.sqrt(0.04 * 0.08)), (0.02, 0.04)]


def errors(F):
    v, y = random_problem(F.operator, dtype=torch.float32)
    answers = [F.with_parameters(sigma=sigma, gamma=gamma)(v, y) for sigma, gamma in ENDS]
    exact = [dense_prox(F.operator, v, y, *pair) for pair in ENDS]
    return torch.stack([residual_nrmse(x, reference, v).mean() for x, reference in zip(answers, exact, strict=True)])


def blur(boundary="circular"):
    return Blur(gaussian_kernel(5, 0.8), (1, 16, 16), boundary)


def single_coil():
    mask = torch.rand(8, 8, generator=torch.Generator().manual_seed(0)) < 0.5

    def forward(x):
        return torch.view_as_real(mask * torch.fft.fft2(torch.complex(x[:, 0], x[:, 1]), norm="ortho")).movedim(-1, 1)

    return FunctionOperator(forward, shape=(2, 8, 8))


@pytest.mark.parametrize(
    ("make", "model"),
    [(blur, "spectral"), (single_coil, "spectral"), (lambda: FourierParallelBeam((1, 12, 12), 8), "dense")],
)
def test_a_network_that_is_exact_is_so_over_the_whole_range(make, model, tmp_path):
    ppm.fit(A := make(), **RANGE, model=model).save(tmp_path / "map")
    F = ppm.load(tmp_path / "map", operator=A)
    assert F.ratios == pytest.approx((0.005 / 0.08, 0.02 / 0.04))
    assert errors(F).max() < 1e-3


@pytest.mark.parametrize(
    ("model", "loss", "steps"),
    [("spectral", None, 150), ("drunet_small", None, 120), ("drunet_small", "published", 80)],
)
def test_training_improves_both_ends_and_the_middle(model, loss, steps):
    A = FourierParallelBeam((1, 16, 16), 10) if model == "spectral" else blur()
    before, after = (errors(ppm.fit(A, **RANGE, model=model, loss=loss, steps=count)) for count in (0, steps))
    assert (after < 0.8 * before).all()


@pytest.mark.parametrize("model", ["spectral", "drunet_small", "drunet", "dense"])
def test_each_image_of_a_batch_has_its_own_ratio(model):
    A = blur("valid")
    network = build_network(model, A, **RANGE, **({"widths": [4, 4]} if model == "drunet" else {}))
    with torch.no_grad():
        for name, weight in network.named_parameters():
            if "drift" in name:
                weight.normal_(std=0.05, generator=torch.Generator().manual_seed(0))
    r, lams = random_problem(A, batch=3, dtype=torch.float32)[1], [0.005, 0.03, 0.2]
    alone = torch.cat([network.correction(A, one[None], lam) for one, lam in zip(r, lams, strict=True)])
    torch.testing.assert_close(network.correction(A, r, torch.tensor(lams)), alone, rtol=1e-3, atol=1e-4)
    assert not torch.allclose(alone, network.correction(A, r))


def test_inside_the_range_is_one_call_and_outside_is_refined():
    F = ppm.fit(A := blur("valid"), **RANGE, model="spectral", steps=0)
    v, y = random_problem(A)
    inside, outside = F.with_parameters(sigma=0.005, gamma=0.08), F.with_parameters(sigma=0.002, gamma=0.08)
    torch.testing.assert_close(inside(v, y), v + F.network.correction(A, y - A(v), inside.lam))
    assert (inside.takes_one_call(), outside.takes_one_call()) == (True, False)
    assert residual_nrmse(outside(v, y), dense_prox(A, v, y, 0.002, 0.08), v).max() <= 0.01


def test_the_recorded_error_is_that_of_the_worst_ratio():
    F = ppm.fit(A := blur(), **RANGE, model="drunet_small", steps=0)
    eps, w, found = seeded_noise(A.input_shape, 15, A.device), seeded_noise(A.output_shape, 16, A.device), []
    for sigma, gamma in ENDS:
        v, y = 0 * eps, gamma * A(eps) + sigma * w
        x = F.with_parameters(sigma=sigma, gamma=gamma)(v, y)
        found.append(float(residual_nrmse(x, dense_prox(A, v, y, sigma, gamma), v)))
    assert min(found) < 0.95 * max(found)
    assert F.one_call_error == pytest.approx(max(found), rel=0.01)


def test_samples_cover_the_range_evenly_and_a_single_ratio_draws_the_same_noise():
    ranged, single = (
        Problem.checked(blur(), **noise, seed=0, patch=None) for noise in (RANGE, {"sigma": 1, "gamma": 1})
    )
    noise, plain = (problem.batch(quick_recipe("spectral"), range(200)) for problem in (ranged, single))
    assert plain.sigma is None
    assert torch.equal(noise.eps, plain.eps)
    counts = (noise.sigma / ranged.gamma).log().histc(4, math.log(0.005 / 0.08), math.log(0.02 / 0.04))
    assert counts.min() > 42


@pytest.mark.parametrize(
    ("sigma", "message"),
    [((0.02, 0.01), r"\[0.01, 0.02\]"), ((0, 1), "Each end of sigma"), ((1, 2, 3), "3 values"), ("ab", "sigma must")],
)
def test_a_bad_range_is_refused(sigma, message):
    with pytest.raises(ValueError, match=message):
        ppm.fit(blur(), sigma=sigma, gamma=0.05)


def test_a_changing_step_size_costs_one_call_in_deepinv_and_pyproximal():
    deepinv, pyproximal = (pytest.importorskip(f"ppm.integrations.{name}") for name in ("deepinv", "pyproximal"))
    F, calls = ppm.fit(A := blur(), **RANGE), []
    F.network.register_forward_hook(lambda *_: calls.append(1))
    v, y = random_problem(A, batch=1)
    for gamma in (0.03, 0.06, 0.12):
        exact = dense_prox(A, v, y, F.sigma, gamma)
        torch.testing.assert_close(deepinv.LearnedL2(F).prox(v, y, gamma=gamma**2), exact, rtol=1e-4, atol=1e-4)
        flat = pyproximal.LearnedL2(F, y).prox(v.numpy().ravel(), gamma**2)
        assert flat == pytest.approx(exact.numpy().ravel(), abs=1e-4)
    assert len(calls) == 6
