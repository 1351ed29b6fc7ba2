import pytest
import torch

from ppm.training import hardware, self_test
from tests.cli.running import status_of
from tests.gpu.stand_in import stand_in_device


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    """Runs the command with one operator, and gives its status and all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WANDB_MODE", "offline")
    for name in hardware._SET_BY_SLURM_FOR_GPUS:
        monkeypatch.delenv(name, raising=False)
    last = list(self_test.small_operators().items())[-1:]
    monkeypatch.setattr(self_test, "small_operators", lambda: dict(last))

    def run(*arguments):
        status = status_of("check", *arguments)
        return status, "".join(capsys.readouterr())

    return run


without_a_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")


@without_a_gpu
def test_having_no_gpu_is_no_failure_and_nothing_is_written(check, tmp_path):
    status, printed = check()
    assert status == 0
    assert all(word in printed for word in (torch.__version__.partition("+")[0], "unusable", "offline", "on cpu"))
    assert "unbroken run's: 0 " in printed
    assert not list(tmp_path.iterdir())


@without_a_gpu
def test_a_gpu_that_was_asked_for_and_is_missing_is_a_failure(check, monkeypatch):
    status, printed = check("accelerator=cuda")
    assert (status, "FAILED A GPU was asked for" in printed) == (1, True)
    monkeypatch.setenv(hardware._SET_BY_SLURM_FOR_GPUS[0], "1")
    assert check()[0] == 1


def test_a_sound_device_passes(check):
    with stand_in_device():
        status, printed = check("accelerator=cuda")
    assert (status, "cuda:0: stand-in" in printed, "on cuda:0" in printed) == (0, True, True)


def test_a_device_that_computes_wrongly_fails(check, monkeypatch):
    convolve = torch.nn.functional.conv2d
    monkeypatch.setattr(torch.nn.functional, "conv2d", lambda x, *rest: convolve(x, *rest) * (1.01 if x.is_cuda else 1))
    with stand_in_device():
        status, printed = check()
    (failure,) = [line for line in printed.splitlines() if line.startswith("  FAILED")]
    assert (status, "gradient" in failure) == (1, True)
