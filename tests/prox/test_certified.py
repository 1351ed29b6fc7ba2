import functools

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ppm.batched import residual_nrmse
from ppm.networks import build_network
from ppm.operators import FunctionOperator, MatrixOperator
from ppm.prox import Analytic, ConjugateGradient, DeepPPM, GradientDescent
from ppm.prox.certificate import certify
from tests.problems import NOISE, SMALL_OPERATORS, dense_matrix, dense_prox, random_problem

small = functools.cache(lambda name: SMALL_OPERATORS[name]())
operators = st.sampled_from(list(SMALL_OPERATORS)).map(lambda name: small(name))  # Hypothesis cannot print a cache.
dtypes = st.sampled_from([torch.float32, torch.float64])
sigmas = st.sampled_from([0.001, 0.01, 0.3])


def learned(A, model="spectral", **options):
    return DeepPPM(A, build_network(model, A, **NOISE, **options), **NOISE)


@settings(max_examples=80)
@given(operators, dtypes, sigmas, st.integers(0, 99), st.integers(-16, 1), st.booleans())
def test_the_bound_holds_for_any_image_and_any_u(A, dtype, sigma, seed, exponent, with_u):
    (v, y), lam = random_problem(A, seed, dtype=dtype), (sigma / 0.05) ** 2
    exact = dense_prox(A, v, y, sigma, 0.05)
    direction, offset = random_problem(A, seed + 1)
    x = (exact + 10.0**exponent * direction).to(dtype)
    u = (y - A(exact)) / lam + 10.0**exponent * offset if with_u else None
    # The dense solve has rounding errors of its own.
    assert (certify(A, lam, v, y, x, u).bound >= residual_nrmse(x, exact, v) - 1e-13).all()


@settings(max_examples=60)
@given(operators, dtypes, sigmas, st.integers(1, 40), st.sampled_from(["cg", "gd", "spectral", "dense"]))
def test_no_solver_reports_a_bound_below_its_error(A, dtype, sigma, steps, kind):
    classical = {"cg": ConjugateGradient, "gd": GradientDescent}
    F = (classical[kind](A, **NOISE) if kind in classical else learned(A, kind)).with_parameters(sigma=sigma)
    v, y = random_problem(A, steps, dtype=dtype)
    exact = dense_prox(A, v, y, sigma, 0.05)
    for solution in (F.solve(v, y), F.solve(v, y, tol=1e-9, max_iter=steps)):
        assert (solution.error_bound >= residual_nrmse(solution.value, exact, v) - 1e-13).all()


@pytest.mark.parametrize("sigma", [0.01, 0.002, 0.1])
def test_refinement_meets_its_tolerance_at_any_sigma(A, sigma):
    v, y = random_problem(A, dtype=torch.float32)
    solution = learned(A).with_parameters(sigma=sigma).solve(v, y, tol=1e-3)
    assert solution.converged.all()
    assert (residual_nrmse(solution.value, dense_prox(A, v, y, sigma, 0.05), v) <= solution.error_bound).all()
    assert (solution.error_bound <= 1e-3).all()


def test_a_call_at_an_untrained_ratio_is_still_right():
    A = small("blur, valid")
    v, y = random_problem(A)
    x = learned(A).with_parameters(gamma=0.5)(v, y)
    assert (residual_nrmse(x, dense_prox(A, v, y, 0.01, 0.5), v) <= 1e-2).all()


@pytest.mark.parametrize("name", ["blur, valid", "sr"])
@pytest.mark.parametrize("model", ["drunet_small", "spectral"])
@pytest.mark.parametrize("damage", [torch.clone, torch.zeros_like, torch.randn_like, lambda w: w * torch.nan])
def test_a_poor_network_costs_steps_but_not_correctness(name, model, damage):
    A = small(name)
    F, (v, y) = learned(A, model), random_problem(A)
    for weight in F.network.parameters():
        weight.copy_(damage(weight))
    solution = F.solve(v, y, tol=1e-6)
    assert solution.converged.all()
    assert (residual_nrmse(solution.value, dense_prox(A, v, y, **NOISE), v) <= 1e-6).all()


@pytest.mark.parametrize(("dtype", "tol", "reached"), [(torch.float32, 1e-9, 1e-4), (torch.float64, 1e-17, 1e-10)])
def test_a_tolerance_below_the_precision_ends_soon_and_unconverged(A, dtype, tol, reached):
    for F in (learned(A), ConjugateGradient(A, **NOISE)):
        solution = F.solve(*random_problem(A, dtype=dtype), tol=tol)
        assert not solution.converged.any()
        assert (solution.error_bound < reached).all()
        assert (solution.iterations < 400).all()


def test_an_operator_that_computes_in_float32_cannot_meet_a_finer_tolerance():
    M = torch.randn(30, 20) / 8
    A = FunctionOperator(lambda x: x.flatten(1) @ M.T, shape=(1, 4, 5))
    v, y = random_problem(A)
    solution = ConjugateGradient(A, **NOISE).solve(v, y, tol=1e-12)
    exact = dense_prox(MatrixOperator(M, (1, 4, 5)), v, y, **NOISE)
    assert not solution.converged.any()
    assert (solution.error_bound >= residual_nrmse(solution.value, exact, v)).all()


@pytest.mark.parametrize("size", [1e-8, 1e8])
def test_the_units_of_the_operator_do_not_matter(size):
    A = MatrixOperator(size * np.random.default_rng(0).normal(size=(30, 20)).astype("f") / 8, (1, 4, 5))
    noise, v = {"sigma": 0.01 * size, "gamma": 0.05}, torch.rand(1, 1, 4, 5)
    y = A(torch.rand(1, 1, 4, 5))
    solution = DeepPPM(A, build_network("spectral", A, **noise), **noise).solve(v, y, tol=1e-3)
    assert solution.converged
    assert residual_nrmse(solution.value, dense_prox(A, v, y, **noise), v) <= 1e-3


@pytest.mark.parametrize("make", [learned, lambda A: ConjugateGradient(A, **NOISE)])
def test_a_warm_agent_settles_on_the_exact_map_after_v_moves(A, make):
    (first, y), (second, _) = random_problem(A), random_problem(A, seed=1)
    agent = make(A).agent(y, steps=4)
    agent(first).zero_()
    x = [agent(second) for _ in range(80)][-1]
    assert (residual_nrmse(x, dense_prox(A, second, y, **NOISE), second) < 1e-4).all()


def test_an_agent_meets_its_own_tolerance():
    v, y = random_problem(A := small("blur, valid"))
    assert residual_nrmse(learned(A).agent(y, tol=1e-7)(v), dense_prox(A, v, y, **NOISE), v).max() <= 1e-7


def test_a_warm_agents_calls_add_up_to_one_run_of_cg():
    v, y = random_problem(A := small("blur, valid"))
    F = ConjugateGradient(A, **NOISE)
    agent = F.agent(y, steps=1)
    torch.testing.assert_close([agent(v) for _ in range(6)][-1], F.descend(v, y, 6))


@pytest.mark.parametrize("side", ["image", "measurement"])
@pytest.mark.parametrize("answer", [torch.zeros_like, lambda b: b * torch.nan, lambda b: b.flip(-1), torch.relu])
def test_a_useless_network_cannot_stall_a_warm_agent(side, answer):
    F = learned(A := small("blur"))
    F.network.side, F.network.forward = side, answer
    v, y = random_problem(A)
    agent = F.agent(y, steps=1)
    x = [agent(v) for _ in range(500)][-1]
    assert (residual_nrmse(x, dense_prox(A, v, y, **NOISE), v) < 1e-4).all()


@pytest.mark.parametrize("output_shape", [(6,), (2, 3), (1, 2, 3), (1, 1, 2, 3)])
def test_the_measurement_side_is_right_for_any_number_of_axes(output_shape):
    A = MatrixOperator(np.random.default_rng(0).normal(size=(6, 20)), (1, 4, 5), output_shape)
    F, (v, y) = learned(A, "dense"), random_problem(A, batch=3)
    assert F.network.side == "measurement"
    for x in (F(v, y), F.descend(v, y, 2), F.agent(y, steps=2)(v), F.solve(v, y, tol=1e-6).value):
        torch.testing.assert_close(x, dense_prox(A, v, y, **NOISE), rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", ["blur", "sr"])
def test_a_call_and_a_warm_step_each_cost_one_a_and_one_transpose(name):
    inner, calls = small(name), []
    A = FunctionOperator(
        lambda x: calls.append("A") or inner(x), lambda y: calls.append("At") or inner.adjoint(y), inner.input_shape
    )
    F, (v, y) = learned(A), random_problem(A)
    agent = F.agent(y, steps=1)
    agent(v)
    for call in (lambda: F(v, y), lambda: agent(v + 1)):
        calls.clear()
        call()
        assert sorted(calls) == ["A", "At"]


@pytest.mark.parametrize(
    "make",
    [
        lambda A: Analytic(A, **NOISE),
        lambda A: ConjugateGradient(A, **NOISE, rtol=1e-12),
        lambda A: learned(A).double(),
        lambda A: lambda v, y: learned(A).with_parameters(gamma=0.1).solve(v, y, tol=1e-10).value,
    ],
)
def test_gradients_match_finite_differences(make):
    A = small("sr, odd")
    v, y = random_problem(A, batch=1)
    assert torch.autograd.gradcheck(make(A), (v.requires_grad_(), y.requires_grad_()), atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("steps", [1, 4])
def test_descend_takes_the_steps_of_scipys_cg(A, steps):
    (v, y), M = random_problem(A, batch=1), dense_matrix(A)
    z = M.T @ (y.flatten().numpy() - M @ v.flatten().numpy())
    h, _ = scipy.sparse.linalg.cg(M.T @ M + 0.04 * np.eye(len(z)), z, rtol=0, maxiter=steps)
    x = ConjugateGradient(A, **NOISE).descend(v, y, steps)
    np.testing.assert_allclose((x - v).flatten(), h, atol=1e-9)
