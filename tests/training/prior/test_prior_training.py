import shutil

import numpy as np
import pytest
import torch

from ppm.cli.run_folder import Run
from ppm.cli.train.config import recipe_of
from ppm.cli.train.planning import config_of
from ppm.cli.train.prior_flags import main
from ppm.reconstruction import LearnedPrior
from ppm.reconstruction.priors.learned.weights import SHIPPED, load_network
from ppm.training.pictures import leaves, shapes
from ppm.training.prior.patches import NoisyPatches
from tests.cli.training import checkpoint, contents, ppm_train, stop_halfway
from tests.training.small import assert_identical

TINY = ["task=prior", "model.widths=[8,8]", "recipe.pictures=3", "recipe.validation_pictures=2", "recipe.batch=2"]
TINY += ["recipe.epochs=2", "recipe.steady_epochs=1", "recipe.samples_per_epoch=8", "recipe.validation_samples=4"]
TINY += ["recipe.reference_samples=2", "recipe.patch=32"]
FLAGS = ["--pictures=3", "--validation-pictures=2", "--batch-size=2", "--epochs=2", "--steady-epochs=1"]
FLAGS += ["--steps-per-epoch=2", "--accelerator=cpu"]


@pytest.fixture(scope="module", params=[leaves, shapes], ids=["leaves", "shapes"])
def pool(request):
    return request.param.generate(12, np.random.default_rng(0))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    ppm_train(*TINY, f"output={(folder := tmp_path_factory.mktemp('prior'))}")
    return folder


def test_the_command_writes_weights_that_denoise(trained):
    noise = torch.randn(1, 3, 32, 32, generator=torch.Generator().manual_seed(0))
    prior = LearnedPrior(1.0, weights=trained / "weights.safetensors", damping=0)
    assert prior(noise).std() < noise.std()


def test_a_stopped_training_resumes_to_the_same_weights(trained, tmp_path):
    stop_halfway(run := shutil.copytree(trained, tmp_path / "run"))
    (run / "weights.safetensors").unlink()
    assert "resuming at step 4" in ppm_train(f"resume={run}")
    assert (run / "weights.safetensors").read_bytes() == (trained / "weights.safetensors").read_bytes()


def test_a_prior_starts_from_another(trained, tmp_path):
    ppm_train(f"init={trained}", "recipe.steps=0", f"output={tmp_path}")
    assert_identical(*(load_network(run / "weights.safetensors").state_dict() for run in (trained, tmp_path)))


def test_the_flags_train_and_leave_a_folder_of_other_settings_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [])
    main([f"--folder={tmp_path}", *FLAGS])
    assert Run.open(tmp_path).finished
    before = contents(tmp_path)
    with pytest.raises(SystemExit):
        main([f"--folder={tmp_path}"])
    assert "holds another run" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_a_training_that_a_release_began_goes_on(tmp_path, monkeypatch):
    """Its checkpoint is too large to store, so it is written here as that release wrote it."""
    monkeypatch.setattr("sys.argv", [])
    network = load_network(SHIPPED)
    weights = network.state_dict()
    recipe = {flag[2:].split("=")[0].replace("-", "_"): int(flag[-1]) for flag in FLAGS[:-1]}
    old = {
        "prior_recipe": {"seed": 0, "learning_rate": 8e-4, "weight_decay": 0.15} | recipe,
        "global_step": 2,
        "best": 1.0,
        "state_dict": {f"{part}.{name}": value for part in ("network", "average") for name, value in weights.items()},
        "optimizer": {"state": {n: {"momentum": 0 * weight} for n, weight in enumerate(network.parameters())}},
        "ppm_checkpoint_version": 1,
    }
    (tmp_path / "checkpoints").mkdir()
    torch.save(old, tmp_path / "checkpoints/last.ckpt")
    main([f"--folder={tmp_path}", *FLAGS])
    assert checkpoint(tmp_path)["global_step"] == 4
    torch.testing.assert_close(load_network(tmp_path / "weights.safetensors").state_dict(), weights, atol=5e-3, rtol=0)


@pytest.mark.parametrize(
    "setting", ["recipe.pictures=0", "recipe.steady_epochs=999", "recipe.patch=30", "sigma=0.1", "loss=energy"]
)
def test_bad_settings_are_named(setting, tmp_path):
    key = setting.partition("=")[0].removeprefix("recipe.")
    assert key in ppm_train(*TINY, setting, f"output={tmp_path}", status=1)


def test_pictures_have_the_falling_spectrum_and_weak_colour_of_photographs(pool):
    power = torch.fft.rfft(pool[:, 0] * torch.hann_window(leaves.SIDE)).abs().square().mean((0, 1))
    slope = np.polyfit(np.log(np.arange(4, 40)), power[4:40].log(), 1)[0]
    assert -3 < slope < -1
    luminance, *chrominance = pool.diff().std((0, 2, 3))
    assert max(chrominance) < luminance / 2


def test_patches_have_unit_noise_and_grey_ones_no_colour():
    batch = NoisyPatches(0, torch.device("cpu")).batch(recipe_of(config_of(*TINY, "recipe.patch=64")), range(16))
    assert batch.grey.sum() == 8
    assert not batch.noisy[batch.grey, 1:].any()
    assert batch.noise[:, 0].std((1, 2)).median() == pytest.approx(1, abs=0.03)
