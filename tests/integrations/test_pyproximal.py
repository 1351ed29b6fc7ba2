import numpy as np
import pytest
from skimage import data

import ppm
from ppm.operators import MatrixOperator

pyproximal = pytest.importorskip("pyproximal")
import pylops  # noqa: E402

from ppm.integrations.pyproximal import LearnedL2  # noqa: E402

SIGMA, GAMMA, SIZE = 0.01, 0.05, (20, 24)


@pytest.fixture(scope="module")
def problem():
    Op = pylops.Smoothing2D((3, 5), SIZE)
    truth = data.camera()[100:260:8, 150:342:8].ravel() / 255
    y = Op @ truth + SIGMA * np.random.default_rng(0).standard_normal(truth.size)
    return ppm.fit(MatrixOperator(Op, shape=(1, *SIZE)), sigma=SIGMA, gamma=GAMMA, steps=0), Op, y


# L2's default of 10 LSQR iterations is far from exact at a large tau, so ADMM then needs longer to settle.
@pytest.mark.parametrize(
    ("tau", "lsqr_iterations", "iterations"), [(GAMMA**2, 10, 120), (GAMMA**2 / 5, 10, 20), (4 * GAMMA**2, 300, 10)]
)
def test_admm_ends_where_it_does_with_its_own_data_step(problem, tau, lsqr_iterations, iterations):
    F, Op, y = problem

    def solve(data_term):
        prior = pyproximal.TV(SIZE, sigma=5.0, niter=10)
        return pyproximal.optimization.primal.ADMM(data_term, prior, y.copy(), tau=tau, niter=iterations)[0]

    ours, theirs = solve(LearnedL2(F, y)), solve(pyproximal.L2(Op=Op, b=y, sigma=SIGMA**-2, niter=lsqr_iterations))
    assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)
    assert np.linalg.norm(y - theirs) > 0.05 * np.linalg.norm(theirs)


def test_one_adapter_stays_right_as_the_step_size_changes(problem):
    F, Op, y = problem
    M, data_term = Op.todense(), LearnedL2(F, y, tol=1e-6)
    for tau in (1e-5, GAMMA**2, np.array([0.1]), GAMMA**2):
        exact = np.linalg.solve(M.T @ M / SIGMA**2 + np.eye(y.size) / tau, M.T @ y / SIGMA**2 + y / tau)
        assert np.linalg.norm(data_term.prox(y, tau) - exact) <= 1e-6 * np.linalg.norm(exact - y)


def test_value_and_gradient_are_pyproximals(problem):
    F, Op, y = problem
    ours, theirs = LearnedL2(F, y), pyproximal.L2(Op=Op, b=y, sigma=SIGMA**-2)
    assert ours(y) == pytest.approx(theirs(y))
    np.testing.assert_allclose(ours.grad(y), theirs.grad(y), atol=1e-6)
    assert ours.prox(y.astype(np.float32), 0.001).dtype == np.float32


def test_bad_arguments_are_named(problem):
    F, _, y = problem
    with pytest.raises(ValueError, match="y has shape"):
        LearnedL2(F, y[1:])
    with pytest.raises(ValueError, match="x has shape"):
        LearnedL2(F, y).prox(y.reshape(SIZE).T, 0.1)
    with pytest.raises(ValueError, match="step size"):
        LearnedL2(F, y).prox(y, 0.0)
    with pytest.raises(ValueError, match="one number"):
        LearnedL2(F, y).prox(y, np.linspace(1, 2, y.size))
    with pytest.warns(RuntimeWarning, match="could not be certified"):
        LearnedL2(F, y, tol=1e-20).prox(y, 0.001)
