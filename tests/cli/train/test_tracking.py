"""The real W&B client, offline or aimed at a loopback port where nothing listens."""

import json
import os
import shutil
import signal
import socket
import sys
from pathlib import Path

import pytest
import wandb
from pytorch_lightning import Callback

from ppm.cli.main import main
from ppm.cli.run_folder import Run, find_runs
from ppm.training.tracking import wandb_mode
from ppm.training.wandb_parts import records as wandb_records
from tests.cli.running import status_of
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


def records_of(run):
    wandb.teardown()  # as the end of a process does: finish() returns before the client has closed its files
    return [record for path in sorted(run.path.glob("wandb/offline-run-*/*.wandb")) for record in wandb_records(path)]


def head_of(run):
    return next(record.run for record in records_of(Run.open(run)) if record.HasField("run"))


def test_wandb_gets_one_run_per_job_and_a_resumed_job_continues_it():
    evaluation = ["operator.shape=[1,32,32]", "eval=samples", "eval.images=1", "prior=tv"]
    said = ppm_train("-m", *SHORT, *evaluation, "sigma=0.01,0.02", "logger=wandb", "output=grid")
    assert "could not" not in said
    assert "wandb sync --include-online grid/deblur_sigma-0.01_gamma-0.05/wandb`" in said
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


def values_of(items):
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}


def test_the_clients_arguments_pass_through_and_the_summary_and_artifact_are_the_saved_models():
    passed = ["logger.tags=[ct,2]", "logger.notes=first try", "+logger.job_type=ablation"]
    ppm_train(*SHORT, "recipe.learning_rate=3", "logger=wandb", *passed, "output=run")
    head, records = head_of("run"), records_of(Run.open("run"))
    assert (list(head.tags), head.notes, head.job_type) == (["ct", "2"], "first try", "ablation")
    rows = [row for record in records if "val/loss" in (row := values_of(record.history.item))]
    best = min(rows, key=lambda row: row["val/loss"])
    assert best is not rows[-1]
    summary = values_of(item for record in records for item in record.summary.update)
    assert (summary["val/loss"], summary["val/step"]) == (best["val/loss"], best["trainer/global_step"])
    (entry,) = (entry for record in records for entry in record.artifact.manifest.contents)
    assert Path(entry.local_path).is_relative_to(Path("run").absolute())
    assert Path(entry.local_path).read_bytes() == Path("run/model.safetensors").read_bytes()


def test_an_own_wandb_logger_gets_a_run_for_each_job_and_any_own_logger_is_finalised(monkeypatch):
    own = ["+logger._target_=pytorch_lightning.loggers.WandbLogger", "+logger.mode=offline"]
    ppm_train("-m", *SHORT, "seed=0,1", *own, "+logger.save_dir=${hydra:runtime.output_dir}", "output=grid")
    assert len({head_of(run.path).run_id for run in find_runs("grid")}) == 2

    monkeypatch.setattr("pytorch_lightning.loggers.CSVLogger.finalize", lambda self, status: Path(status).touch())
    own = ["+logger._target_=pytorch_lightning.loggers.CSVLogger", "+logger.save_dir=logs"]
    assert status_of("evaluate", f"run={find_runs('grid')[0].path}", "eval.images=1", "eval.mace_images=0", *own) == 0
    assert Path("success").exists()


@pytest.mark.parametrize("logger", ["logger=wandb", "+logger._target_=pytorch_lightning.loggers.WandbLogger"])
def test_a_service_that_is_slow_to_start_costs_no_run(monkeypatch, logger):
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB__SERVICE_WAIT", "0.0001")
    assert "W&B could not start" in ppm_train(*SHORT, logger, "output=run")
    assert Run.open("run").finished


class Preempt(Callback):
    def on_train_batch_start(self, trainer, module, *rest):
        if module.step == 4:
            signal.raise_signal(signal.SIGTERM)


def test_a_preempted_run_says_so_and_rows_that_a_kill_lost_are_logged_again(monkeypatch):
    monkeypatch.setitem(sys.modules, "preempting", sys.modules[__name__])
    ppm_train(*SHORT, "logger=wandb", "+callbacks.stop._target_=preempting.Preempt", "output=run", status=143)
    records = records_of(Run.open("run"))
    assert any(record.HasField("preempting") for record in records)
    assert [record.exit.exit_code for record in records if record.HasField("exit")] == [143]

    (part,) = Path("run/wandb").glob("offline-run-*/*.wandb")
    shutil.copytree("run", "kept", symlinks=True)
    part.write_bytes(b"")  # as a SIGKILL leaves it
    ppm_train("resume=run", "trust=true")
    rows = [values_of(record.history.item) for record in records_of(Run.open("run"))]
    assert [row["trainer/global_step"] for row in rows if "val/loss" in row] == [0, 3, 6]
    assert len(list(Path("run/wandb").glob("offline-run-*/*.wandb"))) == 1

    monkeypatch.setenv("WANDB_API_KEY", KEY)
    assert "stays offline" in ppm_train("resume=kept", "trust=true")


def test_the_printed_command_syncs_the_parts_that_began_online_too(capfd):
    from click.testing import CliRunner
    from wandb.cli.cli import cli

    command = ppm_train(*SHORT, "logger=wandb", "output=run").partition("then `wandb ")[2].partition("`")[0]
    wandb.teardown()
    (part,) = Path("run/wandb").glob("offline-run-*")
    shutil.copytree(part, part.with_name(part.name.removeprefix("offline-")), symlinks=True)
    listed = CliRunner().invoke(cli, [*command.split(), "--dry-run"])
    assert "Would sync 2 run" in listed.output + capfd.readouterr().err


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
