import json
import shutil
import struct
import sys
from pathlib import Path

import pytest

from ppm.cli.planning import make_plan
from ppm.cli.run_folder import Run, find_runs
from tests.cli.training import SHORT, assert_same_result, contents, ppm_train


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stop_halfway(run):
    (run / "checkpoints/previous.ckpt").replace(run / "checkpoints/last.ckpt")
    Run.open(run).record("running")


def test_failures_stop_no_other_job_and_are_listed_at_the_end():
    said = ppm_train("-m", *SHORT, "sigma=-1,0.01", "recipe.learning_rate=1e12,0.01", "hydra.sweep.dir=grid", status=1)
    states = {run.path.name: run.state for run in find_runs("grid")}
    assert states.pop("deblur_sigma-0.01_gamma-0.05_recipe.learning_rate-0.01") == "finished"
    assert list(states.values()) == ["failed"] * 3
    summary = said.partition("3 of 4 jobs in grid failed:")[2]
    assert all(name in summary for name in states)
    assert (summary.count("sigma must be"), summary.count("NaN")) == (2, 1)


def test_a_second_sweep_skips_finished_jobs_resumes_the_rest_and_adds_new_ones():
    ppm_train("-m", *SHORT, "sigma=0.01,0.02", "output=grid")
    done, stopped = (run.path for run in find_runs("grid"))
    before, whole = contents(done), shutil.copytree(stopped, Path("whole"))
    stop_halfway(stopped)

    said = ppm_train("-m", *SHORT, "sigma=0.01,0.02", "gamma=0.05,0.1", "output=grid")
    assert contents(done) == before
    assert f"{stopped}: resuming at step 3 " in said
    assert_same_result(stopped, whole)
    assert [run.finished for run in find_runs("grid")] == [True] * 4
    assert said.count("share the ratio") == 1
    assert "deblur_sigma-0.01_gamma-0.05 and deblur_sigma-0.02_gamma-0.1 share the ratio σ/γ = 0.2" in said

    assert "seed is 0 there, not 1" in ppm_train("-m", *SHORT, "seed=1", "sigma=0.01,0.02", "output=grid", status=1)
    assert contents(done) == before


@pytest.mark.parametrize(
    ("arguments", "count"),
    [
        ("sweep=sigma", 5),
        ("sweep=gamma", 5),
        ("sweep=sigma_gamma", 9),
        ("sweep=sigma_gamma gamma=0.1", 3),
        ("sigma=0.01,0.010,1e-2", 1),
        ("operator.shape=[1,8,16],[1,16,8] seed=range(2)", 4),
        ("name='a/b','a:b'", 2),
    ],
)
def test_each_job_has_its_own_plainly_named_folder(arguments, count):
    plan = make_plan(arguments.split(), True, None)
    assert len({job.folder for job in plan.jobs}) == len(plan.jobs) == count
    assert all(job.folder.parent == plan.folder and not set(job.folder.name) & set("=[], :") for job in plan.jobs)


def wandb_records(path):
    """The records of an offline run's file, which is a LevelDB log after a header of 7 bytes."""
    from wandb.proto.wandb_internal_pb2 import Record

    data, at, payload = path.read_bytes(), 7, b""
    while at + 7 <= len(data):
        if (left := -at % 32768) in range(1, 7):
            at += left
            continue
        _, length, kind = struct.unpack_from("<IHB", data, at)
        payload += data[at + 7 : at + 7 + length]
        at += 7 + length
        if kind in (1, 4):  # a whole record, or the last part of one
            yield Record.FromString(payload)
            payload = b""


def test_wandb_gets_one_run_per_job_and_a_resumed_job_continues_it(tmp_path, monkeypatch, request):
    import wandb

    for name in ("WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE", "WANDB_MODE", "NETRC"):
        monkeypatch.delenv(name, raising=False)
    for name in ("HOME", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")  # so that a fault here cannot reach the real service
    request.addfinalizer(wandb.teardown)
    evaluation = ["operator.shape=[1,32,32]", "eval=samples", "eval.images=1", "prior=tv"]
    said = ppm_train("-m", *SHORT, *evaluation, "sigma=0.01,0.02", "logger=wandb", "output=grid")
    assert "wandb sync grid/deblur_sigma-0.01_gamma-0.05/wandb/offline-run-*" in said
    runs = find_runs("grid")
    stop_halfway(runs[0].path)
    ppm_train(f"resume={runs[0].path}", "eval=none")
    wandb.teardown()  # as the end of a process does: finish() returns before the client has closed its files

    assert runs[0].id != runs[1].id
    for run, starts in zip(runs, (2, 1), strict=True):
        records = [record for path in run.path.glob("wandb/offline-run-*/*.wandb") for record in wandb_records(path)]
        heads = [record.run for record in records if record.HasField("run")]
        assert {(head.run_id, head.run_group, head.display_name) for head in heads} == {(run.id, "grid", run.path.name)}
        assert [record.exit.exit_code for record in records if record.HasField("exit")] == [0] * starts
        config = {item.key: json.loads(item.value_json) for record in records for item in record.config.update}
        assert (config["sigma"], config["recipe"]) == (run.config["sigma"], run.config["recipe"])
        logged = [(item.key or item.nested_key[0], item.value_json) for one in records for item in one.history.item]
        scalars = {"train/loss", "train/learning_rate", "train/samples_per_second", "val/loss", "val/res_nrmse"}
        assert scalars <= {key for key, _ in logged}
        assert '"table-file"' in {value for _, value in logged}
        assert len(list(run.path.glob("wandb/offline-run-*/files/media/images/**/*.png"))) == 3
        models = [record.artifact for record in records if record.artifact.type == "model"]
        assert [entry.path for entry in models[-1].manifest.contents] == ["model.safetensors"]


def test_without_the_wandb_logger_its_client_is_not_needed(monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)  # importing it now fails
    ppm_train(*SHORT, "output=run")
    assert Run.open("run").finished
