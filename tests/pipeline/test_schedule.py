import itertools

import pytest
import torch

import ppm
from ppm.operators import Blur
from ppm.pipeline import reconstructor, schedule
from ppm.pipeline.iteration import Course, converge
from ppm.reconstruction import LearnedPrior
from ppm.reconstruction.mace import Round, mace_in_turn, running_mean
from ppm.reconstruction.priors.turns import EveryOtherTurned
from tests.pipeline.scenes import COLOUR, GREY, SIDE, blur, error, measured, noise
from tests.problems import LOPSIDED


@pytest.mark.parametrize("shape", [(2, 3, 5, 8), (1, 1, 2, 1), (1, 1, 2, 4, 7)])
def test_a_turned_picture_comes_back_in_its_place(shape):
    v, seen = noise(shape), []
    agent = EveryOtherTurned(lambda x: seen.append(x) or 2 * x)
    for _ in range(3):
        assert torch.equal(agent(v), 2 * v)
    assert [x.shape == v.shape for x in seen] == [True, False, True]


def test_a_running_mean_begins_with_what_it_has():
    means = running_mean(map(torch.tensor, [1.0, 3.0, 7.0, 9.0]), 2)
    assert [float(mean) for mean in means] == [1, 2, 5, 8]


def test_an_equilibrium_stays_one_when_the_scale_falls():
    """Both agents are proximal maps, of (x − 1)² / 2 and 3x² / 2, whose sum is least at 1/4 whatever γ."""

    def agents(gamma):
        return (lambda w: (w + gamma**2) / (1 + gamma**2)), (lambda w: w / (1 + 3 * gamma**2))

    lead_in = [Round(2.0, *agents(2.0))] * 80 + [Round(1.5, *agents(1.5))]
    estimates = mace_in_turn(*agents(1.0), torch.zeros(1, dtype=torch.float64), 0.7, lead_in)
    assert [float(x) for x in itertools.islice(estimates, 79, 84)] == pytest.approx([0.25] * 5)


@pytest.mark.parametrize("iterations", [1, 2, 3, None])
def test_the_last_iteration_is_at_the_stated_levels(iterations, monkeypatch):
    A, scales, raised = Blur(LOPSIDED, (1, SIDE, SIDE)), [], schedule._raised
    monkeypatch.setattr(schedule, "_raised", lambda prior, scale: scales.append(scale) or raised(prior, scale))
    result = ppm.reconstruct(A, measured(A, GREY)[0], iterations=iterations, certify=True)
    assert len(scales) == min(5, int(result.iterations) - 1) == (iterations or 6) - 1


@pytest.mark.parametrize("A", [Blur(LOPSIDED, (1, SIDE, SIDE)), blur()], ids=["exact", "warm"])
def test_two_views_beat_one(A, monkeypatch):
    y, _ = measured(A, COLOUR.transpose(0, 1), 0.05)
    two = ppm.reconstruct(A, y, iterations=8).value
    monkeypatch.setattr(reconstructor, "is_learned", lambda prior: False)
    one = ppm.reconstruct(A, y, iterations=8).value
    assert error(two, COLOUR.transpose(0, 1)) < error(one, COLOUR.transpose(0, 1))


def test_the_prior_itself_takes_the_same_course_as_its_name():
    y, _ = measured(blur(), GREY)
    named = ppm.reconstruct(blur(), y, prior={"name": "learned", "damping": 0.05})
    given = ppm.reconstruct(blur(), y, prior=LearnedPrior(named.settings.prior_sigma, damping=0.05))
    assert error(given.value, named.value) < 1e-3


def test_a_swing_is_not_taken_for_the_end():
    """The third estimate may lie near the first by chance, so that their means are alike."""
    assert ppm.reconstruct(blur(), torch.ones(1, *blur().output_shape)).iterations.tolist() == [4]


@pytest.mark.parametrize(("rate", "plain", "foreseen"), [(0.3, 5, 4), (0.9, 31, 31)])
def test_only_steps_that_fall_fast_end_the_iteration_early(rate, plain, foreseen):
    for foresees, expected in ((False, plain), (True, foreseen)):
        estimates = (torch.full((1, 2), rate**k / (1 - rate)) for k in itertools.count())
        ended = converge(Course(estimates, foresees=foresees), 1.0, None, lambda share: None)
        assert ended.iterations.tolist() == [expected]
