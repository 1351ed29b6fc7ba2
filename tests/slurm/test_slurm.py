import csv
import os
import re
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest

from ppm.cli.run_folder import find_runs
from ppm.evaluation import Results
from tests.cli.training import PPM, SMALL, assert_same_result, ended, ppm_train, started, step_of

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
NO_GPUS = [
    "trainer.accelerator=cpu",
    "hydra.launcher.gpus_per_node=null",
    "hydra.launcher.cpus_per_task=1",
    "hydra.launcher.mem_gb=2",
]
SLURM = ["launcher=slurm_a100", "launcher.partition=normal", *NO_GPUS]

EXPERIMENT = """# @package _global_
defaults:
  - override /operator: slow
  - override /model: backbone
  - override /loss: huber
  - override /eval: folder
  - override /prior: tv
  - override /logger: wandb
  - override /launcher: slurm_a100

output: my sweep (é)
model: {stages: 1}
recipe: {batch: 4, steps: 300, samples_per_epoch: 200, validation_samples: 6, reference_samples: 0}
trainer: {accelerator: cpu, precision: float32}
eval: {root: SLICES, images: 2, methods: [ppm], mace_methods: [ppm], mace_iterations: 3}
# Slurm checks its clock twice a minute and warns early, so the signal comes 120 to 150 s after the start.
launcher: {partition: normal, minutes: 4}
hydra:
  launcher: {gpus_per_node: null, cpus_per_task: 1, mem_gb: 1, signal_delay_s: 60}
  sweeper:
    params:
      sigma: 0.01,0.02
      gamma: 0.05,0.08
"""


@pytest.fixture
def arguments(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "slow_blur.py").write_text(MODULE)
    (tmp_path / "slow.yaml").write_text("_target_: slow_blur.make\nshape: [1, 16, 16]\n")
    return [
        *SMALL,
        "operator=slow.yaml",
        "recipe.steps=300",
        "recipe.samples_per_epoch=200",
        "recipe.reference_samples=0",
    ]


@pytest.fixture
def offline_wandb(tmp_path, monkeypatch):
    """Should the client call out all the same, it finds a port that we hold and that does not listen."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("WANDB_MODE", "offline")
        monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("WANDB_DATA_DIR", str(tmp_path))
        yield


def logs(folder):
    return {path.parent.name: path.read_text() for path in folder.glob(".submitit/*/*_0_log.err")}


@pytest.mark.usefixtures("offline_wandb")
def test_an_experiments_sweep_goes_through_its_time_limit_to_a_report(arguments, tmp_path, real_data, monkeypatch):
    shutil.copytree(Path(__file__).parents[2] / "examples/lab", tmp_path / "lab")
    own = ["--config-dir", "lab", "model=backbone", "model.stages=1", "loss=huber"]
    arguments = [*own, *(key for key in arguments if not key.startswith("model."))]
    for name, text in {"experiment/grid": EXPERIMENT, "operator/slow": (tmp_path / "slow.yaml").read_text()}.items():
        (tmp_path / "lab" / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"lab/{name}.yaml").write_text(text.replace("SLICES", str(real_data / "lidc")))
    experiment, sweep = ["--config-dir", "lab", "+experiment=grid"], tmp_path / "my sweep (é)"
    ppm_train("-m", *arguments, "sigma=0.01,0.02", "gamma=0.05,0.08", "output=whole")
    with monkeypatch.context() as patch:
        patch.setenv("SLURM_JOB_ID", "999")  # as in the shell of `srun --pty`
        patch.setenv("SLURM_PTY_PORT", "1")
        with started(*experiment) as process:
            assert "All 4 jobs are finished" in ended(process)

    by_job = logs(sweep)
    assert sorted(job.partition("_")[2] for job in by_job) == ["0", "1", "2", "3"]  # one job array
    for log in by_job.values():
        assert "Stopped by SIGUSR2" in log
        assert "resuming at step" in log
    for run, whole in zip(find_runs(sweep), find_runs("whole"), strict=True):
        assert_same_result(run.path, whole.path)
        assert len(list(run.path.glob(f"wandb/offline-run-*-{run.id}"))) == 2
        assert len(Results.load(run.path).images) == 2
    subprocess.run([PPM, "report", sweep], check=True)
    with (sweep / "report/results.csv").open() as file:
        assert len([row for row in csv.DictReader(file) if row["method"] == "ppm" and row["mace_nrmse_gt"]]) == 4


def test_a_job_without_the_gpus_that_it_asked_for_fails_at_once(arguments, tmp_path):
    with started(*arguments, *SLURM, "trainer.accelerator=auto", "launcher.gpus=2", "output=run") as process:
        assert "A GPU was asked for" in ended(process, status=1)
    (job_id,) = logs(tmp_path / "run")
    deadline = time.monotonic() + 60
    while "JobState=FAILED" not in subprocess.check_output(["scontrol", "show", "job", job_id], text=True):
        assert time.monotonic() < deadline
        time.sleep(1)


def test_a_pre_empted_job_of_two_tasks_checkpoints_and_continues(arguments, tmp_path):
    ppm_train(*arguments, "trainer.devices=2", "output=whole")
    with started(*arguments, *SLURM, "launcher.gpus=2", "output=run") as process:
        while step_of(tmp_path / "run") < 100 and process.poll() is None:
            time.sleep(0.5)
        subprocess.run(["sbatch", "--partition=urgent", "--cpus-per-task=4", "--wrap=true"], check=True)
        ended(process)

    (log,) = logs(tmp_path / "run").values()
    assert "Stopped by SIG" in log
    assert "resuming at step" in log
    assert "on 2 × cpu" in log
    assert_same_result(tmp_path / "run", tmp_path / "whole")


def test_the_pairs_of_a_range_are_evaluated_in_one_array(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ppm_train(*SMALL, "recipe.steps=2", "sigma=[0.01,0.02]", "output=run")
    slurm = [argument.removeprefix("trainer.") for argument in SLURM]
    subprocess.run([PPM, "evaluate", "-m", "run=run", "sigma=0.01,0.02", "eval.mace_images=0", *slurm], check=True)
    assert [pair.state for pair in find_runs("run")[1:]] == ["finished"] * 2
    assert len(logs(next(tmp_path.glob("outputs/evaluate/*")))) == 2


def test_a_suspended_job_is_waited_for_and_a_cancelled_one_is_noticed(arguments, tmp_path):
    with started(*arguments, *SLURM, "output=run") as process:
        job_id = re.match(r"Submitted 1 job\(s\), (\d+)", process.stdout.readline())[1]
        while step_of(tmp_path / "run") < 0 and process.poll() is None:
            time.sleep(0.5)
        subprocess.run(["scontrol", "suspend", job_id], check=True)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(30)
        subprocess.run(["scancel", job_id], check=True)
        assert f"Job {job_id} ended as CANCELLED" in ended(process, status=1)
