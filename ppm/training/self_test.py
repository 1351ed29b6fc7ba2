"""A tiny training, resume and solve on a device, each held against what it must equal."""

import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pytorch_lightning import Callback
from torch import Tensor

from ppm.batched import residual_nrmse
from ppm.operators import Blur, LinearOperator, ParallelBeam, astra_available, gaussian_kernel
from ppm.operators.base import seeded_noise
from ppm.precision import full_precision
from ppm.prox import reference_map
from ppm.training.checkpoints import CheckpointFolder, read_checkpoint
from ppm.training.loop import train
from ppm.training.module import PPMModule
from ppm.training.problem import draw

_CPU = torch.device("cpu")
_SHAPE, _SIGMA, _GAMMA = (1, 16, 16), 0.01, 0.05
_STEPS, _BATCH = 12, 4
_SOLVED_TO = 1e-3


class Comparison(NamedTuple):
    """``value`` is a relative difference, or a ratio, which must not be above ``limit``."""

    what: str
    value: float
    limit: float

    @property
    def passed(self) -> bool:
        return self.value <= self.limit


def small_operators() -> dict[str, Callable[[], LinearOperator]]:
    """One that works by FFT and, where ASTRA is installed, one that works by a sparse matrix."""
    operators: dict[str, Callable[[], LinearOperator]] = {"deblur": lambda: Blur(gaussian_kernel(5, 1.0), _SHAPE)}
    if astra_available():
        operators["xct"] = lambda: ParallelBeam(_SHAPE, 12)
    return operators


def self_test(operator: Callable[[], LinearOperator], device: torch.device) -> list[Comparison]:
    """Train a small DRUNet on ``device``, in the precision that a real run would have there."""
    with tempfile.TemporaryDirectory() as folder:
        checkpoints = CheckpointFolder(Path(folder))
        unbroken, resumed = _module(operator().to(device)), _module(operator().to(device))
        train(unbroken, [_SaveHalfway(unbroken, checkpoints)])
        resumed.restore(read_checkpoint(checkpoints.last))
    halfway = _flat(resumed.parameters())
    train(resumed)

    errors = [row["val/res_nrmse"] for row in unbroken.history if "val/res_nrmse" in row]
    on_cpu = _module(operator())
    on_cpu.load_state_dict(unbroken.state_dict())
    second_halves = (_flat(module.parameters()) - halfway for module in (resumed, unbroken))
    return [
        Comparison("train: the error after, over that before", errors[-1] / errors[0], 0.9),
        Comparison("train: the gradient against the CPU's", _difference(_gradient(unbroken), _gradient(on_cpu)), 1e-3),
        # A GPU adds in another order each time, and Adam magnifies that where a gradient is near zero.
        Comparison("resume: the steps against an unbroken run's", _difference(*second_halves), 0.1 * (device != _CPU)),
        Comparison("solve: the answer against the CPU's reference", _solve_error(unbroken, on_cpu.A), 1.1 * _SOLVED_TO),
    ]


class _SaveHalfway(Callback):
    def __init__(self, module: PPMModule, checkpoints: CheckpointFolder) -> None:
        self.module, self.checkpoints = module, checkpoints

    def on_train_batch_end(self, *hook_arguments: Any) -> None:
        if self.module.step == _STEPS // 2:
            self.checkpoints.write(self.module.snapshot())


def _module(A: LinearOperator) -> PPMModule:
    recipe: dict[str, Any] = {"steps": _STEPS, "batch": _BATCH, "patch": None, "validation_samples": _BATCH}
    return PPMModule.for_operator(A, sigma=_SIGMA, gamma=_GAMMA, model="drunet_small", **recipe)


@full_precision()
def _gradient(module: PPMModule) -> Tensor:
    """Each device draws other noise for training, so this is for noise from the CPU."""
    A = module.A
    module.to(A.device)  # Lightning leaves it on the CPU.
    eps, w = seeded_noise(A.input_shape, 1, A.device, _BATCH), seeded_noise(A.output_shape, 2, A.device, _BATCH)
    return _flat(torch.autograd.grad(module.loss(eps, w), list(module.parameters())))


def _solve_error(module: PPMModule, on_cpu: LinearOperator) -> float:
    v, y = draw(on_cpu, 0, range(2))
    reference = reference_map(on_cpu, sigma=_SIGMA, gamma=_GAMMA)(v.double(), y.double())
    device = module.A.device
    x = module.proximal_map(best=True).solve(v.to(device), y.to(device), tol=_SOLVED_TO).value
    return float(residual_nrmse(x.cpu().double(), reference, v.double()).max())


def _flat(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().cpu().double().flatten() for tensor in tensors])


def _difference(values: Tensor, expected: Tensor) -> float:
    return float((values - expected).norm() / expected.norm())
