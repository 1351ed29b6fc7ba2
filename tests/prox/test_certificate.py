"""Cases in which the bound is tight, so that a missing factor or allowance shows."""

import pytest
import torch

from ppm.batched import residual_nrmse
from ppm.networks import build_network
from ppm.operators import FunctionOperator, MatrixOperator
from ppm.prox import ConjugateGradient, DeepPPM
from ppm.prox.certificate import certify
from tests.problems import NOISE, SMALL_OPERATORS, dense_prox, random_problem

LAM = (NOISE["sigma"] / NOISE["gamma"]) ** 2


@pytest.mark.parametrize(("size", "with_u"), [(1e-3, False), (LAM**0.5, True)])
def test_the_bound_is_reached_by_an_answer_that_goes_half_as_far_again(size, with_u):
    A = MatrixOperator(size * torch.eye(20, dtype=torch.float64), (1, 4, 5))
    v, y = random_problem(A)
    exact = dense_prox(A, v, y, **NOISE)
    u = 1.5 * (y - A(exact)) / LAM if with_u else None
    bound = certify(A, LAM, v, y, v + 1.5 * (exact - v), u).bound
    assert bound.min() >= 0.5
    assert bound.max() < 0.501


@pytest.mark.parametrize("with_u", [False, True])
def test_the_bound_allows_for_an_operator_that_computes_in_float32(with_u):
    M = torch.randn(30, 20, generator=torch.Generator().manual_seed(0)) / 8
    A = FunctionOperator(lambda x: x.flatten(1) @ M.T, shape=(1, 4, 5))
    x, y = random_problem(A)
    # The v for which x leaves no residual at all, as the operator computes it.
    v = x - A.adjoint(y - A(x)) / LAM
    u = None
    if with_u:
        u = (y - A(x)) / LAM
        v = x - A.adjoint(u)
    error = residual_nrmse(x, dense_prox(MatrixOperator(M.double(), (1, 4, 5)), v, y, **NOISE), v)
    bound = certify(A, LAM, v, y, x, u).bound
    assert (error > 1e-9).all()
    assert (error <= bound).all()
    assert (bound < 1e-3).all()


def test_a_transpose_that_is_slightly_off_gives_no_bound_however_small_the_residual():
    A, noise = FunctionOperator(lambda x: x / 2, lambda y: 1.001 * y / 2, (1, 6, 6)), {"sigma": 0.05, "gamma": 0.05}
    F, (v, y) = DeepPPM(A, build_network("spectral", A, **noise), **noise), random_problem(A)
    for solution in (F.solve(v, y), F.solve(v, y, tol=0.3)):
        assert solution.error_bound.isinf().all()
        assert not solution.converged.any()


def test_a_solution_is_converged_only_within_its_tolerance():
    A = SMALL_OPERATORS["blur, valid"]()
    F, (v, y) = ConjugateGradient(A, **NOISE), random_problem(A)
    solutions = [F.solve(v, y, tol=1e-2, max_iter=steps) for steps in range(1, 25)]
    bounds = torch.cat([solution.error_bound for solution in solutions])
    assert bounds.min() < 1e-2
    assert ((bounds > 1e-2) & (bounds < 2e-2)).any()
    assert torch.equal(torch.cat([solution.converged for solution in solutions]), bounds <= 1e-2)
