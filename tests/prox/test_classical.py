import numpy as np
import pytest
import scipy.sparse.linalg
import torch

from ppm.batched import norm, residual_nrmse
from ppm.operators import Blur, ParallelBeam, gaussian_kernel
from ppm.prox import Analytic, ConjugateGradient, ConvergenceWarning, GradientDescent, reference_map
from tests.problems import NOISE, SMALL_OPERATORS, dense_matrix, dense_prox, random_problem


def test_cg_matches_a_dense_solve(A):
    v, y = random_problem(A)
    F = ConjugateGradient(A, **NOISE, rtol=1e-12, max_iter=500)
    assert (residual_nrmse(F(v, y), dense_prox(A, v, y, **NOISE), v) < 1e-9).all()


def test_a_closed_form_matches_a_dense_solve_or_is_refused(A):
    v, y = random_problem(A)
    if A.has_closed_form:
        assert (residual_nrmse(Analytic(A, **NOISE)(v, y), dense_prox(A, v, y, **NOISE), v) < 1e-10).all()
    else:
        with pytest.raises(ValueError, match="no closed form"):
            Analytic(A, **NOISE)


def test_cg_takes_scipys_steps_and_gradient_descent_the_exact_line_search():
    A = SMALL_OPERATORS["blur"]()
    (v, y), M = random_problem(A, batch=1), dense_matrix(A)
    K, z = M.T @ M + 0.04 * np.eye(M.shape[1]), A.adjoint(y - A(v)).flatten().numpy()
    cg, gd = (kind(A, **NOISE, max_iter=3).solve(v, y) for kind in (ConjugateGradient, GradientDescent))
    np.testing.assert_allclose((cg.value - v).flatten(), scipy.sparse.linalg.cg(K, z, maxiter=3)[0], atol=1e-12)
    h = np.zeros_like(z)
    for _ in range(3):
        r = z - K @ h
        h += r * (r @ r) / (r @ K @ r)
    np.testing.assert_allclose((gd.value - v).flatten(), h, atol=1e-12)
    assert (cg.iterations, gd.iterations, cg.converged, gd.converged) == (3, 3, False, False)


def test_each_image_converges_as_it_would_alone():
    A = Blur(gaussian_kernel(7, 1.0), (1, 16, 16))
    v, y = random_problem(A, batch=4)
    v[0], y[0] = 0.0, 1.0
    v[1], y[1] = 1e-6 * v[1], 1e-6 * y[1]
    v[2], y[2] = 0.0, 0.0
    F = ConjugateGradient(A, **NOISE)
    together, alone = F.solve(v, y), [F.solve(v[[i]], y[[i]]) for i in range(4)]
    assert together.iterations.tolist() == [int(s.iterations) for s in alone]
    assert together.iterations[[0, 2]].tolist() == [1, 0]
    assert together.converged.all()
    torch.testing.assert_close(together.value, torch.cat([s.value for s in alone]), rtol=0, atol=1e-8)


def test_an_image_that_is_done_stays_as_it_is_while_others_go_on():
    A = Blur(gaussian_kernel(7, 1.0), (1, 16, 16))
    v, y = random_problem(A)
    y[0] = A(v)[0] + 1 + 0.01 * y[0]
    F = ConjugateGradient(A, **NOISE, rtol=1e-2)
    together = F.solve(v, y)
    assert together.iterations[0] < together.iterations[1]
    torch.testing.assert_close(together.value[:1], F(v[:1], y[:1]), rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", [Analytic, ConjugateGradient, GradientDescent])
@pytest.mark.parametrize("level", [0.0, 1.0])
def test_a_start_at_the_solution_returns_at_once(kind, level):
    A = SMALL_OPERATORS["sr"]()
    v = level * torch.rand(1, *A.input_shape)
    solution = kind(A, **NOISE).solve(v, A(v))
    assert torch.equal(solution.value, v)
    assert (solution.iterations, solution.converged, solution.error_bound) == (0, True, 0)


@pytest.mark.parametrize("sigma", [0.01, 0.002])
def test_the_ct_reference_reaches_a_true_residual_of_1e_6_from_float32(sigma):
    pytest.importorskip("astra")
    A = ParallelBeam((1, 64, 64), 30)
    _, y = random_problem(A, dtype=torch.float32)
    v, F = A.initial_guess(y), reference_map(A, sigma=sigma, gamma=0.05)
    solution = F.solve(v, y)
    x, v, y = solution.value.double(), v.double(), y.double()
    assert solution.converged.all()
    assert (norm(A.adjoint(y - A(x)) - F.lam * (x - v)) <= 1e-6 * norm(A.adjoint(y - A(v)))).all()


def test_a_call_that_stops_short_warns():
    A = SMALL_OPERATORS["blur"]()
    with pytest.warns(ConvergenceWarning, match="stopped short"):
        ConjugateGradient(A, **NOISE, max_iter=2)(*random_problem(A))


@pytest.mark.parametrize("value", [0, -0.1, float("nan"), float("inf"), "0.1", None, True])
@pytest.mark.parametrize("name", ["sigma", "gamma"])
def test_a_bad_sigma_or_gamma_is_named(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        ConjugateGradient(SMALL_OPERATORS["blur"](), **{**NOISE, name: value})


def test_bad_images_are_named():
    A = SMALL_OPERATORS["blur"]()
    (v, y), F = random_problem(A), ConjugateGradient(A, **NOISE)
    with pytest.raises(ValueError, match="v holds 1 images but y holds 2"):
        F(v[:1], y)
    with pytest.raises(ValueError, match="tol must be"):
        F.solve(v, y, tol=0)
    y[0, 0, 0, 0] = torch.nan
    with pytest.raises(ValueError, match="y holds 1 NaN"):
        F(v, y)
