import functools
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ppm
from ppm.batched import residual_nrmse
from ppm.operators import FourierParallelBeam
from ppm.prox import Analytic, ConjugateGradient
from tests.problems import NOISE, SMALL_OPERATORS, dense_matrix, random_problem

small = functools.cache(lambda name: SMALL_OPERATORS[name]())


@functools.cache
def solver(name, kind):
    A = small(name)
    if kind == "classical":
        return (Analytic if A.has_closed_form else ConjugateGradient)(A, **NOISE)
    return ppm.fit(A, **NOISE, model=kind, steps=0)


def random_weights(y, seed=0, masked=0.2):
    spread, chance = torch.rand(2, *y.shape, generator=torch.Generator().manual_seed(seed), dtype=y.dtype)
    return 50**-spread * (chance >= masked)


def weighted_prox(A, v, y, W):
    """By NumPy's least squares on the stacked system of each image."""
    M, answers = dense_matrix(A), []
    for start, data, root in zip(*(t.double().flatten(1).numpy() for t in (v, y, W.double().sqrt())), strict=True):
        stacked = np.vstack([root[:, None] * M / NOISE["sigma"], np.eye(len(start)) / NOISE["gamma"]])
        target = np.concatenate([root * (data - M @ start) / NOISE["sigma"], 0 * start])
        answers.append(start + np.linalg.lstsq(stacked, target, rcond=None)[0])
    return torch.from_numpy(np.stack(answers)).view(v.shape)


@settings(max_examples=40)
@given(
    st.sampled_from(list(SMALL_OPERATORS)),
    st.sampled_from(["classical", "spectral", "dense"]),
    st.sampled_from([torch.float32, torch.float64]),
    st.sampled_from([0.01, 1, 30]),
    st.integers(1, 30),
)
def test_the_certificate_holds_under_weights(name, kind, dtype, size, steps):
    F, (v, y) = solver(name, kind), random_problem(small(name), steps, dtype=dtype)
    W = size * random_weights(y, steps)
    exact, holed = weighted_prox(F.operator, v, y, W), y.masked_fill(W == 0, torch.nan)
    cut_short, solved = F.solve(v, holed, tol=1e-9, max_iter=steps, weights=W), F.solve(v, holed, tol=1e-2, weights=W)
    for solution in (cut_short, solved):
        assert (solution.error_bound >= residual_nrmse(solution.value, exact, v) - 1e-12).all()
    assert solved.converged.all()
    assert solved.value.dtype == dtype


@pytest.mark.parametrize("name", ["blur", "sr, valid", "fourier ct, circle"])
@pytest.mark.parametrize("kind", ["classical", "spectral", "dense"])
def test_every_way_of_calling_takes_the_weights_and_pickles(name, kind):
    F, (v, y) = solver(name, kind), random_problem(small(name))
    W = random_weights(y)
    exact, y = weighted_prox(F.operator, v, y, W), y.masked_fill(W == 0, torch.inf)
    warm = F.agent(y, steps=10, weights=W)
    warm(v.flip(0))
    agents = [warm, F.agent(y, weights=W), F.agent(y, tol=1e-3, weights=W)]
    for agent in pickle.loads(pickle.dumps(agents)):
        assert residual_nrmse([agent(v) for _ in range(2)][-1], exact, v).max() < 1e-2
    assert residual_nrmse(F.descend(v, y, 30, weights=W), exact, v).max() < 1e-3


def test_a_mask_may_be_boolean_and_may_hide_a_whole_image():
    F, (v, y) = solver("blur", "spectral"), random_problem(small("blur"))
    mask = random_weights(y) > 0
    mask[1] = False
    solution = F.solve(v, y, tol=1e-6, weights=mask)
    assert solution.converged.all()
    torch.testing.assert_close(solution.value, weighted_prox(F.operator, v, y, mask), atol=1e-5, rtol=0)


def test_gradients_reach_the_weights():
    F, (v, y) = solver("sr, odd", "spectral"), random_problem(small("sr, odd"), batch=1)
    inputs = [t.requires_grad_() for t in (v, y, random_weights(y, masked=0))]
    assert torch.autograd.gradcheck(lambda v, y, W: F.solve(v, y, 1e-10, weights=W).value, inputs, fast_mode=True)


@pytest.mark.parametrize("size", [1, 1e4])
@pytest.mark.parametrize(("model", "gain"), [("spectral", 2), ("dense", 1.7)])
def test_one_map_about_halves_the_steps_of_cg_whatever_the_unit_of_the_weights(size, model, gain):
    A, noise = FourierParallelBeam((1, 48, 48), 60), {"sigma": 0.002, "gamma": 0.05}
    v, y = random_problem(A, batch=1, dtype=torch.float32)
    W = size * 50 ** -(y / y.max())
    maps = [
        F.with_parameters(sigma=0.002 * size**0.5)
        for F in (ppm.fit(A, **noise, model=model, steps=0), ConjugateGradient(A, **noise))
    ]
    ours, plain = (F.solve(v, y, tol=1e-2, weights=W).iterations for F in maps)
    assert gain * ours <= plain


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda W: -W, "weights holds .* negative"),
        (lambda W: W / 0, "weights holds .* infinite"),
        (lambda W: W[0], "weights has shape"),
        (lambda W: W.numpy(), "weights must be a torch tensor"),
        (torch.ones_like, "y holds 1 NaN"),
    ],
)
def test_bad_weights_are_named(spoil, message):
    F, (v, y) = solver("blur", "classical"), random_problem(small("blur"))
    y[0, 0, 0, 0], W = torch.nan, spoil(random_weights(y))
    for call in (lambda: F.solve(v, y, weights=W), lambda: F.agent(y, steps=1, weights=W)):
        with pytest.raises(ValueError, match=message):
            call()
