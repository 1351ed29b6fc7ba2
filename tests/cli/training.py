"""Running ``ppm train`` on small problems, in this process or as the installed program."""

import contextlib
import io
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import torch

from ppm.cli.run_folder import Run
from ppm.training.checkpoints import read_checkpoint
from tests.cli.forking import Forked
from tests.cli.running import status_of
from tests.training.small import assert_identical

PPM = str(Path(sys.executable).with_name("ppm"))
# Neither CUDA nor the system libraries of macOS survive a fork.
_CAN_FORK = sys.platform == "linux" and not torch.cuda.device_count()
SMALL = [
    "operator.shape=[1,16,16]",
    "model.widths=[4,4]",
    "recipe.batch=4",
    "recipe.samples_per_epoch=10",
    "recipe.validation_samples=6",
    "trainer.precision=float32",
    "eval=none",
]
SHORT = [*SMALL, "recipe.steps=6"]


def ppm_train(*arguments, status=0):
    """Returns what the command said."""
    with contextlib.redirect_stderr(said := io.StringIO()):
        code = status_of("train", *arguments)
    assert code == status, said.getvalue()
    return said.getvalue()


@contextlib.contextmanager
def started(*arguments, program=None):
    """A process of its own. Only a named ``program``, such as ``[PPM]``, takes the seconds that a fresh one does."""
    if program is None and _CAN_FORK:
        process = Forked("train", *arguments)
    else:
        command = [*(program or [PPM]), "train", *map(str, arguments)]
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    with process:
        try:
            yield process
        finally:
            process.kill()


def ended(process, status=0):
    said = process.stdout.read()
    process.wait()
    assert process.returncode == status, said
    return said


def signal_when(process, condition, number, pause=0.05):
    """The condition is checked again with the process frozen, so that it cannot have run past the moment."""
    while process.poll() is None:
        time.sleep(pause)
        if not condition():
            continue
        process.send_signal(signal.SIGSTOP)
        with contextlib.suppress(psutil.NoSuchProcess):
            while process.poll() is None and psutil.Process(process.pid).status() != psutil.STATUS_STOPPED:
                time.sleep(0.001)
        if due := condition():
            process.send_signal(number)
        process.send_signal(signal.SIGCONT)
        if due:
            return
    raise AssertionError(f"The process ended first:\n{process.stdout.read()}")


def checkpoint(run, name="last"):
    return read_checkpoint(run / "checkpoints" / f"{name}.ckpt")


def step_of(run):
    try:
        return checkpoint(run)["global_step"]
    except FileNotFoundError:
        return -1


def stop_halfway(run):
    (run / "checkpoints/previous.ckpt").replace(run / "checkpoints/last.ckpt")
    Run.open(run).record("running")


def assert_same_result(run, other):
    for name in ("last", "best"):
        for key in ("global_step", "state_dict", "best"):
            assert_identical(checkpoint(run, name)[key], checkpoint(other, name)[key])


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
