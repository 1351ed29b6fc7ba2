"""What each command says of the jobs that it submits. tests/slurm has the same against a real Slurm."""

import os
from pathlib import Path

import pytest

from ppm.cli import slurm
from ppm.io.scans.unfinished import UnfinishedVolume
from tests.cli.running import status_of
from tests.cli.training import SMALL, ppm_train
from tests.scans import save_volume

UNTRAINED = [*SMALL, "recipe.steps=0"]
COMMANDS = {
    "train": ["train", *UNTRAINED, "output=new"],
    "evaluate": ["evaluate", "-m", "run=run", "sigma=0.01,0.02", "eval.images=1", "eval.mace_images=0"],
    "reconstruct": ["reconstruct", "input=scan.h5", "prior=tv", "cache=null", "jobs=1"],
}


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """Puts shell scripts in the place of Slurm's programs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(slurm, "_SECONDS_BETWEEN_LOOKS", 0.01)
    Path("bin").mkdir()

    def write(**scripts):
        for name, script in ({"srun": "", "sacct": ""} | scripts).items():
            Path("bin", name).write_text(f"#!/bin/sh\n{script}\n")
            Path("bin", name).chmod(0o755)

    return write


@pytest.fixture
def submitted(capsys):
    def run(command, status=1):
        if command == "evaluate":
            ppm_train(*UNTRAINED, "output=run")
        elif command == "reconstruct":
            save_volume("scan.h5", rows=2)
        code = status_of(*COMMANDS[command], "launcher=slurm_a100")
        said = capsys.readouterr().err
        assert code == status, said
        return said

    return run


@pytest.mark.parametrize("command", COMMANDS)
def test_a_refusal_by_sbatch_is_one_message_in_every_command(programs, submitted, command):
    programs(sbatch="echo 'sbatch: error: No such account' >&2; exit 1")
    said = submitted(command)
    assert said.endswith(
        ": Slurm refused the jobs, and none runs. Check the launcher keys.\nsbatch: error: No such account\n"
    )
    assert "go on" not in said
    assert not Path("new/run.json").exists()


def test_a_refused_resume_or_sweep_leaves_each_run_as_it_was(programs):
    programs(sbatch="exit 1")
    ppm_train("-m", *UNTRAINED, "seed=0,1", "output=grid")
    before = {path: path.read_text() for path in Path().glob("grid/*/run.json")}
    longer = ["recipe.steps=2", "launcher=slurm_a100"]
    assert "Slurm refused" in ppm_train(f"resume={min(before).parent}", *longer, status=1)
    assert "Slurm refused" in ppm_train("-m", *SMALL, "seed=0,1,2", "output=grid", *longer, status=1)
    assert {path: path.read_text() for path in Path().glob("grid/*/run.json")} == before


def test_each_job_of_a_sweep_of_reconstructions_takes_its_own_model(programs, capsys):
    save_volume("scan.h5", rows=1, side=17)
    sweep = ["-m", "model=spectral,dense", "output='${model}.tif'", "iterations=2"]
    assert status_of(*COMMANDS["reconstruct"], *sweep) == 0
    maps = [line for line in capsys.readouterr().out.splitlines() if line.startswith("  map")]
    assert ["spectral" in maps[0], "dense" in maps[1]] == [True, True], maps
    assert sorted(path.stem for path in Path().glob("*.tif")) == ["dense", "spectral"]


def test_a_job_that_fails_gives_its_own_error_and_not_the_last_line_of_srun(programs, submitted, monkeypatch):
    from submitit.core.submission import process_job

    def disk_is_full(*arguments):
        raise OSError("The disk is full.")

    def run_the_job(queue):
        (folder,) = Path().glob("*.unfinished-*/.submitit/7")
        with monkeypatch.context() as patch:
            patch.setattr("signal.signal", lambda *arguments: None)
            patch.setattr(UnfinishedVolume, "save", disk_is_full)
            for name, value in {"SUBMITIT_EXECUTOR": "slurm", "SLURM_JOB_ID": "7", "SUBMITIT_FOLDER": ""}.items():
                patch.setenv(name, value)
            with pytest.raises(ValueError, match="disk is full"):
                process_job(folder)
        (folder / "7_0_log.err").write_text("srun: error: node1: task 0: Exited with exit code 1\n")
        return set()

    programs(sbatch="echo Submitted batch job 7")
    monkeypatch.setattr(slurm._Queue, "ended", run_the_job)
    assert "1 of 1 blocks unsolved. The disk is full.\n" in submitted("reconstruct")


@pytest.mark.parametrize("ending", ["CANCELLED", "OUT_OF_MEMORY"])
def test_a_job_is_waited_for_while_it_is_suspended_or_requeued(programs, submitted, ending):
    states = ["RUNNING", *["SUSPENDED"] * 3, "PREEMPTED", "PENDING", "busy", "busy", "RUNNING", ending, "forgotten"]
    Path("states").write_text("\n".join(states) + "\n")
    programs(
        sbatch="echo Submitted batch job 7",
        sacct="echo 'JobID|State'; echo '7|SUSPENDED'",
        squeue="""state=$(head -n 1 states); tail -n +2 states > rest; mv rest states
            case $state in
                busy) echo 'Socket timed out' >&2; exit 1;;
                forgotten) echo 'Invalid job id specified' >&2; exit 1;;
                *) echo 7 $state;;
            esac""",
    )
    assert f"Job 7 ended as {ending}, with no result." in submitted("train")
    assert not Path("states").read_text()
