import json
import pickle
import subprocess
import sys

import pytest
import safetensors.torch
import torch
from skimage import data
from torch._subclasses import FakeTensorMode

from ppm.errors import InputError
from ppm.operators import Blur, gaussian_kernel
from ppm.prox import Analytic
from ppm.reconstruction import LearnedPrior, TotalVariation, build_prior, mace
from ppm.reconstruction.priors.learned import prior as learned
from ppm.reconstruction.priors.learned.weights import SHIPPED


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def photograph(channels, height=64, width=64):
    return torch.from_numpy(data.astronaut()[70 : 70 + height, 170 : 170 + width, :channels]).movedim(-1, 0)[None] / 255


def noisy_photograph(*arguments):
    clean = photograph(*arguments)
    return clean + 0.05 * noise(*clean.shape)


def psnr(x, truth):
    return -10 * (x - truth).square().mean().log10().item()


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("sigma", [0.02, 0.05, 0.2, 1.0])
def test_it_beats_total_variation(channels, sigma):
    clean = photograph(channels, 77, 91)
    noisy = clean + sigma * noise(*clean.shape)
    assert psnr(LearnedPrior(sigma)(noisy), clean) > psnr(TotalVariation(sigma)(noisy), clean) + 0.3


@pytest.mark.parametrize("sigma", [1e-60, 1e-30, 1e-6])
def test_a_vanishing_noise_level_changes_next_to_nothing(sigma):
    v = photograph(3, 16, 16)
    assert (LearnedPrior(sigma)(v) - v).abs().max() <= 9 * sigma


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("sigma", [1e-5, 1e-4, 1e-3])
def test_faint_noise_is_not_made_worse(channels, sigma):
    clean = photograph(channels)
    noisy = clean + sigma * noise(*clean.shape)
    assert psnr(LearnedPrior(sigma)(noisy), clean) > psnr(noisy, clean) - 0.5


def test_an_offset_passes_through():
    v, prior = noisy_photograph(3).double(), LearnedPrior(0.05)
    offset = torch.tensor([1e7, -3.0, 0.0]).view(3, 1, 1)
    torch.testing.assert_close(prior(v + offset) - offset, prior(v), atol=1e-5, rtol=0)


def test_tiles_leave_no_seam(monkeypatch):
    v = noisy_photograph(3, 141, 99)
    whole = LearnedPrior(0.05)(v)
    monkeypatch.setattr(learned, "_CPU_TILE_SIDE", 64)
    torch.testing.assert_close(LearnedPrior(0.05)(v), whole, atol=0.5 / 255, rtol=0)


@pytest.mark.parametrize("channels", [2, 3, 4])
def test_images_slices_and_other_channels_are_denoised_one_by_one(channels):
    v, prior = noise(2, channels, 3, 11, 9), LearnedPrior(1.0)
    part = slice(None) if channels == 3 else slice(1, 2)
    torch.testing.assert_close(prior(v)[1:, part, 2], prior(v[1:, part, 2]), atol=0.05, rtol=0)
    assert prior(v[:0]).shape == v[:0].shape


def test_grey_saved_as_rgb_is_denoised_as_grey():
    v, prior = noisy_photograph(1), LearnedPrior(0.05)
    torch.testing.assert_close(prior(v.expand(-1, 3, -1, -1))[:, 2:], prior(v))


@pytest.mark.parametrize("sigma", [0.05, 0.002])
def test_bf16_costs_no_quality(sigma, monkeypatch):
    clean, results = photograph(3, 40, 40), {}
    for bf16 in (False, True):
        monkeypatch.setattr(learned, "has_fast_bf16", lambda device, bf16=bf16: bf16)
        results[bf16] = LearnedPrior(sigma)(clean + sigma * noise(*clean.shape))
    assert psnr(results[True], clean) > psnr(results[False], clean) - 0.02
    assert torch.equal(results[True], results[False]) == (sigma == 0.002)


def test_half_precision_and_a_callers_autocast_are_accepted():
    v, prior = noisy_photograph(3, 16, 16), LearnedPrior(0.05)
    expected = prior(v)
    torch.testing.assert_close(prior(v.half()), expected.half(), atol=2e-3, rtol=0)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(prior(v), expected)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.skipif(torch.__version__ < "2.10", reason="its fake CUDA tensors need a driver")
def test_nothing_stays_on_the_host_for_a_gpu_input(channels, monkeypatch):
    monkeypatch.setattr(learned, "has_fast_bf16", lambda device: False)
    prior = LearnedPrior(0.05)
    with FakeTensorMode(allow_non_fake_inputs=True):
        weights = {name: torch.empty(w.shape, device="cuda") for name, w in prior._network.state_dict().items()}
        prior._network.load_state_dict(weights, assign=True)
        grey = torch.empty(2, dtype=torch.bool, device="cuda")
        assert prior._denoise_tile(torch.empty(2, channels, 9, 16, device="cuda"), grey).device.type == "cuda"


@pytest.mark.parametrize("channels", [1, 3])
def test_a_hundred_mace_iterations_stay_near_the_best(channels):
    truth = photograph(channels)
    A = Blur(gaussian_kernel(7, 1.0), truth.shape[1:])
    y, curve = A(truth) + 0.01 * noise(*truth.shape), []
    agents = [Analytic(A, sigma=0.01, gamma=0.05).agent(y), LearnedPrior(0.05)]
    mace(agents, y, 100, callback=lambda _, x: curve.append(psnr(x, truth)))
    assert curve[-1] > max(max(curve) - 0.3, psnr(y, truth) + 3)


def test_it_is_built_by_name_pickles_and_leaves_the_random_state_alone():
    state = torch.get_rng_state()
    prior = build_prior({"name": "learned", "sigma": None, "weights": None}, default_sigma=0.2)
    assert torch.equal(torch.get_rng_state(), state)
    assert repr(prior) == "LearnedPrior(sigma=0.2)"
    assert torch.equal(pickle.loads(pickle.dumps(prior))(noise(1, 1, 8, 8)), prior(noise(1, 1, 8, 8)))


def test_it_loads_no_training_stack():
    code = "import sys, torch, ppm; ppm.reconstruction.LearnedPrior(0.1)(torch.rand(1, 3, 9, 9)); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pytorch_lightning", "ppm.training", "bm3d", "torch._dynamo"} & set(loaded)


def test_the_weights_are_small():
    assert sum(path.stat().st_size for path in SHIPPED.parent.glob("*.safetensors")) <= 2_000_000


def test_bad_weights_are_refused(tmp_path):
    path, tensors = tmp_path / "weights.safetensors", safetensors.torch.load_file(SHIPPED)

    def stored(tensors, version=1, widths=(32, 64, 96)):
        return safetensors.torch.save(tensors, {"ppm_prior": json.dumps({"version": version, "widths": widths})})

    with pytest.raises(InputError, match="not a file"):
        LearnedPrior(0.1, weights=path)
    for contents, message in [
        (SHIPPED.read_bytes()[:-100], "damaged"),
        (safetensors.torch.save(tensors), "not written by"),
        (stored(tensors, widths=[8, 16]), "damaged"),
        (stored({**tensors, "grey": tensors["grey"] * torch.nan}), "damaged"),
        (stored(tensors, version=2), "Upgrade"),
    ]:
        path.write_bytes(contents)
        with pytest.raises(InputError, match=message):
            LearnedPrior(0.1, weights=path)
