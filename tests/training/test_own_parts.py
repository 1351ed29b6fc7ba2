"""A user's own network, loss, optimiser and schedule in ``ppm.fit``, and starting from other weights."""

from copy import deepcopy
from functools import partial

import pytest
import torch
from pytorch_lightning import Callback
from torch import nn
from torch.optim.lr_scheduler import CosineAnnealingLR, ReduceLROnPlateau

import ppm
from ppm.errors import InputError
from ppm.networks import Network
from ppm.prox import Analytic
from ppm.training import PPMModule
from ppm.training.loop import train
from ppm.training.losses import published_loss
from tests.training.small import assert_identical, blur

NOISE = {"sigma": 0.03, "gamma": 0.05}


def plain(activation=nn.Tanh):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        first, last = nn.Conv2d(1, 4, 3, padding=1, bias=False), nn.Conv2d(4, 1, 3, padding=1, bias=False)
    return nn.Sequential(first, activation(), nn.Dropout(0.02), last)


class Scaled(Network):
    side = "measurement"
    recipe = {"steps": 7, "learning_rate": 0.1}

    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, r, lam):
        return r / (self.gain + lam.view(-1, 1, 1, 1))


class Annealed:
    """A loss that counts its calls."""

    calls = 0

    def __call__(self, *arguments, **keywords):
        self.calls += torch.is_grad_enabled()
        return published_loss(*arguments, **keywords) * (1 + self.calls)

    def state_dict(self):
        return {"calls": self.calls}

    def load_state_dict(self, state):
        self.calls = state["calls"]


@pytest.fixture(scope="module")
def F():
    return ppm.fit(blur(), **NOISE, model=plain(), steps=150, learning_rate=2e-2)


@pytest.fixture
def problem():
    generator = torch.Generator().manual_seed(0)
    v, eps, w = torch.randn(3, 2, 1, 16, 16, generator=generator)
    y = blur()(v + 0.05 * eps) + 0.03 * w
    return v, y, Analytic(blur(), **NOISE)(v, y)


def test_a_plain_module_learns_the_map_and_is_certified(F, problem):
    v, y, exact = problem
    assert (F(v, y) - exact).norm() < 0.3 * (exact - v).norm()
    assert (F.solve(v, y, tol=1e-3).value - exact).norm() <= 1e-3 * (exact - v).norm()


def test_fit_leaves_the_given_module_as_it_was():
    ppm.fit(blur(), **NOISE, model=(module := plain()), steps=2)
    assert_identical(module.state_dict(), plain().state_dict())


def test_its_file_loads_only_with_the_same_module(F, problem, tmp_path):
    F.save(path := tmp_path / "map.safetensors")
    assert_identical(ppm.load(path, network=plain())(*problem[:2]), F(*problem[:2]))
    with pytest.raises(InputError, match=r"network=Sequential"):
        ppm.load(path)
    with pytest.raises(InputError, match="code or arguments have changed"):
        ppm.load(path, network=plain(nn.ReLU))
    with pytest.raises(InputError, match="do not fit"):
        ppm.load(path, network=nn.Conv2d(1, 1, 1))


@pytest.mark.parametrize(
    ("model", "message"),
    [(nn.Conv2d(1, 1, 3), r"gives \(2, 1, 14, 14\)"), (nn.Conv2d(3, 3, 1), "raises"), (nn.Identity(), "no weights")],
)
def test_a_module_that_cannot_serve_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        ppm.fit(blur(), **NOISE, model=model)


def test_only_a_network_that_is_told_lambda_serves_a_range(problem):
    with pytest.raises(InputError, match="told λ"):
        ppm.fit(blur(), sigma=(0.01, 0.1), gamma=0.05, model=plain())
    G = ppm.fit(blur(), sigma=(0.01, 0.1), gamma=0.05, model=Scaled(), steps=0).with_parameters(sigma=0.03)
    v, y, _ = problem
    torch.testing.assert_close(G(v, y), v + blur().adjoint(y - blur()(v)) / (1 + 0.6**2))


def test_a_subclass_brings_its_recipe():
    assert PPMModule.for_operator(blur(), **NOISE, model=Scaled()).recipe.total_steps == 7


def test_an_own_optimiser_and_loss_take_the_step_that_torch_takes_by_hand():
    own = {"loss": published_loss, "optimizer": partial(torch.optim.SGD, lr=3.0), "schedule": ReduceLROnPlateau}
    module = PPMModule.for_operator(blur(), **NOISE, model=Scaled(), steps=1, **own)
    batch, twin = module.problem.batch(module.recipe, range(4)), Scaled()
    twin.lam = module.network.lam
    published_loss(twin, blur(), batch.eps, batch.w, **NOISE).backward()
    train(module)
    assert twin.gain.grad != 0
    torch.testing.assert_close(module.network.gain - 1, -3 * twin.gain.grad, rtol=1e-2, atol=0)


def test_dropout_and_the_states_of_loss_optimiser_and_schedule_resume_exactly():
    def module():
        own = {"loss": Annealed(), "optimizer": partial(torch.optim.SGD, momentum=0.9), "schedule": CosineAnnealingLR}
        return PPMModule.for_operator(blur(), **NOISE, model=plain(), steps=6, samples_per_epoch=8, **own)

    class Keep(Callback):
        def on_train_batch_end(self, trainer, module, *rest):
            if module.step == 3:
                self.snapshot = deepcopy(module.snapshot())

    train(whole := module(), [kept := Keep()])
    (resumed := module()).restore(kept.snapshot)
    train(resumed)
    assert_identical(resumed.state_dict(), whole.state_dict())


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"loss": lambda h, target: h}, "is called as"),
        ({"loss": lambda network, A, eps, w, **rest: network.correction(A, w)}, "Take the mean"),
        ({"optimizer": torch.optim.SGD(plain().parameters())}, "function that makes one"),
        ({"optimizer": torch.optim.LBFGS}, "evaluates the loss again"),
        ({"schedule": torch.optim.lr_scheduler.StepLR}, "step_size"),
    ],
)
def test_a_part_that_cannot_serve_is_refused(own, message):
    with pytest.raises(InputError, match=message):
        ppm.fit(blur(), **NOISE, model=plain(), steps=1, **own)


def test_init_carries_weights_to_another_sigma_and_size(F):
    G = ppm.fit(blur(24), sigma=0.02, gamma=0.05, model=plain(), steps=0, init=F)
    assert_identical(G.network.state_dict(), F.network.state_dict())
    assert (G.sigma, G.operator.input_shape) == (0.02, (1, 24, 24))
    with pytest.raises(InputError, match="Cannot start from"):
        ppm.fit(blur(), **NOISE, model="drunet_small", init=F)
