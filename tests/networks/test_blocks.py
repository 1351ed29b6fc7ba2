import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ppm
from ppm.batched import residual_nrmse
from ppm.networks.lines import find_lines
from ppm.operators import Blur, FourierParallelBeam, FunctionOperator, gaussian_kernel
from tests.problems import NOISE, dense_prox, random_problem

mri_operator = runpy.run_path(str(Path(__file__).parents[2] / "examples/multicoil_mri.py"))["mri_operator"]


def one_call_error(F, sigma=0.01, gamma=0.05):
    v, y = random_problem(F.operator, dtype=torch.float32)
    x = F.with_parameters(sigma=sigma, gamma=gamma)(v, y)
    return residual_nrmse(x, dense_prox(F.operator, v, y, sigma, gamma), v).max()


def mixing_along(shape, mixed, seed=0):
    """A different random matrix on each line."""
    generator = torch.Generator().manual_seed(seed)
    factors = torch.rand(len(mixed) + 1, *shape, generator=generator)

    def forward(x):
        for axis, factor in zip(mixed, factors, strict=False):
            x = x + (factor * x).roll(1, axis + 1)
        return factors[-1] * x

    return FunctionOperator(forward, shape=shape)


@given(mixed=st.sets(st.integers(0, 3), max_size=3), seed=st.integers(0, 9))
def test_probing_finds_the_free_axes_and_their_blocks_are_the_inverse(mixed, seed):
    A = mixing_along((2, 3, 4, 5), sorted(mixed), seed)
    if mixed >= {1, 2, 3}:
        assert find_lines(A) is None
        return
    assert set(find_lines(A).free) == {0, 1, 2, 3} - mixed
    assert one_call_error(ppm.fit(A, **NOISE, model="blocks")) < 1e-4


@pytest.mark.parametrize("sigma", [0.002, 0.01])
def test_multicoil_mri_gets_complex_blocks_unasked_and_is_exact_over_a_range(sigma, tmp_path):
    A = mri_operator(16)
    ppm.fit(A, sigma=(0.002, 0.01), gamma=0.05).save(tmp_path / "map")
    F = ppm.load(tmp_path / "map", operator=A)
    assert (F.network.name, F.network.lines.paired) == ("blocks", True)
    assert one_call_error(F, sigma) < 1e-3
    assert F.one_call_error < 1e-3


def test_a_named_model_is_obeyed_and_a_poor_one_says_so():
    with pytest.warns(ppm.prox.PoorMapWarning, match=r"solve.*warm agents"):
        F = ppm.fit(mri_operator(16), **NOISE, model="spectral", steps=0)
    assert F.network.name == "spectral"
    assert F.one_call_error == pytest.approx(float(one_call_error(F)), rel=0.7)


SCANS = {
    "half turn": (24, 24, None),
    "odd, off centre": (15, 25, 11.3),
    "full turn, shuffled": (np.random.default_rng(0).permutation(26) * np.pi / 13 + 0.3, 24, None),
    "odd full turn": (np.arange(21) * 2 * np.pi / 21, 23, None),
}


@pytest.mark.parametrize("scan", SCANS)
def test_the_rotations_of_a_scan_nearly_invert_it(scan, tmp_path):
    A = -2 * FourierParallelBeam((2, 24, 24), *SCANS[scan], circle=True) / 2
    ppm.fit(A, sigma=(0.01, 0.03), gamma=0.05, model="blocks").save(tmp_path / "map")
    F = ppm.load(tmp_path / "map")
    assert one_call_error(F, 0.01) < 0.15
    assert one_call_error(F, 0.03) < 0.05
    v, y = random_problem(A)
    solution = F.solve(v, y, tol=1e-4)
    assert (residual_nrmse(solution.value, dense_prox(A, v, y, F.sigma, F.gamma), v) <= solution.error_bound).all()
    assert solution.iterations.max() <= 6


@pytest.mark.parametrize(
    ("angles", "circle", "megabytes", "chosen"),
    [
        (16, False, None, "dense"),
        (16, True, 0.05, "blocks"),
        (16, False, 0.05, "spectral"),
        (16, True, 0.001, "spectral"),
        (np.arange(16) ** 1.1 * 0.15, True, None, "spectral"),
    ],
    ids=["small", "round", "square", "no room", "uneven"],
)
def test_the_choice_keeps_to_the_budget_and_falls_back(angles, circle, megabytes, chosen):
    A = FourierParallelBeam((1, 24, 24), angles, 24 if circle else None, circle=circle)
    F = ppm.fit(A, **NOISE, steps=0, megabytes=megabytes)
    assert F.network.name == chosen
    assert f"model={chosen}" in repr(F)


def test_blocks_are_refused_where_there_are_none():
    with pytest.raises(ValueError, match="finds no blocks"):
        ppm.fit(Blur(gaussian_kernel(3, 1.0), (1, 8, 8)), **NOISE, model="blocks")


def test_a_reconstruction_says_which_network_it_took():
    A = mri_operator(16)
    y = random_problem(A, batch=1, dtype=torch.float32)[1]
    assert ppm.reconstruct(A, y, iterations=2).assumed["map"].startswith("blocks")
    assert ppm.reconstruct(A, y, iterations=2, model="spectral").assumed["map"].startswith("spectral")
