"""What a user of torch does to any module: casts, pickles, inference mode, and settings for TF32."""

import pickle

import pytest
import torch

import ppm
from ppm.batched import residual_nrmse
from ppm.operators import FunctionOperator, check_operator
from ppm.precision import full_precision
from ppm.prox import reference_map
from tests.problems import NOISE, SMALL_OPERATORS, random_problem


@pytest.fixture(scope="module", params=["spectral", "dense", "drunet_small"])
def saved(request, tmp_path_factory):
    A, path = SMALL_OPERATORS["fourier ct"](), tmp_path_factory.mktemp("maps") / "map.safetensors"
    ppm.fit(A, **NOISE, model=request.param, steps=0).save(path)
    return path, *random_problem(A, dtype=torch.float32)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_cast_to_half_precision_changes_nothing(saved, dtype):
    path, v, y = saved
    v, y = v.to(dtype), y.to(dtype)
    F, expected = ppm.load(path).to(dtype), ppm.load(path)
    assert torch.equal(F(v, y), expected(v.float(), y.float()))
    assert torch.equal(F.agent(y, steps=2)(v), expected.agent(y.float(), steps=2)(v.float()))


@pytest.mark.parametrize("how", [{}, {"tol": 1e-2}, {"steps": 2}])
def test_an_agent_pickles_with_its_state(saved, how):
    path, v, y = saved
    agent = ppm.load(path).agent(y, **how)
    agent(v.flip(0))
    assert torch.equal(pickle.loads(pickle.dumps(agent))(v), agent(v))


def test_a_plain_agent_gives_the_plain_call_wherever_v_moves(saved):
    path, v, y = saved
    agent = (F := ppm.load(path)).agent(y)
    for start in (v, v.flip(0)):
        assert residual_nrmse(agent(start), F(start, y), start).max() < 1e-3


def test_a_map_from_inference_mode_passes_gradients(saved):
    path, v, y = saved
    with torch.inference_mode():
        F = ppm.load(path).double().float()
        F(v, y)
    v = v.clone().requires_grad_()
    assert torch.equal(*(torch.autograd.grad(G(v, y).sum(), v)[0] for G in (F, ppm.load(path))))


def test_a_map_whose_function_has_changed_is_not_saved(tmp_path):
    mask = torch.rand(4, 4)
    F = ppm.fit(FunctionOperator(lambda x: mask * x, shape=(1, 4, 4)), **NOISE, steps=0)
    mask.mul_(2)
    for use in (lambda: F.save(tmp_path / "map"), lambda: F.agent(torch.ones(1, 1, 4, 4))):
        with pytest.raises(ValueError, match="has changed"):
            use()


def precision_settings():
    b = torch.backends
    return [b.cudnn.allow_tf32, b.cuda.matmul.allow_tf32, torch.get_float32_matmul_precision()] + [
        switch.fp32_precision for switch in (b.cudnn.conv, b.cuda.matmul, b.mkldnn.matmul)
    ]


@pytest.fixture
def with_tf32():
    """As a script for an A100 begins."""
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")
    torch.backends.cuda.matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"


def test_checks_and_references_run_without_tf32_and_restore_the_setting(with_tf32):
    def convolve(x):
        """Rounds its input to TF32's ten bits whenever cuDNN would."""
        x = x.float()
        if torch.backends.cudnn.allow_tf32:
            x = (x.view(torch.int32) & ~0x1FFF).view(torch.float32)
        return x + (x.roll(1, -1) + x.roll(-1, -1)) / 4

    before, A = precision_settings(), FunctionOperator(convolve, convolve, (1, 8, 8))
    check_operator(A)
    assert reference_map(A, **NOISE).solve(*random_problem(A), tol=1e-3).converged.all()
    with pytest.raises(KeyError), full_precision():
        raise KeyError
    assert precision_settings() == before
