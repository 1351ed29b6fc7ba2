import logging
import math
import os
import signal

import pytest
import torch

import ppm
from ppm.batched import residual_nrmse
from ppm.operators import FunctionOperator
from ppm.prox import reference_map
from tests.training.small import assert_identical, blur

MASK = (torch.rand(1, 16, 16, generator=torch.Generator().manual_seed(0)) > 0.4).float()


def masked_blur(scale=1.0):
    B = blur()
    return FunctionOperator(lambda x: scale * MASK * B(x), shape=(1, 16, 16))


def error(F):
    generator = torch.Generator().manual_seed(1)
    x, v = torch.rand(2, 8, *F.operator.input_shape, generator=generator)
    y = F.operator(x)
    reference = reference_map(F.operator, sigma=F.sigma, gamma=F.gamma)(v, y)
    return float(residual_nrmse(F(v, y), reference, v).mean())


@pytest.mark.parametrize(
    ("model", "loss"), [("spectral", None), ("drunet_small", "published"), ("drunet_small", "energy")]
)
def test_training_brings_the_map_nearer_to_the_reference(model, loss):
    A = masked_blur()
    before, after = (ppm.fit(A, sigma=0.01, gamma=0.05, model=model, loss=loss, steps=steps) for steps in (0, 100))
    assert error(after) < 0.8 * error(before)


def test_fit_keeps_the_best_weights_and_not_the_last():
    given = {"sigma": 0.01, "gamma": 0.05, "model": "spectral", "learning_rate": 3.0}
    untrained, overshot = (ppm.fit(masked_blur(), **given, steps=steps).network.state_dict() for steps in (0, 1))
    assert_identical(overshot, untrained)


def test_an_operator_of_any_norm_trains_alike():
    errors = [error(ppm.fit(masked_blur(scale), sigma=0.01 * scale, gamma=0.05, steps=30)) for scale in (1e-3, 1, 1e3)]
    assert errors == pytest.approx([errors[1]] * 3, rel=0.05)


def test_only_the_ratio_of_sigma_and_gamma_matters_even_for_tiny_ones():
    A = masked_blur()
    errors = [error(ppm.fit(A, sigma=gamma / 5, gamma=gamma, model="drunet_small", steps=30)) for gamma in (0.05, 1e-6)]
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


def test_fit_leaves_no_trace(tmp_path, monkeypatch, capfd, recwarn):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WORLD_SIZE", "4")  # as in the caller's own distributed job
    monkeypatch.setenv("SLURM_NTASKS", "4")

    def state():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        level = logging.getLogger("pytorch_lightning").level
        return torch.get_rng_state().tolist(), handlers, level, os.environ["WORLD_SIZE"], torch.get_num_threads()

    before = state()
    ppm.fit(masked_blur(), sigma=0.01, gamma=0.05, model="drunet_small", steps=2)
    assert state() == before
    assert (list(tmp_path.iterdir()), capfd.readouterr()) == ([], ("", ""))
    assert [warning.category for warning in recwarn] == [ppm.prox.PoorMapWarning]


def test_the_seed_alone_decides_the_result_even_during_inference():
    A = masked_blur()
    first, other = (ppm.fit(A, sigma=0.01, gamma=0.05, steps=5, seed=seed).network.state_dict() for seed in (0, 1))
    with torch.inference_mode():
        again = ppm.fit(A, sigma=0.01, gamma=0.05, steps=5, progress=True).network.state_dict()
    assert_identical(again, first)
    assert not all(torch.equal(first[name], other[name]) for name in first)


def test_ctrl_c_is_an_ordinary_keyboard_interrupt():
    handler = signal.getsignal(signal.SIGINT)

    def forward(x):
        if signal.getsignal(signal.SIGINT) is not handler:  # so training has begun
            signal.raise_signal(signal.SIGINT)
        return MASK * B(x)

    B = blur()
    with pytest.raises(KeyboardInterrupt):
        ppm.fit(FunctionOperator(forward, shape=(1, 16, 16)), sigma=0.01, gamma=0.05)
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        *(("sigma", bad) for bad in (0, -1.0, math.nan, "0.1")),
        ("gamma", math.inf),
        ("model", "unet"),
        ("loss", "l1"),
        ("steps", -1),
        ("steps", 1.5),
        ("seed", None),
        ("batch", 0),
        ("learning_rate", 0.0),
    ],
)
def test_a_bad_argument_is_named(argument, value):
    with pytest.raises(ValueError, match=argument):
        ppm.fit(blur(), **{"sigma": 0.01, "gamma": 0.05, argument: value})


def test_a_wrong_transpose_or_a_bare_matrix_is_refused():
    B = blur()
    with pytest.raises(ValueError, match=r"transpose|adjoint"):
        ppm.fit(FunctionOperator(lambda x: MASK * B(x), B.adjoint, shape=(1, 16, 16)), sigma=0.01, gamma=0.05)
    with pytest.raises(ValueError, match="MatrixOperator"):
        ppm.fit(torch.eye(4), sigma=0.01, gamma=0.05)
