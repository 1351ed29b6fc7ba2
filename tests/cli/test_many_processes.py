import os
import signal
import sys
import time

import pytest
import torch

from ppm.cli.run_folder import Run, find_runs
from ppm.operators import astra_available
from tests.cli.training import SMALL, assert_same_result, checkpoint, ended, ppm_train, signal_when, started, step_of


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
