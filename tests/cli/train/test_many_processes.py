import contextlib
import os
import signal
import socket
import sys
import time

import pytest
import torch

from ppm.cli.run_folder import Run, find_runs
from ppm.operators import astra_available
from tests.cli.training import (
    PPM,
    SHORT,
    SMALL,
    assert_same_result,
    checkpoint,
    ended,
    ppm_train,
    signal_when,
    started,
    step_of,
)


def assert_same_but_for_rounding(run, other):
    torch.testing.assert_close(checkpoint(run)["state_dict"], checkpoint(other)["state_dict"], rtol=1e-3, atol=1e-4)
    losses = [[row["val/loss"] for row in checkpoint(one)["history"] if "val/loss" in row] for one in (run, other)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-4)


def test_two_processes_sweep_once_and_train_as_one_does(tmp_path):
    # Each epoch's last batch has one sample, which leaves the second rank with none.
    arguments = ["-m", *SMALL, "recipe.steps=6", "recipe.samples_per_epoch=9", "sigma=0.01,0.02"]
    arguments += ["operator=xct" if astra_available() else "operator=sr", "operator.shape=[1,32,32]"]
    ppm_train(*arguments, f"output={tmp_path / 'one'}")
    evaluation = ["eval=samples", "eval.images=1", "eval.mace_images=0"]
    two = [*arguments, *evaluation, "trainer.devices=2", "trainer.micro_batch=1", f"output={tmp_path / 'two'}"]
    with started(*two) as process:
        said = ended(process)
    assert said.count("on 2 × cpu") == said.count("report.html") == 2
    for run, alone in zip(find_runs(tmp_path / "two"), find_runs(tmp_path / "one"), strict=True):
        assert_same_but_for_rounding(run.path, alone.path)
        assert (run.path / "results.json").is_file()


def test_two_processes_stop_together_and_resume_exactly_under_torchrun(tmp_path):
    arguments = [*SMALL, "recipe.steps=100", "trainer.devices=2"]
    whole, run = tmp_path / "whole", tmp_path / "run"
    ppm_train(*arguments, f"output={whole}")
    with started(*arguments, f"output={run}") as process:
        signal_when(process, lambda: step_of(run) > 0, signal.SIGTERM)
        assert "Traceback" not in ended(process, 128 + signal.SIGTERM)
    assert step_of(run) < 100

    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    with started(f"resume={run}", program=[*torchrun, "--nproc-per-node=2", "-m", "ppm"]) as process:
        ended(process)
    assert_same_result(run, whole)


def test_submitits_signal_checkpoints_requeues_and_continues(tmp_path):
    import psutil

    arguments = [*SMALL, "recipe.steps=150", "recipe.samples_per_epoch=120"]
    whole, run = tmp_path / "whole", tmp_path / "run"
    ppm_train(*arguments, f"output={whole}")
    local = ["hydra/launcher=submitit_local", "hydra.launcher.timeout_min=60"]
    with started(*arguments, *local, f"output={run}") as process:
        while step_of(run) < 0 and process.poll() is None:
            time.sleep(0.01)
        children = psutil.Process(process.pid).children(recursive=True)
        (task,) = [child for child in children if "submitit.core._submit" in child.cmdline()]
        os.kill(task.pid, signal.SIGUSR2)
        ended(process)
    log = "".join(path.read_text() for path in run.glob(".submitit/*/*_log.err"))
    assert "Stopped by SIGUSR2" in log
    assert "resuming at step" in log
    assert Run.open(run).finished
    assert_same_result(run, whole)


def test_tasks_that_inherit_a_pty_shells_variables_still_train_together(tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    step = {"SLURM_STEP_NUM_TASKS": 2, "SLURM_STEP_NUM_NODES": 1, "SLURM_STEP_NODELIST": "localhost", "SLURM_JOB_ID": 1}
    step |= {"SLURM_PTY_PORT": 1, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo"}
    with contextlib.ExitStack() as stack:
        tasks = []
        for rank in (0, 1):
            for name, value in (step | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank}).items():
                monkeypatch.setenv(name, str(value))
            # Like srun's tasks, and unlike the shell itself, they have no terminal.
            tasks.append(stack.enter_context(started(*SHORT, f"output={tmp_path}", program=["setsid", "-w", PPM])))
        assert "on 2 × cpu" in "".join(map(ended, tasks))


def test_torch_still_has__abort_process_group():
    assert callable(torch.distributed.distributed_c10d._abort_process_group)
