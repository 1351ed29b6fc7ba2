import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ppm.reconstruction import mace
from ppm.reconstruction.mace import mace_in_turn


def pull_towards(centre, stiffness):
    """The proximal map of ½ stiffness ‖x − centre‖²."""
    return lambda v: (v + stiffness * centre) / (1 + stiffness)


@given(
    st.lists(st.tuples(st.floats(0.2, 5), st.floats(0.1, 3)), min_size=1, max_size=5),
    st.sampled_from([0.3, 0.5, 0.9]),
)
def test_the_equilibrium_minimises_the_weighted_sum(terms, rho):
    stiffness, weights = torch.tensor(terms, dtype=torch.float64).T
    centres = torch.randn(len(terms), 2, 1, 3, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    agents = [pull_towards(centre, s) for centre, s in zip(centres, stiffness, strict=True)]
    x = mace(agents, torch.zeros_like(centres[0]), iterations=200, weights=weights.tolist(), rho=rho)
    share = weights * stiffness
    torch.testing.assert_close(x, torch.tensordot(share / share.sum(), centres, 1), atol=1e-5, rtol=0)


def test_two_iterations_by_hand():
    # X = (0, 6), so z̄ = 6 − 4 and W = (6, 0); then X = (0, 4).
    seen = []
    x = mace([lambda v: 0 * v, lambda v: v / 2 + 4], torch.full((1, 1), 4.0), 2, callback=lambda *a: seen.append(a))
    assert [(k, estimate.item()) for k, estimate in seen] == [(1, 3.0), (2, 2.0)]
    assert x.item() == 2


def test_an_agent_that_works_in_place_changes_nothing_else():
    x0 = torch.ones(1, 1, 2, 2)
    other = pull_towards(3.0, 1.0)
    torch.testing.assert_close(mace([lambda v: v.mul_(0.5), other], x0), mace([lambda v: v * 0.5, other], x0))
    assert (x0 == 1).all()


def test_gradients_flow_through_the_iteration():
    centre = torch.ones(1, 1, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda c: mace([pull_towards(c, 2.0), torch.tanh], c.square(), 3), centre)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"agents": []}, "one or more callables"),
        ({"agents": torch.tanh}, "list"),
        ({"weights": [1, 2]}, "1 agents but 2 weights"),
        ({"weights": [-1]}, r"weights\[0\]"),
        ({"iterations": 0}, "iterations"),
        ({"rho": 1.5}, "rho"),
        ({"x0": torch.full((1, 2), torch.nan)}, "x0 holds 2 NaN"),
        ({"x0": [1.0]}, "x0 must be"),
        ({"agents": [lambda v: v[0]]}, r"agents\[0\] must return .* \(1, 2\)"),
        ({"agents": [lambda v: v / 0]}, r"agents\[0\] in iteration 1"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        mace(**{"agents": [torch.tanh], "x0": torch.ones(1, 2)} | change)


@pytest.mark.parametrize("rho", [0.5, 0.8])
def test_agents_that_take_turns_reach_the_same_equilibrium_sooner(rho):
    centres = torch.randn(2, 1, 1, 3, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    stiffness = torch.logspace(-1.5, 1.5, 9, dtype=torch.float64).view(3, 3)
    agents = [pull_towards(centres[0], stiffness), pull_towards(centres[1], stiffness.T)]
    minimiser = (stiffness * centres[0] + stiffness.T * centres[1]) / (stiffness + stiffness.T)
    x0 = torch.zeros_like(minimiser)
    estimates = list(itertools.islice(mace_in_turn(*agents, x0, rho), 400))
    torch.testing.assert_close(estimates[-1], minimiser)
    assert (estimates[29] - minimiser).norm() < (mace(agents, x0, 50, rho=rho) - minimiser).norm()
