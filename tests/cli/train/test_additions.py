"""Callbacks, loggers and clipping, set in the config."""

import csv
import sys
from pathlib import Path

import pytest

from ppm.cli.run_folder import Run
from tests.cli.training import SHORT, SMALL, assert_same_result, checkpoint, ppm_train, step_of

pytestmark = pytest.mark.usefixtures("lab")
OWN = ["--config-dir", "lab", "callbacks=diary"]
# No epoch can improve by 1, so the third is the last.
IMPATIENT = ["callbacks=early_stopping", "callbacks.early_stopping.patience=2", "callbacks.early_stopping.min_delta=1"]
DIARY = """
import os
import signal

from pytorch_lightning import Callback

class Diary(Callback):
    def __init__(self, keeps=None):
        self.entries = [] if keeps is None else [os]

    def note(self, trainer, event):
        self.entries.append(f"{event} {trainer.global_step}")
        if self.entries[-1] == os.environ.get("STOP_AT"):
            signal.raise_signal(signal.SIGTERM)

    def on_train_batch_end(self, trainer, *rest):
        self.note(trainer, "step")

    def on_validation_end(self, trainer, module):
        self.note(trainer, "trial" if trainer.sanity_checking else "validation")

    def on_train_epoch_end(self, trainer, module):
        self.note(trainer, f"epoch {trainer.current_epoch} at {float(trainer.callback_metrics['val/loss']):.5f}")

    def state_dict(self):
        return {"entries": self.entries}

    def load_state_dict(self, state):
        self.entries = state["entries"]
"""


@pytest.fixture
def diary(lab):
    lab("our_callbacks.py", DIARY)
    lab("callbacks/diary.yaml", "diary:\n  _target_: our_callbacks.Diary\n")


def entries(run):
    return checkpoint(Path(run))["callback_states"]["diary"]["state"]["entries"]


@pytest.mark.usefixtures("diary")
@pytest.mark.parametrize("moment", ["step 2", "step 3", "validation 3"])
def test_a_callback_sees_a_resumed_run_as_one_never_stopped(moment, monkeypatch):
    ppm_train(*OWN, *SHORT, "output=whole")
    with monkeypatch.context() as patch:
        patch.setenv("STOP_AT", moment)
        assert "trust=true" in ppm_train(*OWN, *SHORT, "output=run", status=143)
    assert entries("run")[-1] == moment
    ppm_train("resume=run", "trust=true")
    assert entries("run") == entries("whole")
    assert len(entries("run")) == 1 + 6 + 2 + 1


@pytest.mark.usefixtures("diary")
def test_a_stored_callback_is_imported_only_with_consent():
    ppm_train(*OWN, *SHORT, "output=run")
    del sys.modules["our_callbacks"]
    assert "our_callbacks.Diary" in ppm_train("resume=run", "recipe.steps=7", status=1)
    Run.open("run").load_map()
    assert "our_callbacks" not in sys.modules
    ppm_train("resume=run", "recipe.steps=7", *OWN)
    assert entries("run")[:2] == ["trial 0", "step 1"]


def test_early_stopping_ends_a_run_alike_after_a_resume_and_in_two_processes():
    arguments = [*SMALL, "recipe.steps=30", *IMPATIENT]
    assert "stopped training at step 9 of 30" in ppm_train(*arguments, "output=whole")
    assert Run.open("whole").finished
    ppm_train("resume=whole/checkpoints/previous.ckpt")
    ppm_train("resume=whole/checkpoints/best.ckpt")
    assert step_of(Path("whole")) == 9
    ppm_train(*arguments, "trainer.devices=2", "output=two")
    assert step_of(Path("two")) == 9

    with pytest.warns(UserWarning, match="starts afresh"):
        ppm_train("resume=whole", "recipe.steps=31", "callbacks.early_stopping.patience=1")
    assert step_of(Path("whole")) == 15


@pytest.mark.usefixtures("diary")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*IMPATIENT, "callbacks.early_stopping.monitor=val_loss"], "val/res_nrmse"),
        (["+callbacks.mine._target_=collections.Counter"], "not a Callback"),
        (["+callbacks.mine.patience=3"], "_target_"),
        ([*OWN, "+callbacks.diary.keeps=module"], "cannot go into a checkpoint"),
        (["trainer.gradient_clip_val=-1"], "gradient_clip_val"),
    ],
)
def test_a_callback_that_cannot_work_is_refused_by_name(arguments, message):
    assert message in ppm_train(*SHORT, *arguments, status=1)


def test_lightnings_own_logger_and_checkpoints_write_into_the_run():
    logger = ["+logger._target_=pytorch_lightning.loggers.CSVLogger", "+logger.save_dir=${hydra:runtime.output_dir}"]
    ppm_train(*SHORT, *logger, "+callbacks.keep._target_=pytorch_lightning.callbacks.ModelCheckpoint", "output=run")
    with next(Path("run").glob("lightning_logs/*/metrics.csv")).open() as file:
        assert [row["step"] for row in csv.DictReader(file) if row["val/loss"]] == ["0", "3", "6"]
    assert len(list(Path("run").glob("lightning_logs/*/checkpoints/*.ckpt"))) == 1


def test_clipping_changes_training_only_where_it_binds():
    for name, limit in (("free", "null"), ("loose", 1e6), ("tight", 1e-6)):
        ppm_train(*SHORT, f"+trainer.gradient_clip_val={limit}", f"output={name}")
    assert_same_result(Path("loose"), Path("free"))
    moments = checkpoint(Path("tight"))["optimizer_states"][0]["state"].values()
    assert 0 < sum(float(state["exp_avg"].square().sum()) for state in moments) ** 0.5 <= 1e-6
