import pytest
import torch
from pytorch_lightning import Callback

import ppm
from ppm.batched import residual_nrmse
from ppm.cli.run_folder import Run
from ppm.operators import ParallelBeam, SuperResolution, gaussian_kernel
from ppm.prox import reference_map
from ppm.training.hardware import Hardware
from ppm.training.loop import train
from tests.cli.training import SHORT, checkpoint, ended, ppm_train, started, step_of
from tests.training.small import blur, small_module

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")]

OPERATORS = {
    "deblur": lambda: blur(32),
    "sr": lambda: SuperResolution(gaussian_kernel(5, 1.0), factor=2, shape=(1, 32, 32)),
    "xct": lambda: ParallelBeam((1, 32, 32), angles=20),
}


class ForbidWaiting(Callback):
    """From the end of the first step to the end of the second, which neither logs nor ends an epoch."""

    def on_train_batch_end(self, trainer, module, *rest):
        torch.cuda.set_sync_debug_mode("error" if module.step == 1 else "default")

    def on_exception(self, *hook_arguments):
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("name", OPERATORS)
def test_a_step_never_waits_for_the_gpu(name):
    module = small_module(OPERATORS[name]().to("cuda"), Hardware())
    train(module, [ForbidWaiting()])
    assert module.step == 8


@pytest.mark.parametrize("name", OPERATORS)
def test_fit_gives_a_map_on_the_gpu_that_refines_to_the_cpus_reference(name):
    A = OPERATORS[name]()
    x, v = torch.rand(2, 2, *A.input_shape, generator=torch.Generator().manual_seed(0))
    y = A(x)
    reference = reference_map(A, sigma=0.01, gamma=0.05)(v, y)
    F = ppm.fit(A.to("cuda"), sigma=0.01, gamma=0.05, model="drunet_small", steps=100)
    solution = F.solve(v.cuda(), y.cuda(), tol=1e-3)
    assert solution.value.is_cuda
    assert residual_nrmse(solution.value.cpu(), reference, v).max() <= 1e-3


def test_the_command_finds_the_gpu_compiles_evaluates_and_resumes_on_the_cpu(tmp_path):
    fast = ["trainer.precision=bf16", "trainer.compile=true"]
    evaluation = ["operator.shape=[1,32,32]", "eval=samples", "eval.images=1", "prior=tv"]
    assert "bf16 on 1 × cuda" in ppm_train(*SHORT, *fast, *evaluation, f"output={tmp_path}")
    assert (tmp_path / "report.html").is_file()
    ppm_train(f"resume={tmp_path}", "recipe.steps=7", "trainer.accelerator=cpu", "trainer.compile=false")
    assert step_of(tmp_path) == 7


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")
def test_two_gpus_train_as_one_does(tmp_path):
    ppm_train(*SHORT, f"output={tmp_path / 'one'}")
    with started(*SHORT, "trainer.devices=2", f"output={tmp_path / 'two'}") as process:
        ended(process)
    assert Run.open(tmp_path / "two").finished
    one, two = (checkpoint(tmp_path / name)["best"]["loss"] for name in ("one", "two"))
    assert two == pytest.approx(one, rel=1e-2)
