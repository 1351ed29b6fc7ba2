import os
import subprocess
import time

import pytest

from ppm.cli.run_folder import find_runs
from tests.cli.training import SMALL, assert_same_result, ended, ppm_train, started, step_of

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif("PPM_TEST_SLURM" not in os.environ, reason="submits jobs; run it by `make test-slurm`"),
]

# Too slow to finish in a job's first attempt, whatever the machine, and quick after a requeue.
MODULE = """
import os
import time

from ppm.operators import Blur, FunctionOperator, gaussian_kernel

def make(shape):
    B = Blur(gaussian_kernel(3, 1.0), shape)
    first_attempt = "SLURM_JOB_ID" in os.environ and "SLURM_RESTART_COUNT" not in os.environ
    calls = 0

    def forward(x):
        nonlocal calls
        calls += 1
        time.sleep(1 if first_attempt and calls > 400 else 0)
        return B(x)

    return FunctionOperator(forward, B.adjoint, shape=shape)
"""
NO_GPUS = ["hydra.launcher.gpus_per_node=null", "hydra.launcher.cpus_per_task=1", "hydra.launcher.mem_gb=2"]
SLURM = ["launcher=slurm_a100", "launcher.partition=normal", *NO_GPUS]


@pytest.fixture
def arguments(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "slow_blur.py").write_text(MODULE)
    (tmp_path / "slow.yaml").write_text("_target_: slow_blur.make\nshape: [1, 16, 16]\n")
    return [
        *SMALL,
        "operator=slow.yaml",
        "recipe.steps=800",
        "recipe.samples_per_epoch=400",
        "recipe.reference_samples=0",
    ]


def logs(folder):
    return {path.parent.name: path.read_text() for path in folder.glob(".submitit/*/*_0_log.err")}


def test_a_sweep_goes_through_its_time_limit_and_ends_as_one_never_stopped(arguments, tmp_path):
    sweep = ["-m", *arguments, "sigma=0.01,0.02"]
    ppm_train(*sweep, "output=whole")
    # Slurm checks its clock twice a minute and warns early, so the signal comes 60 to 90 s after the start.
    limit = ["launcher.minutes=3", "hydra.launcher.signal_delay_s=60"]
    with started(*sweep, *SLURM, *limit, "output=my sweep (é)") as process:
        assert "All 2 jobs are finished" in ended(process)

    by_job = logs(tmp_path / "my sweep (é)")
    assert sorted(job.partition("_")[2] for job in by_job) == ["0", "1"]  # one job array
    for log in by_job.values():
        assert "Stopped by SIGUSR2" in log
        assert "resuming at step" in log
    for run, whole in zip(find_runs("my sweep (é)"), find_runs("whole"), strict=True):
        assert_same_result(run.path, whole.path)


def test_a_pre_empted_job_of_two_tasks_checkpoints_and_continues(arguments, tmp_path):
    ppm_train(*arguments, "trainer.devices=2", "output=whole")
    with started(*arguments, *SLURM, "launcher.gpus=2", "output=run") as process:
        while step_of(tmp_path / "run") < 300 and process.poll() is None:
            time.sleep(0.5)
        subprocess.run(["sbatch", "--partition=urgent", "--cpus-per-task=4", "--wrap=true"], check=True)
        ended(process)

    (log,) = logs(tmp_path / "run").values()
    assert "Stopped by SIG" in log
    assert "resuming at step" in log
    assert "on 2 × cpu" in log
    assert_same_result(tmp_path / "run", tmp_path / "whole")
