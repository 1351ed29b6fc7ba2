"""Our module in a user's plain Trainer, and what we rely on in Lightning that it does not promise."""

import inspect
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, EMAWeightAveraging, ModelCheckpoint, StochasticWeightAveraging

import ppm
from ppm.errors import InputError
from ppm.training import NoiseDataModule, PPMModule
from ppm.training.loop import start_at, train
from tests.training.small import assert_identical, blur, small_module

SMALL = {"batch": 4, "samples_per_epoch": 10, "validation_samples": 12}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fitted(recipe=SMALL, ckpt_path=None, **options):
    module = PPMModule.for_operator(blur(), sigma=0.01, gamma=0.05, **recipe)
    trainer = Trainer(accelerator="cpu", enable_progress_bar=False, enable_model_summary=False, **options)
    trainer.fit(module, NoiseDataModule.for_module(module), ckpt_path=ckpt_path)
    return module


def test_a_plain_trainer_trains_the_map_that_fit_does():
    F = ppm.fit(blur(), sigma=0.01, gamma=0.05, model="drunet_small", steps=5)
    assert_identical(fitted({}, max_steps=5).proximal_map().network.state_dict(), F.network.state_dict())


@pytest.mark.parametrize(
    ("recipe", "trainer"), [({"steps": 8}, {}), ({}, {"max_steps": 8}), ({"steps": 8}, {"max_epochs": 5})]
)
@pytest.mark.filterwarnings("ignore:`max_epochs` was not set")  # The recipe has the length.
def test_every_epoch_has_fresh_noise_and_the_last_step_is_validated(recipe, trainer):
    ours = PPMModule.for_operator(blur(), sigma=0.01, gamma=0.05, steps=8, **SMALL)
    train(ours)
    theirs = fitted(SMALL | recipe, **trainer)
    assert_identical(theirs.state_dict(), ours.state_dict())
    # Lightning's trial of two batches in three is no validation.
    assert [row["step"] for row in theirs.history if "val/loss" in row] == [3, 6, 8]


# Lightning doubts that this can be exact, which is what the test shows.
@pytest.mark.filterwarnings("ignore:Using ModelCheckpoint with manual", "ignore:You're resuming from a checkpoint that")
def test_lightnings_own_checkpoint_resumes_exactly_within_an_epoch():
    def every_four():
        return [ModelCheckpoint("all", "{step}", every_n_train_steps=4, save_top_k=-1)]

    whole = fitted(max_epochs=3, callbacks=every_four())
    Path("all/step=4.ckpt").rename("step=4.ckpt")
    Path("all/step=8.ckpt").unlink()
    resumed = fitted(max_epochs=3, callbacks=every_four(), ckpt_path="step=4.ckpt")
    assert (whole.step, resumed.step) == (9, 9)
    assert_identical(resumed.state_dict(), whole.state_dict())


def test_a_plain_trainer_stops_early_and_clips():
    module = fitted(max_epochs=9, gradient_clip_val=1e-6, callbacks=[EarlyStopping("val/res_nrmse", 1, patience=1)])
    assert module.step == 6
    assert 0 < torch.cat([state["exp_avg"].flatten() for state in module.optimizer.state.values()]).norm() <= 1e-6


def test_without_validation_the_map_has_the_trained_weights():
    module = fitted(max_epochs=1, limit_val_batches=0)
    assert_identical(module.proximal_map().network.state_dict(), module.network.state_dict())


def test_a_best_loss_from_other_validation_noise_is_measured_again():
    whole, first, resumed = small_module(), small_module(steps=3, epochs=3), small_module(steps=8, epochs=3)
    train(first)
    snapshot = first.snapshot()
    resumed.restore(snapshot | {"best": snapshot["best"] | {"loss": 0.0}})
    train(resumed)
    train(whole)
    assert resumed.best["step"] == whole.best["step"] > 3


def test_running_out_of_memory_names_the_way_out():
    class Full(Callback):
        def on_before_backward(self, *arguments):
            raise torch.OutOfMemoryError

    with pytest.raises(InputError, match=r"trainer\.micro_batch=2"):
        train(small_module(), [Full()])


def test_sigterm_keeps_its_handler_while_training():
    seen = set()

    class Look(Callback):
        def on_before_batch(self, *arguments):
            seen.add(signal.getsignal(signal.SIGTERM))

        on_train_batch_start = on_validation_batch_start = on_before_batch

    train(small_module(steps=1), [Look()])
    assert seen == {signal.getsignal(signal.SIGTERM)}


def test_lightning_still_asks_about_sigterm_through__broadcast_sigterm_tensor():
    loop = type(Trainer(accelerator="cpu", logger=False).fit_loop.epoch_loop)
    assert "self._broadcast_sigterm_tensor()" in inspect.getsource(loop.advance)


def test_lightning_still_counts_by_optim_step_progress_and_epoch_progress():
    trainer = Trainer(accelerator="cpu", logger=False)
    trainer.strategy.connect(small_module())
    start_at(trainer, step=7, epoch=2)
    assert (trainer.global_step, trainer.current_epoch) == (7, 2)


def test_the_average_of_an_ema_callback_is_validated_and_kept():
    plain, ema = fitted(max_epochs=2), EMAWeightAveraging(decay=0.5)
    averaged = fitted(max_epochs=2, callbacks=[ema])
    assert averaged.best["step"] == 6
    assert_identical(averaged.proximal_map().network.state_dict(), ema._average_model.module.network.state_dict())
    assert averaged.best["loss"] != plain.best["loss"]


@pytest.mark.filterwarnings("ignore:The model has the weights that a callback")
def test_the_average_of_swa_is_validated_and_kept():
    swa = StochasticWeightAveraging(1e-3, swa_epoch_start=2, annealing_epochs=1)
    module = fitted(max_epochs=4, callbacks=[swa])
    assert swa.n_averaged > 1
    assert_identical(module.proximal_map().network.state_dict(), swa._average_model.network.state_dict())
    assert module.history[-1]["val/loss"] == module.best["loss"]


def test_the_last_weights_are_validated_whatever_the_period():
    module = fitted(max_epochs=4, check_val_every_n_epoch=5, num_sanity_val_steps=-1)
    assert module.best["step"] == 12
    assert_identical(module.proximal_map().network.state_dict(), module.network.state_dict())


@pytest.fixture
def saved():
    module = fitted(max_epochs=1)
    module.trainer.save_checkpoint("saved.ckpt")
    return module


@pytest.mark.parametrize("change", [{"sigma": 0.02}, {"seed": 1}, {"loss": "energy"}], ids=str)
def test_a_checkpoint_of_another_training_is_refused(saved, change):
    module = PPMModule.for_operator(blur(), **{"sigma": 0.01, "gamma": 0.05} | SMALL | change)
    with pytest.raises(InputError, match=f"{next(iter(change))} is .* init="):
        Trainer(accelerator="cpu", max_epochs=2).fit(module, NoiseDataModule.for_module(module), ckpt_path="saved.ckpt")


def test_load_from_checkpoint_gives_the_same_map(saved):
    loaded = PPMModule.load_from_checkpoint("saved.ckpt")
    assert (loaded.step, loaded.problem.sigma, loaded.recipe) == (3, 0.01, saved.recipe)
    assert_identical(loaded.proximal_map().network.state_dict(), saved.proximal_map().network.state_dict())


def test_the_example_of_the_docs_runs_on_two_devices():
    page = (Path(__file__).parents[2] / "docs/lightning.md").read_text(encoding="utf-8")
    script = page.split("```python\n")[1].split("```")[0]
    Path("script.py").write_text(script.replace("Trainer(", 'Trainer(accelerator="cpu", devices=2, '), encoding="utf-8")
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    ended = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, env=environment, timeout=500)
    assert ended.returncode == 0, ended.stderr
    assert ended.stdout.count("Row(") == 2
    assert ppm.load("map.safetensors").sigma == 0.01
