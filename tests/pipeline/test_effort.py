import numpy as np
import pytest
import torch

from ppm.batched import residual_nrmse
from ppm.operators import Blur, FourierParallelBeam, gaussian_kernel
from ppm.pipeline import Reconstructor, data_step
from ppm.pipeline.effort import misses_coarse_shapes


def scan(degrees, views=40):
    return FourierParallelBeam((1, 32, 32), np.deg2rad(np.linspace(0, degrees, views, endpoint=False)))


def disc(A):
    axis = torch.linspace(-1, 1, A.input_shape[-1])
    return (axis**2 + axis[:, None] ** 2 < 0.5).float()[None, None]


@pytest.mark.parametrize(
    ("A", "expected"),
    [(scan(60), True), (scan(180), False), (Blur(gaussian_kernel(5, 1.0), (1, 32, 32), "valid"), False)],
)
def test_only_a_missing_wedge_misses_coarse_shapes(A, expected):
    assert misses_coarse_shapes(A) == expected


def test_the_data_step_of_an_arc_keeps_up_with_a_moving_v_and_says_how():
    A = scan(60)
    y = A(x := disc(A))
    reconstructor = Reconstructor(A, y, sigma=0.002, prior="tv")
    agent = reconstructor.map.agent(y, steps=reconstructor.settings.steps)
    for share in np.linspace(0, 0.9, 10):
        answer = agent(v := share * x)
    assert residual_nrmse(answer, reconstructor.map.solve(v, y, tol=1e-2).value, v) < 0.5
    assert "plain CG" in reconstructor.assumed["map"]
    assert not Reconstructor(A, settings=reconstructor.settings, prior="tv").map.preconditions


def test_only_a_long_job_trains_its_map_and_then_takes_fewer_steps(monkeypatch):
    monkeypatch.setattr(data_step, "_TRAINING_STEPS", 60)
    A = Blur(gaussian_kernel(9, 2.0), (1, 24, 24), "valid")
    short, long = (Reconstructor(A, A(disc(A)), sigma=0.001, prior="tv", images=count) for count in (10, 10_000))
    assert "set up from the operator" in short.assumed["map"]
    assert "since the job is long" in long.assumed["map"]
    assert 2 * long.settings.steps <= short.settings.steps


def test_a_long_job_whose_data_step_is_cheap_already_does_not_train():
    A = Blur(gaussian_kernel(7, 1.2), (1, 24, 24), "valid")
    long = Reconstructor(A, A(disc(A)), sigma=0.02, prior="tv", images=10_000)
    assert "set up from the operator" in long.assumed["map"]
