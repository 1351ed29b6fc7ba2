import copy
import math

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from ppm.training.hardware import Hardware, activation_bytes, find_device
from ppm.training.loop import train
from ppm.training.module import PPMModule
from ppm.training.problem import draw
from ppm.training.resumable import DivergedError
from tests.training.small import assert_identical, blur, small_module


class Snapshots(Callback):
    """The state at every point where a checkpoint can be written."""

    def __init__(self):
        self.taken = []

    def on_train_batch_end(self, trainer, module, *rest):
        assert (trainer.global_step, trainer.current_epoch) == (module.step, (module.step - 1) // 3)
        self.taken.append(copy.deepcopy(module.snapshot()))

    def on_validation_end(self, trainer, module):
        self.taken.append(copy.deepcopy(module.snapshot()))


def validations(module):
    return [row for row in module.history if "val/loss" in row]


@pytest.fixture(scope="module")
def trained():
    module, snapshots = small_module(), Snapshots()
    train(module, [snapshots])
    return module, snapshots.taken


def test_training_equals_a_plain_loop_with_torchs_adam(trained):
    module = small_module()
    A, network = module.A, module.network
    adam = torch.optim.Adam(network.parameters())
    first = 0
    for step, size in enumerate([4, 4, 2, 4, 4, 2, 4, 4]):
        eps, w = draw(A, 0, range(first, first + size))
        first += size
        adam.param_groups[0]["lr"] = 1e-6 + (1e-2 - 1e-6) * (1 + math.cos(math.pi * step / 8)) / 2
        adam.zero_grad()
        module.loss(eps, w).backward()
        adam.step()
    torch.testing.assert_close(trained[0].network.state_dict(), network.state_dict(), rtol=1e-3, atol=1e-5)


def test_validation_comes_before_the_first_step_and_after_every_epoch(trained):
    assert [row["step"] for row in validations(trained[0])] == [0, 3, 6, 8]


def test_a_resume_from_any_point_ends_identically(trained):
    whole, snapshots = trained
    assert len(snapshots) == 8 + 4
    for snapshot in snapshots:
        module = small_module()
        module.restore(copy.deepcopy(snapshot))
        train(module, [Snapshots()])
        assert_identical(module.state_dict(), whole.state_dict())
        assert_identical(module.best, whole.best)
        assert validations(module) == validations(whole)


def test_logged_res_nrmse_matches_a_dense_solve(trained):
    module = trained[0]
    A = module.A
    eps, w = draw(A, 0, [-1, -2, -3, -4])
    y = 0.05 * A(eps) + 0.01 * w
    matrix = A(torch.eye(256, dtype=torch.float64).view(256, 1, 16, 16)).flatten(1).T.numpy()
    exact = np.linalg.solve(matrix.T @ matrix + 0.04 * np.eye(256), matrix.T @ y.flatten(1).T.numpy()).T
    learned = module.proximal_map(best=False)(torch.zeros_like(eps), y).flatten(1).numpy()
    errors = np.linalg.norm(learned - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert validations(module)[-1]["val/res_nrmse"] == pytest.approx(errors.mean(), rel=1e-4)


def test_the_best_weights_may_be_those_before_training():
    module = small_module(learning_rate=0.5, steps=1)
    untrained = copy.deepcopy(module.network.state_dict())
    train(module)
    assert module.best["step"] == 0
    assert_identical(module.proximal_map(best=True).network.state_dict(), untrained)


@pytest.mark.parametrize("hardware", [{"micro_batch": 1}, {"micro_batch": 3}, {"channels_last": False}])
def test_accumulation_and_layout_change_only_rounding(trained, hardware):
    module = small_module(hardware=Hardware(precision="float32", **hardware))
    train(module)
    torch.testing.assert_close(module.state_dict(), trained[0].state_dict(), rtol=1e-3, atol=1e-4)


def test_uneven_parts_of_a_batch_count_by_their_samples():
    hardware = Hardware(precision="float32", micro_batch=2)
    module, untrained = (small_module(hardware=hardware, batch=5, validation_samples=7, steps=1) for _ in range(2))
    train(module)
    loss = untrained.loss(*draw(module.A, 0, range(5)))
    for weight, gradient in zip(module.parameters(), torch.autograd.grad(loss, untrained.parameters()), strict=True):
        # After one step, Adam's running mean is a tenth of the gradient.
        assert (10 * module.optimizer.state[weight]["exp_avg"] - gradient).norm() <= 1e-4 * gradient.norm()
    expected = untrained.loss(*draw(module.A, 0, range(-7, 0))).item()
    assert validations(module)[0]["val/loss"] == pytest.approx(expected, rel=1e-5)


class Operations(TorchDispatchMode, Callback):
    """Records what torch runs during the second step, which neither logs nor ends an epoch."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.seen.append((function.__name__.partition(".")[0], args))
        return function(*args, **(kwargs or {}))

    def on_train_batch_end(self, trainer, module, *rest):
        if module.step == 1:
            self.__enter__()
        elif module.step == 2:
            self.__exit__(None, None, None)


@pytest.mark.parametrize(
    ("sigma", "precision", "expected"),
    [(0.01, "auto", True), (0.002, "auto", False), ((0.004, 0.05), "auto", False), (0.002, "bf16", True)],
)
def test_auto_leaves_bf16_where_the_map_would_magnify_its_rounding(sigma, precision, expected, monkeypatch):
    monkeypatch.setattr("ppm.training.hardware.has_fast_bf16", lambda device: True)
    options = {"model": "drunet_small", "hardware": Hardware(precision=precision)}
    assert PPMModule.for_operator(blur(), sigma=sigma, gamma=0.05, **options).bf16 == expected


def test_a_bf16_step_keeps_the_operator_in_float32_and_reads_nothing_back():
    module, operations = small_module(hardware=Hardware(precision="bf16"), steps=3), Operations()
    train(module, [operations])
    assert {args[0].dtype for name, args in operations.seen if name == "convolution"} == {torch.bfloat16}
    assert {args[0].dtype for name, args in operations.seen if name == "_fft_r2c"} == {torch.float32}
    # Adam keeps its step counts on the host, on a GPU too.
    on_host = {id(state["step"]) for state in module.optimizer.state.values()}
    assert not [name for name, args in operations.seen if name == "_local_scalar_dense" and id(args[0]) not in on_host]


@pytest.mark.parametrize("loss", ["published", "energy"])
@pytest.mark.skipif(torch.__version__ < "2.10", reason="its fake CUDA tensors need a driver")
def test_noise_and_loss_stay_on_a_gpu(loss, monkeypatch):
    """Fake tensors refuse to mix devices as real ones do, but cannot make a generator or go backward."""
    module, generators = small_module(loss=loss), []
    module.A.device = gpu = torch.device("cuda", 0)
    monkeypatch.setattr(torch, "Generator", lambda device, real=torch.Generator: generators.append(device) or real())
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        weights = {name: torch.empty(weight.shape, device=gpu) for name, weight in module.state_dict().items()}
        module.load_state_dict(weights, assign=True)
        eps, w = draw(module.A, 0, range(2))
        assert {eps.device, w.device, module.loss(eps, w).device, *generators} == {gpu}


def test_a_nan_loss_stops_training():
    with pytest.raises(DivergedError, match=r"NaN or infinite by step 3\b.*lower learning rate"):
        train(small_module(learning_rate=1e12))


def test_activation_memory_counts_each_kept_tensor_once():
    x = torch.ones(1000, requires_grad=True)
    assert activation_bytes(lambda: (x.exp() * x).sum()) == 2 * 4000


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_without_a_gpu_auto_is_the_cpu_and_cuda_is_refused():
    assert find_device("auto") == torch.device("cpu")
    with pytest.raises(ValueError, match="finds 0"):
        find_device("cuda")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_a_slurm_job_that_holds_gpus_never_falls_back_to_the_cpu(monkeypatch):
    monkeypatch.setenv("SLURM_GPUS_ON_NODE", "1")
    with pytest.raises(ValueError, match="A GPU was asked for"):
        find_device("auto")
    assert find_device("cpu") == torch.device("cpu")


def test_activation_memory_is_measured_through_torch_func():
    x = torch.ones(1000, requires_grad=True)
    assert activation_bytes(lambda: torch.func.vjp(torch.sin, torch.ones(1000))[1](x.exp())[0].sum()) >= 4000
