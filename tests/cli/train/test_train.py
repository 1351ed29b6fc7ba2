import csv
import json
import math
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback

import ppm
from ppm.cli.run_folder import Run
from ppm.cli.train.config import recipe_of
from ppm.cli.train.planning import config_of
from ppm.networks import NETWORKS
from ppm.operators import Blur, FanBeam, astra_available, same_operator
from ppm.prox.checkpoint_file import network_options
from ppm.training.loop import train
from ppm.training.recipes import QUICK
from tests.cli.training import SHORT, checkpoint, contents, ended, ppm_train, started
from tests.training.small import assert_identical, blur, small_module

needs_astra = pytest.mark.skipif(not astra_available(), reason="needs ASTRA")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_run_leaves_the_best_model_its_record_and_the_evaluation():
    run = Path("my run (σ=1), [é]")
    ppm_train(*SHORT, "operator.shape=[1,32,32]", "eval=samples", "eval.images=1", "prior=tv", f"output={run}")
    assert_identical(ppm.load(run / "model.safetensors").network.state_dict(), checkpoint(run)["best"]["weights"])
    with (run / "metrics.csv").open() as file:
        losses = {int(row["step"]): float(row["val/loss"]) for row in csv.DictReader(file) if row["val/loss"]}
    assert checkpoint(run, "best")["global_step"] == min(losses, key=losses.get)
    assert "ppm" in [row["method"] for row in json.loads((run / "results.json").read_text())["rows"]]
    assert Run.open(run).finished
    assert (run / ".hydra" / "config.yaml").is_file()
    assert list(Path().iterdir()) == [run]


def test_the_command_and_fit_train_the_same_map():
    kernel = ["operator.kernel.size=3", "operator.shape=[1,16,16]"]
    ppm_train(*kernel, "recipe.steps=3", "loss=energy", "seed=5", "eval=none", "hydra.run.dir=run")
    F = ppm.fit(blur(), sigma=0.01, gamma=0.05, model="drunet_small", steps=3, loss="energy", seed=5)
    assert_identical(Run.open("run").load_map().network.state_dict(), F.network.state_dict())


def test_defaults_and_what_the_paper_recipe_selects():
    default = config_of()
    assert (default["model"]["name"], default["loss"]) == ("drunet_small", "published")
    assert recipe_of(config_of("model=spectral")) == QUICK["spectral"]
    assert config_of("recipe=paper")["model"]["name"] == "drunet"
    assert config_of("model=drunet_small", "recipe=paper")["model"]["name"] == "drunet_small"
    assert network_options(config_of("recipe=paper")) == {"padding": "zeros", "normalize": False}


def published_learning_rate(step):
    epoch = step / math.ceil(10_000 / 96)
    rise = epoch / 5 if epoch < 5 else (1 + math.cos(math.pi * (epoch - 5) / 95)) / 2
    return 1e-6 + (1e-4 - 1e-6) * rise


def test_the_paper_recipe_has_the_published_learning_rate_at_every_step():
    recipe = recipe_of(config_of("recipe=paper"))
    assert (recipe.loss, recipe.batch, recipe.validation_samples, recipe.patch) == ("published", 96, 1000, None)
    assert sum(len(recipe.samples(step)) for step in range(recipe.total_steps)) == 100 * 10_000
    module = small_module(**vars(recipe))
    adam = module.configure_optimizers()
    assert (type(adam), adam.param_groups[0]["weight_decay"]) == (torch.optim.Adam, 0)
    for step in range(recipe.total_steps):
        module.schedule.step_update(step)
        assert adam.param_groups[0]["lr"] == pytest.approx(published_learning_rate(step), rel=1e-9)

    used = []

    class Rates(Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            used.append(optimizer.param_groups[0]["lr"])

    train(small_module(**vars(recipe) | {"steps": 4}), [Rates()])
    assert used == pytest.approx([published_learning_rate(step) for step in range(4)], rel=1e-9)


def test_the_paper_recipe_trains_the_full_drunet():
    small = ["operator.shape=[3,8,8]", "recipe.steps=2", "recipe.validation_samples=2", "eval=none"]
    ppm_train("recipe=paper", *small, "output=run")
    last = checkpoint(Path("run"))
    assert sum(weight.numel() for weight in last["state_dict"].values()) == pytest.approx(32.6e6, rel=0.005)
    assert last["optimizer_states"][0]["param_groups"][0]["lr"] == pytest.approx(published_learning_rate(1))
    shutil.rmtree("run")  # two gigabytes


def test_every_network_has_a_config_and_a_quick_recipe():
    assert {name: config_of(f"model={name}")["model"]["name"] for name in NETWORKS} == {name: name for name in QUICK}


@pytest.mark.parametrize("model", ["spectral", "dense"])
def test_an_exact_network_is_saved_without_training(model):
    assert "needs no training" in ppm_train("operator=sr", f"model={model}", SHORT[0], "eval=none")
    (run,) = Path("outputs").glob("sr_*")
    assert checkpoint(run)["global_step"] == 0
    assert checkpoint(run)["history"][0]["val/res_nrmse"] < 1e-4


def test_a_kernel_file_is_read_once_and_kept_in_the_run():
    kernel = np.arange(1.0, 7).reshape(2, 3)
    np.savetxt("shake (1).csv", kernel, delimiter=",")
    ppm_train(*SHORT, "operator.kernel=shake (1).csv", "operator.boundary=valid", "output=run")
    Path("shake (1).csv").unlink()
    ppm_train("resume=run", "recipe.steps=7")
    assert same_operator(Run.open("run").load_map().operator, Blur(kernel / 21, (1, 16, 16), boundary="valid"))


@needs_astra
def test_fan_beam_takes_angles_from_a_file_and_an_off_centre_axis():
    Path("angles.txt").write_text("0\n10\n25\n200\n")
    geometry = ["operator.angles=angles.txt", "operator.angle_unit=degrees", "operator.center=9.5"]
    ppm_train(*SHORT, "operator=fan", *geometry, "output=run")
    distances = {"source_distance": 256, "detector_distance": 256, "detector_spacing": 2.0}
    expected = FanBeam((1, 16, 16), np.deg2rad([0, 10, 25, 200]), center=9.5, **distances)
    assert same_operator(Run.open("run").load_map().operator, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *((f"sigma={bad}", "sigma must be a finite number above zero") for bad in (0, -1, "nan", "abc", "null")),
        ("gamma=inf", "gamma must be"),
        ("sigam=0.1", "Did you mean 'sigma'?"),
        ("+sigam=0.1", "Did you mean 'sigma'?"),
        ("recipe.stesp=3", "Did you mean 'recipe.steps'?"),
        ("+operator.size=3", "size"),
        ("operator=ct", "xct"),
        ("operator=absent.yaml", "absent.yaml"),
        ("xct", "key=value"),
        ("sigma=0.1,0.2", "Add -m"),
        ("loss=l1", "Available options in 'loss'"),
        ("recipe.steps=many", "steps must be a whole number"),
        ("trainer.precision=half", "bf16"),
        ("trainer.devices=5", "recipe.batch=5"),
        ("operator=sr operator.shape=[1,18,18]", "factor"),
        ("eval=div2k eval.root=absent", "absent"),
        ("launcher=slurm_a100 launcher.gpus=4 trainer.devices=2", "launcher.gpus=4"),
        ("launcher=slurm_a100 launcher.minutes=2", "launcher.minutes"),
        ("launcher=slurm_a100 launcher.account='a\nb'", "line break"),
        ("resume=absent", "does not exist"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(arguments, message):
    said = ppm_train(*SHORT, *arguments.split(" "), "output=run", status=1)
    assert message in said
    assert said.lstrip().startswith("ppm train: ")
    assert not list(Path().iterdir())


def test_a_nan_loss_stops_the_run_and_keeps_the_last_good_checkpoint():
    said = ppm_train(*SHORT, "recipe.learning_rate=1e12", "trainer.checkpoint_seconds=0", "output=run", status=1)
    assert "NaN" in said
    assert "last good checkpoint" in said
    assert all(weight.isfinite().all() for weight in checkpoint(Path("run"))["state_dict"].values())
    assert Run.open("run").state == "failed"
    assert not Path("run/model.safetensors").exists()


def test_a_new_run_overwrites_nothing():
    ppm_train(*SHORT, "output=run")
    before = contents(Path("run"))
    assert "resume=run" in ppm_train(*SHORT, "hydra.run.dir=run", status=1)
    assert contents(Path("run")) == before
    Path("results.json").write_text("mine")
    assert "would overwrite" in ppm_train(*SHORT, "output=.", status=1)


def test_help_lists_groups_and_keys(capsys):
    ppm_train("--help")
    shown = capsys.readouterr().out
    assert "slurm_a100" in shown
    assert "checkpoint_seconds" in shown


def test_a_wheel_holds_all_that_training_needs(tmp_path, monkeypatch):
    checkout, source, site = Path(__file__).parents[3], tmp_path / "source", tmp_path / "site"
    for package in ("ppm", "conf"):
        shutil.copytree(checkout / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(checkout / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), site, "zip")
    # With -S the .pth file of an editable install is not read, so nothing can come from the checkout.
    libraries = [path for path in sys.path if path.endswith("-packages")]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(site), *libraries]))
    arguments = [*SHORT, "operator=deblur", "operator.shape=[1,32,32]", "eval=samples", "eval.images=1", "prior=tv"]
    with started(*arguments, program=[sys.executable, "-S", "-m", "ppm"]) as process:
        ended(process)
    assert len(list(Path("outputs").glob("deblur_*/report.html"))) == 1


def test_every_package_is_listed_for_the_wheel():
    checkout = Path(__file__).parents[3]
    listed = tomllib.loads((checkout / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(path.parent.relative_to(checkout).parts) for path in checkout.glob("ppm/**/__init__.py")}
    assert set(listed) == found | {"ppm.conf"}
