"""Every operator and network on a stand-in for CUDA, which fails when tensors of two devices meet."""

import numpy as np
import pytest
import torch

import ppm
from ppm.batched import residual_nrmse
from ppm.evaluation import Protocol, evaluate, load_images
from ppm.networks.catalogue import NETWORKS
from ppm.operators import (
    Blur,
    Camera,
    FourierParallelBeam,
    FunctionOperator,
    LinearOperator,
    NonlinearOperator,
    gaussian_kernel,
)
from ppm.reconstruction import TotalVariation, build_prior
from ppm.reconstruction.priors.catalogue import PRIORS
from tests.cli.training import SHORT, checkpoint, ppm_train
from tests.gpu.stand_in import stand_in_device
from tests.problems import dense_prox, random_problem

# Well conditioned, so that every solver is done in a few steps.
NOISE = {"sigma": 0.02, "gamma": 0.01}


@pytest.fixture
def device():
    with stand_in_device() as device:
        yield device


@pytest.fixture
def A(A):
    """A user's function must bring its tensors along, as a module does."""
    if not isinstance(A, FunctionOperator):
        return A
    mix = torch.nn.Conv3d(2, 2, 1, bias=False).requires_grad_(False)
    mix.weight.copy_(torch.tensor([[0.8, 0.1], [-0.2, 0.6]]).view_as(mix.weight))
    return FunctionOperator(mix, shape=(2, 3, 6, 5))


@pytest.fixture
def narrow_drunets(monkeypatch):
    """The same layers, but few of them."""
    for name in ("drunet", "drunet_small"):
        monkeypatch.setitem(NETWORKS, name, narrowed(NETWORKS[name]))


def narrowed(kind):
    class Narrow(kind):
        name = kind.name

        @classmethod
        def for_operator(cls, A, lam, widths=(2, 2), blocks=1, padding="auto", normalize=True, span=1.0):
            return super().for_operator(A, lam, widths, blocks, padding, normalize, span=span)

    return Narrow


def blur():
    return Blur(gaussian_kernel(3, 1.0), (1, 12, 12), boundary="valid")


def errors(F):
    """Of both evaluations, and so of MACE with plain and warm agents."""
    images, prior = load_images("samples", F.operator, count=1), TotalVariation(0.05, iterations=1)
    protocol = Protocol(images, prior, methods=[], mace_methods=["ppm_warm"], mace_iterations=2)
    return [row.mace_nrmse_gt for row in evaluate(F, protocol).results().rows]


@pytest.mark.parametrize("model", sorted(NETWORKS.keys() - {"blocks", "gated"}))
def test_training_solving_mace_and_evaluation_stay_on_the_device(A, model, device, narrow_drunets):
    if model.startswith("drunet") and len(A.input_shape) != 3:
        pytest.skip("a DRUNet takes only images")
    v, y = random_problem(A, dtype=torch.float32)
    exact = dense_prox(A, v, y, **NOISE)

    F = ppm.fit(A.to(device), **NOISE, model=model, steps=2, batch=16)
    x = F.solve(v.to(device), y.to(device), tol=0.01).value
    assert x.device == device
    assert residual_nrmse(x.cpu(), exact, v).max() <= 0.01
    assert all(0 < error < 1 for error in errors(F))


@pytest.mark.parametrize(
    ("make", "model"),
    [
        (blur, "spectral"),
        (blur, "drunet_small"),
        (blur, "dense"),
        (lambda: FunctionOperator(lambda x: x.cumsum(-1) / 4, shape=(1, 12, 12)), "blocks"),
        (lambda: FourierParallelBeam((1, 12, 12), 8, 12, circle=True), "blocks"),
        (lambda: Camera(gaussian_kernel(3, 1.0), (1, 12, 12)), "gated"),
        (lambda: NonlinearOperator(torch.sin, (1, 12, 12)), "gated"),
    ],
)
def test_ranges_blocks_and_nonlinear_maps_stay_on_the_device(make, model, device, narrow_drunets):
    F = ppm.fit(make().to(device), sigma=(0.01, 0.04), gamma=0.01, model=model, steps=2, batch=16)
    assert all(0 < error < 1 for error in errors(F))
    y = F.operator(torch.full((1, 1, 12, 12), 0.3).to(device))
    assert ppm.reconstruct(F.operator, y, iterations=2).value.device == device


def test_a_map_that_is_moved_gives_the_cpus_answers_and_gradients(A, device):
    F = ppm.fit(A, **NOISE, steps=0)
    problem, results = random_problem(A, dtype=torch.float32), []
    for place in ("cpu", device):
        F.to(place)
        v, y = (part.to(place, copy=True).requires_grad_() for part in problem)
        values = [F(v, y), F.solve(v, y, tol=1e-3).value]
        gradients = torch.autograd.grad(sum(x.square().sum() for x in values), (v, y))
        results.append([x.detach().cpu() for x in (*values, *gradients, F.descend(v, y, 2), A.initial_guess(y))])
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-3)


def test_a_whole_reconstruction_stays_on_the_device(A, device):
    y = random_problem(A, batch=1, dtype=torch.float32)[1].to(device)
    assert ppm.reconstruct(A.to(device), y, iterations=2).value.device == device


class Smoothing(torch.nn.Conv2d):
    def forward(self, x, sigma):
        return x - sigma * super().forward(x)


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_answers_on_the_device(name, device, monkeypatch):
    # The stand-in has no bf16, and some processors do.
    monkeypatch.setattr("ppm.reconstruction.priors.learned.prior.has_fast_bf16", lambda device: False)
    own = {"denoiser": Smoothing(1, 1, 3, padding=1)} if name == "custom" else {}
    prior = build_prior({"name": name, **own}, default_sigma=0.05)
    v = torch.rand(1, 1, 16, 16, generator=torch.Generator().manual_seed(0))
    x = prior(v.to(device))
    assert x.device == device
    torch.testing.assert_close(x.cpu(), prior(v))


def test_the_command_trains_and_evaluates_on_the_device_and_resumes_on_the_cpu(device, tmp_path):
    evaluation = ["eval=samples", "eval.images=1", "eval.mace_iterations=1", "eval.max_iter=2", "prior=tv"]
    assert "cuda" in ppm_train(*SHORT, *evaluation, "trainer.accelerator=cuda", f"output={tmp_path}")
    assert ppm.evaluation.Results.load(tmp_path).hardware.startswith("stand-in")
    ppm_train(f"resume={tmp_path}", "recipe.steps=7", "trainer.accelerator=cpu", "eval=none")
    assert checkpoint(tmp_path)["global_step"] == 7


class Forgetful(LinearOperator):
    """A mask that is no buffer, and so does not move."""

    def __init__(self):
        super().__init__((1, 4, 4), (1, 4, 4))
        self.mask = torch.arange(1.0, 17).view(4, 4) / 16

    def _forward(self, x):
        return self.mask * x

    _adjoint = _forward


def test_a_tensor_that_an_operator_leaves_behind_is_found(device):
    ppm.fit(Forgetful(), **NOISE, steps=0)
    with pytest.raises((RuntimeError, ValueError), match="device"):
        ppm.fit(Forgetful().to(device), **NOISE, steps=0)


def test_a_weight_that_a_network_leaves_behind_is_found(device):
    F = ppm.fit(blur().to(device), **NOISE, model="drunet_small", steps=0)
    F.network.tail.cpu()
    with pytest.raises(RuntimeError, match="same device"):
        errors(F)


class MixesInBackward(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, gradient: gradient * torch.ones(3))


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.zeros(3),
        lambda x: torch.cat([x[1:], torch.from_numpy(np.ones(3, np.float32))]),
        lambda x: torch.eye(3).to_sparse() @ x,
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.zeros(()).add_(x.sum()),
        lambda x: x.normal_(generator=torch.Generator()),
        lambda x: torch.randn(3, generator=torch.Generator(x.device)),
        lambda x: np.asarray(x.double()),
        lambda x: MixesInBackward.apply(x.requires_grad_()).sum().backward(),
    ],
)
def test_the_stand_in_refuses_what_cuda_refuses(mistake, device):
    with pytest.raises((RuntimeError, TypeError), match=r"same device|to numpy"):
        mistake(torch.ones(3, device=device))


def test_the_stand_in_allows_what_cuda_allows(device):
    host = torch.arange(3.0)
    x = host.to(device)
    assert (x * host[2])[host.long()].tolist() == [0, 2, 4]
    assert (x.device, host.device.type, x.cpu().numpy().sum()) == (device, "cpu", 3)
