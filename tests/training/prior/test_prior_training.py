import dataclasses
import json

import numpy as np
import pytest
import safetensors
import torch

from ppm.errors import InputError
from ppm.reconstruction import LearnedPrior
from ppm.reconstruction.priors.learned.weights import SHIPPED
from ppm.training.pictures import leaves
from ppm.training.prior.__main__ import main
from ppm.training.prior.fitting import train_prior
from ppm.training.prior.muon import orthogonalized
from ppm.training.prior.patches import NoisyPatches
from ppm.training.prior.recipe import PriorRecipe

TINY = {"pictures": 3, "validation_pictures": 2, "batch_size": 2, "epochs": 2, "steady_epochs": 1, "steps_per_epoch": 4}


@pytest.fixture(scope="module")
def pool():
    return leaves.generate(12, np.random.default_rng(0))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prior")
    main(["--accelerator=cpu", f"--folder={folder}", *(f"--{k.replace('_', '-')}={v}" for k, v in TINY.items())])
    return folder / "weights.safetensors"


def test_the_command_writes_weights_that_denoise(trained):
    noise = torch.randn(1, 3, 32, 32, generator=torch.Generator().manual_seed(0))
    assert LearnedPrior(1.0, weights=trained)(noise).std() < noise.std()


def test_a_stopped_training_resumes_to_the_same_weights(trained, tmp_path):
    def stop(message):
        if message.startswith("Step 4 "):
            raise InterruptedError

    with pytest.raises(InterruptedError):
        train_prior(PriorRecipe(**TINY), tmp_path, stop, "cpu")
    messages = []
    assert train_prior(PriorRecipe(**TINY), tmp_path, messages.append, "cpu").read_bytes() == trained.read_bytes()
    assert messages[0] == "Resuming at step 4."


def test_a_folder_of_other_settings_is_left_alone(trained):
    before = trained.read_bytes()
    with pytest.raises(SystemExit, match="other settings"):
        main([f"--folder={trained.parent}"])
    assert trained.read_bytes() == before


@pytest.mark.parametrize("setting", [{"epochs": 0}, {"seed": -1}, {"learning_rate": 0}, {"steady_epochs": 999}])
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        PriorRecipe(**setting)


def test_the_shipped_weights_record_the_default_recipe():
    with safetensors.safe_open(SHIPPED, "pt") as file:
        assert json.loads(file.metadata()["ppm_prior"])["training"]["recipe"] == dataclasses.asdict(PriorRecipe())


def test_pictures_have_the_falling_spectrum_and_weak_colour_of_photographs(pool):
    power = torch.fft.rfft(pool[:, 0] * torch.hann_window(leaves.SIDE)).abs().square().mean((0, 1))
    slope = np.polyfit(np.log(np.arange(4, 40)), power[4:40].log(), 1)[0]
    assert -3 < slope < -1
    luminance, *chrominance = pool.diff().std((0, 2, 3))
    assert max(chrominance) < luminance / 2


def test_patches_have_unit_noise_and_grey_ones_no_colour(pool):
    batch = NoisyPatches(pool, 16, 64, seed=(0,))[3]
    assert batch.grey.sum() == 8
    assert not batch.noisy[batch.grey, 1:].any()
    assert batch.noise[:, 0].std((1, 2)).median() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("shape", [(8, 40), (1, 9), (20, 6)])
def test_orthogonalizing_keeps_the_singular_vectors_and_levels_the_values(shape):
    matrix = 1e-3 * torch.randn(shape, generator=torch.Generator().manual_seed(0))
    U, _, Vh = torch.linalg.svd(matrix, full_matrices=False)
    S = U.T @ orthogonalized(matrix) @ Vh.T
    torch.testing.assert_close(S, S.diag().diag(), atol=5e-3, rtol=0)
    assert 0.65 < S.diag().min() <= S.diag().max() < 1.25
