import json
import shutil
import signal
from pathlib import Path

import pytest

from ppm.cli.run_folder import Run, exclusive
from ppm.training.checkpoints import CheckpointFolder
from ppm.training.problem import draw
from tests.cli.training import (
    SHORT,
    SMALL,
    assert_same_result,
    checkpoint,
    contents,
    ended,
    ppm_train,
    signal_when,
    started,
    step_of,
)
from tests.gpu.stand_in import stand_in_device
from tests.training.small import assert_identical


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "run"
    ppm_train(*SHORT, f"output={folder}")
    return folder


@pytest.fixture
def run(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(finished, Path("run"))


def test_a_run_killed_in_every_way_and_moved_ends_as_one_never_stopped(tmp_path):
    arguments = [*SMALL, "recipe.steps=480", "recipe.samples_per_epoch=238", "trainer.precision=auto"]
    whole, run = tmp_path / "whole", tmp_path / "run"
    ppm_train(*arguments, f"output={whole}")

    with started(*arguments, f"output={run}", "trainer.checkpoint_seconds=0") as process:
        signal_when(process, lambda: step_of(run) % 60 in range(2, 58), signal.SIGKILL)
        ended(process, -signal.SIGKILL)

    killed_at = step_of(run)
    stale = set(run.glob("checkpoints/.partial-*"))
    with started(f"resume={run}") as process:
        signal_when(process, lambda: set(run.glob("checkpoints/.partial-*")) - stale, signal.SIGKILL, pause=0.001)
        assert f"resuming at step {killed_at} " in ended(process, -signal.SIGKILL)
    assert any(run.glob("checkpoints/.partial-*"))

    run = run.rename(tmp_path / "moved (1), é")
    for number in (signal.SIGTERM, signal.SIGINT):
        written = (run / "metrics.csv").stat().st_mtime_ns
        with started(f"resume={run}", "trainer.checkpoint_seconds=1000") as process:
            signal_when(process, lambda at=written: (run / "metrics.csv").stat().st_mtime_ns > at, number, pause=0.03)
            said = ended(process, 128 + number)
        assert f"Stopped by {number.name}" in said
        assert "Traceback" not in said
        assert Run.open(run).state == "interrupted"

    assert step_of(run) < 480
    ppm_train(f"resume={run}")
    assert_same_result(run, whole)
    assert_identical(*(Run.open(one).load_map().network.state_dict() for one in (run, whole)))
    assert [row["step"] for row in checkpoint(run)["history"]] == [row["step"] for row in checkpoint(whole)["history"]]
    assert not any(run.glob("checkpoints/.partial-*"))


def test_a_signal_checkpoints_the_very_step_that_it_meets(tmp_path, finished, monkeypatch):
    def draw_and_signal(A, seed, samples):
        if samples[0] == 10:  # the fourth step's first sample
            signal.raise_signal(signal.SIGTERM)
        return draw(A, seed, samples)

    with monkeypatch.context() as patch:
        patch.setattr("ppm.training.problem.draw", draw_and_signal)
        ppm_train(*SHORT, f"output={tmp_path}", status=128 + signal.SIGTERM)
    assert step_of(tmp_path) == 4
    ppm_train(f"resume={tmp_path}")
    assert_same_result(tmp_path, finished)


def test_a_damaged_last_checkpoint_falls_back_and_says_so(run, finished):
    Run.open(run).record("running")
    last = run / "checkpoints" / "last.ckpt"
    last.write_bytes(last.read_bytes()[:1000])
    assert "is damaged. Falling back to previous.ckpt, at step 3" in ppm_train("resume=run")
    assert_same_result(run, finished)


def test_a_checkpoints_path_resumes_from_that_checkpoint(run, finished):
    shutil.copy(run / "checkpoints" / "previous.ckpt", "copy.ckpt")
    assert "resuming at step 3 " in ppm_train("resume=run/checkpoints/previous.ckpt")
    assert "resuming at step 3 " in ppm_train("resume=copy.ckpt", "output=elsewhere")
    assert_same_result(run, finished)
    assert_same_result(Path("elsewhere"), finished)


def test_a_finished_run_is_left_as_it_is(run, finished):
    assert "already finished" in ppm_train(*SHORT, "resume=run", "operator=deblur")
    assert contents(run) == contents(finished)


def test_more_epochs_are_allowed_and_the_earlier_model_is_kept(run, finished):
    ppm_train("resume=run", "recipe.epochs=4")
    assert step_of(run) == 12
    assert (run / "earlier/1/model.safetensors").read_bytes() == (finished / "model.safetensors").read_bytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("sigma=0.02", "sigma is 0.01 there, not 0.02"),
        ("gamma=0.1", "gamma is 0.05 there, not 0.1"),
        ("operator=xct", "ppm.operators.Blur there, not ppm.operators.ParallelBeam"),
        ("operator.kernel.std=2", "operator.kernel.std is 1.0 there, not 2"),
        ("model=spectral", "model.name is drunet_small there, not spectral"),
        ("model.blocks=2", "model.blocks"),
        ("recipe.steps=5", "longer, but not shorter"),
        ("recipe.epohcs=5", "Did you mean 'recipe.epochs'?"),
        ("output=other", "stays in run"),
    ],
)
def test_another_problem_is_refused_by_name(run, finished, change, message):
    assert message in ppm_train("resume=run", change, status=1)
    assert contents(run) == contents(finished)


def test_two_processes_never_train_in_one_folder(run):
    with exclusive(run):
        assert "Another process" in ppm_train("resume=run", "recipe.steps=9", status=1)


@pytest.mark.parametrize(
    ("record", "message"), [('{"format_version": 99}', "Upgrade"), ('{"format_v', "damaged"), ("[]", "damaged")]
)
def test_a_newer_or_damaged_record_is_refused(run, record, message):
    (run / "run.json").write_text(record)
    assert message in ppm_train("resume=run", status=1)


def test_a_stored_config_is_never_imported_or_interpolated(run, monkeypatch):
    record = json.loads((run / "run.json").read_text())
    record["config"]["name"] = "${oc.env:HOME}"
    (run / "run.json").write_text(json.dumps(record))
    ppm_train("resume=run", "recipe.steps=7")
    assert Run.open(run).config["name"] == "${oc.env:HOME}"

    record["config"]["operator"]["kernel"] = {"_target_": "os.mkdir", "_args_": ["made"]}
    (run / "run.json").write_text(json.dumps(record))
    assert "os.mkdir" in ppm_train("resume=run", "recipe.steps=9", status=1)
    with pytest.raises(ValueError, match="trust=true"):
        Run.open(run).load_map()
    assert not Path("made").exists()


def test_a_run_moved_to_another_kind_of_device_still_finds_better_weights(run):
    last = checkpoint(run)
    last["best"]["loss"] /= 2  # as luckier validation noise would make it
    CheckpointFolder(run / "checkpoints").write(last)
    with stand_in_device():
        assert "on 1 × cuda" in ppm_train("resume=run", "recipe.steps=12", "trainer.accelerator=cuda")
    assert checkpoint(run, "best")["global_step"] > 6
