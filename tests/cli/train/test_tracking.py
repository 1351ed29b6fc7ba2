"""The real W&B client, offline or aimed at a loopback port where nothing listens."""

import json
import os
import socket
import struct
import sys
from pathlib import Path

import pytest
import wandb

from ppm.cli.main import main
from ppm.cli.run_folder import Run, find_runs
from ppm.cli.train.tracking import wandb_mode
from tests.cli.training import SHORT, ppm_train, stop_halfway

KEY = "0" * 40


@pytest.fixture(autouse=True)
def a_new_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ["NETRC", *(name for name in os.environ if name.startswith(("WANDB_", "XDG_")))]:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    with socket.socket() as closed:  # so that a fault here cannot reach the real service
        closed.bind(("127.0.0.1", 0))
        for name in ("WANDB_BASE_URL", "WANDB__STATS_COREWEAVE_METADATA_BASE_URL"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
        wandb.teardown()
        yield
        wandb.teardown()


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


def records_of(run):
    wandb.teardown()  # as the end of a process does: finish() returns before the client has closed its files
    return [record for path in sorted(run.path.glob("wandb/offline-run-*/*.wandb")) for record in wandb_records(path)]


def head_of(run):
    return next(record.run for record in records_of(Run.open(run)) if record.HasField("run"))


def test_wandb_gets_one_run_per_job_and_a_resumed_job_continues_it():
    evaluation = ["operator.shape=[1,32,32]", "eval=samples", "eval.images=1", "prior=tv"]
    said = ppm_train("-m", *SHORT, *evaluation, "sigma=0.01,0.02", "logger=wandb", "output=grid")
    assert "could not" not in said
    assert "wandb sync grid/deblur_sigma-0.01_gamma-0.05/wandb/offline-run-*" in said
    runs = find_runs("grid")
    stop_halfway(runs[0].path)
    ppm_train(f"resume={runs[0].path}", "eval=none")

    assert runs[0].id != runs[1].id
    for run, starts in zip(runs, (2, 1), strict=True):
        records = records_of(run)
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
        assert all(head.resume for head in heads)
        rows = [record.history.step.num for record in records if record.HasField("history")]
        assert rows == list(range(len(rows)))  # A part that started again at 0 would replace the one before.
        models = [record.artifact for record in records if record.artifact.type == "model"]
        assert [entry.path for entry in models[-1].manifest.contents] == ["model.safetensors"]


def test_without_the_wandb_logger_its_client_is_not_needed(monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)  # importing it now fails
    ppm_train(*SHORT, "output=run")
    assert Run.open("run").finished


def test_the_environment_names_project_and_run_unless_the_config_does(monkeypatch):
    monkeypatch.setenv("WANDB_PROJECT", "ours")
    monkeypatch.setenv("WANDB_NAME", "Tuesday's")
    ppm_train(*SHORT, "logger=wandb", "output=one")
    ppm_train(*SHORT, "logger=wandb", "logger.project=deep-ppm", "logger.run_name=mine", "output=other")
    heads = map(head_of, ["one", "other"])
    assert [(head.project, head.display_name) for head in heads] == [("ours", "Tuesday's"), ("deep-ppm", "mine")]


def test_a_sweep_agents_command_line_logs_into_the_run_that_it_expects(monkeypatch):
    monkeypatch.setenv("WANDB_SWEEP_ID", "s1")
    monkeypatch.setenv("WANDB_RUN_ID", "12e45678")
    ppm_train(*SHORT, "logger=wandb", "output=run", "--sigma=5e-03", "--trainer.compile=False", "gamma=0.1")
    run = Run.open("run")
    assert (run.config["sigma"], run.config["gamma"]) == (0.005, 0.1)
    assert (run.id, head_of("run").run_id, head_of("run").sweep_id) == ("12e45678", "12e45678", "s1")


def test_a_key_stored_for_the_older_host_counts(monkeypatch):
    monkeypatch.delenv("WANDB_BASE_URL")  # Nothing is started, so nothing is contacted.
    monkeypatch.setattr(wandb, "init", None)
    assert wandb_mode()[0] == "offline"
    Path(".netrc").write_text(f"machine api.wandb.ai\n  login user\n  password {KEY}\n")
    assert wandb_mode()[0] == "online"


def test_with_a_key_and_no_network_it_logs_offline_and_says_so(monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    said = ppm_train(*SHORT, "logger=wandb", "output=run")
    assert "cannot be reached" in said
    assert "wandb sync" in said
    assert head_of("run").run_id == Run.open("run").id


def test_a_home_folder_that_cannot_be_written_costs_neither_run_nor_artifact(monkeypatch):
    Path("file").touch()
    monkeypatch.setenv("HOME", str(Path("file/home").absolute()))  # Permissions would not stop root.
    ppm_train(*SHORT, "logger=wandb", "output=run")
    assert any(record.artifact.type == "model" for record in records_of(Run.open("run")))


def test_each_evaluated_pair_is_a_wandb_run_of_its_own(monkeypatch):
    ppm_train(*SHORT, "sigma=[0.01,0.02]", "output=run")
    quick = ["eval.images=1", "eval.mace_images=0", "eval.methods=[]", "logger=wandb"]
    monkeypatch.setattr(sys, "argv", ["ppm", "evaluate", "-m", "run=run", "sigma=0.01,0.02", *quick])
    main()
    pairs = find_runs("run")[1:]
    assert len({pair.id for pair in pairs}) == 2
    for pair in pairs:
        (path,) = pair.path.glob(f"wandb/offline-run-*/run-{pair.id}.wandb")
        logged = {
            item.key or "/".join(item.nested_key) for record in wandb_records(path) for item in record.history.item
        }
        assert "eval/ppm/res_nrmse" in logged
