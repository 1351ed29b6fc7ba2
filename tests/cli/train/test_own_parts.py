"""``ppm train`` with the network and loss of examples/lab, an optimiser by ``_target_``, and ``init=``."""

import csv
import hashlib
import sys
from pathlib import Path

import pytest

import ppm
from ppm.cli.run_folder import Run, find_runs
from ppm.cli.train.planning import config_of
from ppm.evaluation import Results
from ppm.training.hardware import find_device
from tests.cli.running import status_of
from tests.cli.training import SHORT, assert_same_result, checkpoint, ppm_train, stop_halfway
from tests.training.small import assert_identical

LAB = ["--config-dir", Path(__file__).parents[3] / "examples/lab"]
TINY = [key for key in SHORT if not key.startswith("model.")]
OWN = [*LAB, *TINY, "model=backbone", "model.stages=1", "loss=huber"]
SGD = ["+optimizer._target_=torch.optim.SGD", "+optimizer.momentum=0.9"]
STEPS = ["+schedule._target_=torch.optim.lr_scheduler.StepLR", "+schedule.step_size=2"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(lab):
    yield
    sys.modules.pop("mine", None)


def rows(run):
    with Path(run, "metrics.csv").open() as file:
        return list(csv.DictReader(file))


def test_the_examples_experiment_is_swept_evaluated_and_reported():
    grid = ["operator=deblur", "sigma=0.01", "gamma=0.05", "model.stages=1", "model.kernel=3,5"]
    ppm_train(*LAB, "+experiment=own_network", *TINY, *grid, "output=sweep")
    first, second = find_runs("sweep")
    assert [run.load_map(trust=True).network.module.filter.kernel_size[0] for run in (first, second)] == [3, 5]
    evaluation = [
        "evaluate",
        f"run={first.path}",
        "eval=samples",
        "eval.images=1",
        "eval.mace_iterations=2",
        "prior=tv",
    ]
    assert status_of(*evaluation) == 1
    assert status_of(*evaluation, "trust=true") == 0
    assert Results.load(first.path).row("ppm_warm").mace_nrmse_gt > 0
    assert status_of("report", "sweep") == 0
    with pytest.raises(ValueError, match="network=Backbone"):
        ppm.load(first.model_path)


def test_all_own_parts_resume_exactly_and_only_with_trust():
    for name in ("whole", "stopped"):
        ppm_train(*OWN, *SGD, *STEPS, f"output={name}")
    stop_halfway(Path("stopped"))
    assert "trust=true" in ppm_train("resume=stopped", status=1)
    ppm_train("resume=stopped", "trust=true")
    assert_same_result(Path("stopped"), Path("whole"))
    assert checkpoint(Path("whole"))["optimizer_states"][0]["param_groups"][0]["momentum"] == 0.9
    rates = [float(row["train/learning_rate"]) for row in rows("whole") if row["train/learning_rate"]]
    assert rates == pytest.approx([1e-4, 1e-5])


def test_two_devices_train_an_own_network_and_monitor_the_rate():
    monitor = "+callbacks.rate._target_=pytorch_lightning.callbacks.LearningRateMonitor"
    ppm_train(*OWN, monitor, "trainer.devices=2", "output=run")
    assert any(row.get("lr-Adam") for row in rows("run"))
    assert checkpoint(Path("run"))["best"]["step"] == 6


@pytest.mark.usefixtures("refusing_sbatch")
def test_a_network_and_a_function_as_loss_can_be_named_inline():
    network = ["+model._target_=torch.nn.Conv2d", "+model.in_channels=1", "+model.out_channels=1"]
    ppm_train(*TINY, *network, "+model.kernel_size=1", "+loss._target_=ppm.training.losses.energy_loss", "output=run")
    assert Run.open("run").load_map(trust=True).network.name == "Conv2d"
    for launcher in ([], ["launcher=slurm_a100"]):
        said = ppm_train(*TINY, *network, "+model.kernel_size=3", *launcher, "output=bad", status=1)
        assert "gives (2, 1, 14, 14)" in said
        assert not Path("bad/run.json").exists()


def test_the_command_lines_loss_beats_an_experiments(lab):
    lab("experiment/mine.yaml", loss="energy")
    ppm_train("--config-dir", "lab", "+experiment=mine", *SHORT, "recipe.steps=0", "loss=published", "output=run")
    assert Run.open("run").config["loss"] == "published"
    assert config_of("recipe=paper", "loss=energy")["loss"] == "energy"


def test_init_starts_a_new_run_from_the_weights_and_records_them():
    ppm_train(*SHORT, "output=first")
    ppm_train("init=first", "sigma=0.02", "operator.shape=[1,24,24]", "recipe.steps=0", "output=second")
    first, second = Run.open("first"), Run.open("second")
    assert_identical(second.load_map().network.state_dict(), first.load_map().network.state_dict())
    assert (second.config["sigma"], second.config["model"]) == (0.02, first.config["model"])
    digest = hashlib.sha256(first.model_path.read_bytes()).hexdigest()
    assert second.config["init"] == {"path": str(first.model_path.absolute()), "run": first.id, "sha256": digest}
    assert "Cannot start from" in ppm_train("init=first", "model.widths=[4,8]", "output=third", status=1)
    first.model_path.unlink()
    ppm_train("resume=second", "recipe.steps=2")
    assert checkpoint(second.path)["optimizer_states"][0]["state"][0]["step"] == 2


@pytest.mark.parametrize(
    "averaging",
    [
        "{_target_:pytorch_lightning.callbacks.EMAWeightAveraging,decay:0.5}",
        "{_target_:pytorch_lightning.callbacks.StochasticWeightAveraging,swa_lrs:0.001,swa_epoch_start:1}",
    ],
    ids=["ema", "swa"],
)
@pytest.mark.filterwarnings("ignore:The model has the weights that a callback")
def test_averaged_weights_are_saved_and_resume_exactly(averaging):
    ppm_train(*SHORT, "recipe.steps=9", "output=plain")
    ppm_train(*SHORT, "recipe.steps=9", f"+callbacks.average={averaging}", "output=run")
    whole, plain = (ppm.load(f"{name}/model.safetensors").network.state_dict() for name in ("run", "plain"))
    assert any((whole[name] != plain[name]).any() for name in whole)
    stop_halfway(Path("run"))
    ppm_train("resume=run", "trust=true")
    assert_identical(ppm.load("run/model.safetensors").network.state_dict(), whole)


def test_a_callbacks_rows_go_on_after_a_resume():
    monitor = "{_target_:pytorch_lightning.callbacks.LearningRateMonitor,logging_interval:epoch}"
    ppm_train(*SHORT, f"+callbacks.rate={monitor}", "output=run")
    ppm_train("resume=run", "trust=true", "recipe.steps=12")
    assert [int(row["step"]) for row in rows("run") if row["lr-Adam"]] == [0, 3, 6, 9]


def test_a_task_uses_the_one_gpu_that_slurm_bound_to_it(monkeypatch):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 1)
    monkeypatch.setattr("ppm.training.hardware.why_no_cuda", lambda index: None)
    with pytest.raises(ValueError, match="fewer devices"):
        find_device("cuda", 3, 4)
    monkeypatch.setenv("SLURM_GPUS_PER_TASK", "1")
    assert find_device("cuda", 3, 4).index == 0
