import pickle

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import skimage.color
import skimage.data
import torch
from hypothesis import given
from hypothesis import strategies as st

import ppm
from ppm.batched import nrmse, residual_nrmse
from ppm.operators import Blur, Camera, NonlinearOperator, check_operator, gaussian_kernel
from ppm.prox import Analytic, ConjugateGradient, GaussNewton
from tests.problems import LOPSIDED, NOISE, dense_prox, random_problem

BLUR = Blur(gaussian_kernel(3, 1.0), (1, 6, 7))
OPERATORS = {
    "camera": lambda: Camera(LOPSIDED / LOPSIDED.sum(), (2, 7, 6), "valid"),
    "by autograd": lambda: NonlinearOperator(lambda x: BLUR(x**2 + x).tanh(), (1, 6, 7)),
    "by hand": lambda: NonlinearOperator(
        lambda x: BLUR(x.exp()).detach(),
        (1, 6, 7),
        jvp=lambda x, d: BLUR(x.exp() * d),
        vjp=lambda x, u: x.exp() * BLUR.adjoint(u),
    ),
    "signal": lambda: NonlinearOperator(lambda x: (x + x.roll(1, 1) / 2).sin(), (9,)),
}


def problem(A, seed=0):
    generator = torch.Generator().manual_seed(seed)
    v = 0.2 + 0.6 * torch.rand(2, *A.input_shape, generator=generator, dtype=torch.float64)
    y = A(v + 0.05 * torch.randn(v.shape, generator=generator))
    return v, y + 0.01 * torch.randn(y.shape, generator=generator)


def by_scipy(A, v, y, weights=None):
    """Levenberg–Marquardt with finite differences, which uses nothing of ours but A(x)."""
    roots = torch.ones_like(y) if weights is None else weights.sqrt()

    def minimiser(v, y, root):
        def residuals(x):
            x = torch.from_numpy(x).view(v.shape)
            return torch.cat([(root * (y - A(x[None])[0])).flatten() / 0.01, (x - v).flatten() / 0.05]).numpy()

        return scipy.optimize.least_squares(residuals, v.numpy().ravel(), method="lm", xtol=1e-12, ftol=1e-12).x

    return torch.from_numpy(np.stack(list(map(minimiser, v, y, roots)))).view(v.shape)


def test_the_camera_is_scikit_images_curves_around_scipys_convolution():
    x = skimage.data.astronaut()[:20, 200:224] / 255
    # Through XYZ and back, since scikit-image does not offer the curve alone.
    light = skimage.color.rgb2xyz(x)
    blurred = scipy.ndimage.convolve(1.9 * light, gaussian_kernel(5, 1.0).numpy()[..., None], mode="wrap")
    y = Camera(1.9 * gaussian_kernel(5, 1.0), (3, 20, 24))(torch.from_numpy(x).movedim(-1, 0)[None])
    assert 0.1 < (y == 1).double().mean() < 0.9
    np.testing.assert_allclose(y[0].movedim(0, -1), skimage.color.xyz2rgb(blurred), atol=1e-5)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("precondition", [False, True])
def test_gauss_newton_finds_scipys_minimum_and_claims_no_bound(name, precondition):
    check_operator(A := OPERATORS[name]())
    v, y = problem(A)
    solution = GaussNewton(A, **NOISE, precondition=precondition).solve(v, y, tol=1e-5)
    assert solution.converged.all()
    assert solution.error_bound.isinf().all()
    assert residual_nrmse(solution.value, by_scipy(A, v, y), v).max() < 1e-3


@given(seed=st.integers(0, 99))
def test_on_a_linear_function_it_is_the_dense_solve(seed):
    v, y = random_problem(BLUR, seed)
    x = GaussNewton(NonlinearOperator(BLUR, BLUR.input_shape), **NOISE)(v, y)
    assert residual_nrmse(x, dense_prox(BLUR, v, y, **NOISE), v).max() <= 1.1e-3


def test_weights_mask_a_nan_and_a_warm_agent_settles_on_the_map():
    v, y = problem(A := OPERATORS["camera"]())
    weights = 4 * torch.rand(y.shape, generator=torch.Generator().manual_seed(1), dtype=y.dtype)
    weights[..., 0] = 0
    exact, spoilt = by_scipy(A, v, y, weights), y.where(weights > 0, torch.nan)
    F = GaussNewton(A, **NOISE)
    agent = F.agent(spoilt, steps=4, weights=weights)
    for x in (F.solve(v, spoilt, weights=weights).value, [agent(v) for _ in range(30)][-1]):
        assert residual_nrmse(x, exact, v).max() < 2e-3


def test_too_few_rounds_are_not_called_converged():
    v, y = problem(A := OPERATORS["camera"]())
    with pytest.warns(ppm.prox.ConvergenceWarning):
        GaussNewton(A, **NOISE, max_iter=1)(v, y)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"jvp": lambda x, d: d}, "finite differences"),
        ({"vjp": lambda x, u: x.exp() * u.flip(-1)}, "vjp is not the transpose"),
        ({"forward": lambda x: x.exp() / x.mean()}, "from one batch to another"),
        ({"forward": lambda x: (x - 0.5).sqrt()}, "NaN"),
        ({"forward": lambda x: torch.from_numpy(np.exp(x.detach().numpy()))}, "pass jvp= and vjp="),
        ({"value_range": (1, 1)}, "value_range"),
    ],
)
def test_a_wrong_operator_is_refused(wrong, message):
    with pytest.raises(ValueError, match=message):
        check_operator(NonlinearOperator(**{"forward": torch.exp, "shape": (1, 5, 5)} | wrong))


@pytest.mark.parametrize(
    "use",
    [
        lambda A: Analytic(A, **NOISE),
        lambda A: ConjugateGradient(A, **NOISE),
        lambda A: ppm.fit(A, **NOISE, model="spectral"),
        lambda A: ppm.fit(A, **NOISE, model="drunet_small"),
        lambda A: A.adjoint(torch.zeros(1, *A.output_shape)),
        lambda A: BLUR @ A,
    ],
)
def test_what_needs_linearity_says_so(use):
    with pytest.raises(ValueError, match="nonlinear"):
        use(OPERATORS["camera"]())


@pytest.fixture(scope="module")
def photograph():
    A = Camera(gaussian_kernel(7, 1.0), (3, 41, 48))
    x = 0.9 * torch.from_numpy(skimage.data.coffee()[100:182:2, 200:296:2] / 255).float().movedim(-1, 0)[None]
    y = A(x) + 0.01 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    return A, x, y, GaussNewton(A, **NOISE)(y, y)


def test_the_learned_map_beats_the_linear_one_and_refines_to_the_reference(photograph, tmp_path):
    A, _, y, exact = photograph
    untrained = ppm.fit(A, **NOISE, steps=0)
    ppm.fit(A, **NOISE, steps=200).save(tmp_path / "map")
    F = pickle.loads(pickle.dumps(ppm.load(tmp_path / "map")))
    linear, before, after = (residual_nrmse(G(y, y), exact, y) for G in (Analytic(A.blur, **NOISE), untrained, F))
    assert after < 0.8 * before < 0.5 * linear
    assert F.solve(y, y).converged.all()
    agent = F.agent(y, steps=3)
    for x in (F.solve(y, y, tol=1e-3).value, [agent(y) for _ in range(12)][-1]):
        assert residual_nrmse(x, exact, y) < 0.01
    with pytest.raises(ValueError, match="no gradients"):
        F(y.clone().requires_grad_(), y)


@pytest.mark.parametrize("loss", ["energy", "published"])
def test_an_own_operator_trains_over_a_range_with_either_loss(loss):
    A = OPERATORS["by hand"]()
    F = ppm.fit(A, sigma=(0.01, 0.03), gamma=0.05, steps=3, loss=loss).with_parameters(sigma=0.01)
    v, y = problem(A)
    assert F.takes_one_call()
    assert residual_nrmse(F.solve(v, y, tol=1e-3).value, by_scipy(A, v, y), v).max() < 0.01


def test_a_whole_reconstruction(photograph):
    A, x, y, _ = photograph
    result = ppm.reconstruct(A, y)
    assert nrmse(result.value, x) < 0.8 * nrmse(y, x)
    assert result.explained.all()
