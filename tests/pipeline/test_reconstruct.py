import importlib.metadata
import subprocess
import sys

import numpy as np
import pytest
import skimage.data
import torch

import ppm
from ppm.batched import nrmse
from ppm.errors import InputError
from ppm.operators import Blur, FunctionOperator, gaussian_kernel
from ppm.prox import ConjugateGradient
from ppm.reconstruction import TotalVariation, mace
from tests.pipeline.scenes import COLOUR, GREY, SCENES, SIDE, blur, error, measured, noise
from tests.problems import LOPSIDED

pytestmark = pytest.mark.filterwarnings("error::ppm.pipeline.MisfitWarning")

Y, SIGMA = measured(blur(), GREY)
QUICK = {"prior": "tv", "iterations": 3}


@pytest.mark.parametrize("scene", SCENES)
def test_the_defaults_beat_the_initial_guess_in_any_units(scene, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    # Rounding to bf16 can move the end by an iteration, on the processors that have it.
    monkeypatch.setattr("ppm.reconstruction.priors.learned.prior.has_fast_bf16", lambda device: False)
    A, truth = SCENES[scene]()
    y, _ = measured(A, truth)
    result, larger = ppm.reconstruct(A, y), ppm.reconstruct(A, 1000 * y)
    assert capsys.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())
    assert error(result.value, truth) < 0.85 * error(A.initial_guess(y), truth)
    assert error(larger.value / 1000, result.value) < 1e-4
    assert larger.sigma == pytest.approx(1000 * result.sigma, rel=1e-3)
    rms = (y - A(result.value)).square().mean().sqrt()
    torch.testing.assert_close(result.misfit, rms[None] / result.sigma, rtol=1e-3, atol=0)


@pytest.mark.parametrize("factor", [1e-5, 1e4])
def test_the_operators_own_scale_does_not_matter(factor):
    scaled = Blur(factor * LOPSIDED, (1, SIDE, SIDE), "valid")
    assert error(ppm.reconstruct(scaled, factor * Y).value, GREY) < 1.05 * error(ppm.reconstruct(blur(), Y).value, GREY)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_extreme_units_neither_overflow_nor_underflow(unit):
    x = ppm.reconstruct(blur(), unit * Y, **QUICK).value
    assert error(x / unit, ppm.reconstruct(blur(), Y, **QUICK).value) < 1e-3


def test_the_limit_is_that_of_the_published_iteration_with_an_exact_map():
    A, prior = blur(), TotalVariation(0.03, iterations=40)
    exact = ConjugateGradient(A, sigma=SIGMA, gamma=0.05, rtol=1e-4)
    expected = mace([exact.agent(Y), prior], A.initial_guess(Y), 80, rho=0.8)
    result = ppm.reconstruct(A, Y, sigma=SIGMA, gamma=0.05, prior=prior, iterations=50)
    assert error(result.value, expected) < 2e-3
    assert result.iterations.tolist() == [50]


def test_the_result_takes_the_form_of_y():
    A = blur()
    expected = ppm.reconstruct(A, Y, **QUICK).value
    assert expected.shape == GREY.shape
    torch.testing.assert_close(ppm.reconstruct(A, Y[0], **QUICK).value, expected[0])
    flipped = Y[0, 0].flip(0).numpy().astype(">f4")[::-1]
    result = ppm.reconstruct(A, flipped, **QUICK)
    np.testing.assert_array_equal(result.value, expected[0, 0].numpy(), strict=True)
    assert isinstance(result.misfit, np.ndarray)
    assert ppm.reconstruct(A, Y.double(), **QUICK).value.dtype == torch.float64
    integers = (10000 * Y.clamp_min(0)).numpy().astype(np.uint16)
    assert error(ppm.reconstruct(A, integers, **QUICK).value / 10000, expected) < 0.01


def test_y_is_left_alone_and_any_grad_mode_serves():
    y = Y.clone().requires_grad_()
    expected = ppm.reconstruct(blur(), y, **QUICK).value
    assert not expected.requires_grad
    assert torch.equal(y, Y)
    with torch.inference_mode():
        torch.testing.assert_close(ppm.reconstruct(blur(), Y.clone(), **QUICK).value, expected)


def test_an_operator_of_one_channel_serves_a_colour_picture():
    whole = Blur(LOPSIDED, (3, SIDE, SIDE))
    y, sigma = measured(whole, COLOUR)
    by_channel = ppm.reconstruct(Blur(LOPSIDED, (1, SIDE, SIDE)), y, sigma=sigma, gamma=0.05)
    assert error(by_channel.value, ppm.reconstruct(whole, y, sigma=sigma, gamma=0.05).value) < 5e-3


def test_a_volume_is_reconstructed():
    truth = GREY[:, :, None].expand(1, 1, 4, SIDE, SIDE)
    A = FunctionOperator(lambda x: (x + x.roll(1, -1) + x.roll(1, 2)) / 3, shape=truth.shape[1:])
    y, _ = measured(A, truth, 0.05)
    assert error(ppm.reconstruct(A, y).value, truth) < 0.8 * error(A.initial_guess(y), truth)


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_a_flat_picture_comes_back_unchanged(level):
    result = ppm.reconstruct(Blur([[0.5, 0.5]], (1, 9, 10), "valid"), torch.full((9, 9), level))
    torch.testing.assert_close(result.value, torch.full((9, 10), level), atol=2e-3, rtol=0)


def test_strength_smooths_and_a_result_can_be_kept_nonnegative():
    roughness = [ppm.reconstruct(blur(), Y, strength=s).value.diff().abs().mean() for s in (0.5, 1, 2)]
    assert roughness[0] > roughness[1] > roughness[2]
    y = blur()((GREY - 0.4).clamp_min(0)) + 0.02 * noise(Y.shape)
    assert ppm.reconstruct(blur(), y).value.min() < 0 == ppm.reconstruct(blur(), y, nonnegative=True).value.min()


def test_a_prior_may_be_a_name_a_mapping_an_agent_or_a_denoiser():
    given = {"sigma": 100 * SIGMA, "gamma": 5.0, "iterations": 3}
    by_mapping = ppm.reconstruct(blur(), 100 * Y, prior={"name": "tv", "sigma": 4.0}, **given)
    assert by_mapping.settings.prior_sigma == 4
    for prior in (TotalVariation(4.0), lambda v: TotalVariation(4.0)(v)):
        assert error(ppm.reconstruct(blur(), 100 * Y, prior=prior, **given).value, by_mapping.value) < 1e-5
    halved = ppm.reconstruct(blur(), 100 * Y, prior=TotalVariation(8.0), strength=0.5, **given)
    assert error(halved.value, by_mapping.value) < 1e-5

    def denoiser(x, sigma):
        assert 0.5 < x.max() < 2
        return TotalVariation(float(sigma))(x)

    own = ppm.reconstruct(blur(), 100 * Y, prior=denoiser, **given)
    same = ppm.reconstruct(blur(), 100 * Y, prior=TotalVariation(own.settings.prior_sigma), **given)
    assert error(own.value, same.value) < 1e-5


def test_the_accuracy_of_the_last_step_is_reported():
    said = ppm.reconstruct(blur(), Y, tol=0.01, certify=True, **QUICK).assumed["data step"]
    assert float(said.split("the last was ")[1].split(" %")[0]) <= 2


def test_progress_rises_to_one_and_a_bar_goes_to_standard_error(capsys):
    shares = []
    ppm.reconstruct(blur(), Y, progress=shares.append)
    assert shares == sorted(shares)
    assert 0 < shares[0] < shares[-1] == 1
    ppm.reconstruct(blur(), Y, progress=True, **QUICK)
    out, err = capsys.readouterr()
    assert not out
    assert "100%" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y[..., 1:]}, r"y has shape .* the operator gives \(1, 45, 46\)"),
        ({"y": Y[:0]}, "y has shape"),
        ({"y": Y[0].expand(3, -1, -1).movedim(0, -1)}, "Channels come first"),
        ({"y": Y / 0}, "NaN or infinite"),
        ({"y": Y + 0j}, "complex"),
        ({"y": "photo.png"}, "y must be a tensor or an array"),
        ({"y": np.ma.masked_less(Y.numpy(), 0.2)}, "masked array"),
        ({"A": np.eye(3)}, "MatrixOperator"),
        ({"A": FunctionOperator(lambda x: x**2, lambda y: y, shape=Y.shape[1:])}, "not linear"),
        ({"sigma": 0}, "sigma must be"),
        ({"strength": -1}, "strength must be"),
        ({"iterations": 2.5}, "iterations must be"),
        ({"steps": 2, "tol": 0.1}, "not both"),
        ({"prior": "wavelets"}, "no prior named"),
        ({"prior": TotalVariation}, "prior must be"),
        ({"progress": "yes"}, "progress must be"),
        ({"gama": 1}, "Did you mean 'gamma'"),
        ({"weights": -torch.ones_like(Y)}, "weights"),
        ({"weights": torch.full_like(Y, torch.nan)}, "weights"),
        ({"weights": torch.ones(3)}, "weights has shape"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        ppm.reconstruct(**{"A": blur(), "y": Y} | arguments)


def test_the_default_path_loads_no_training_stack():
    script = (
        "import sys, torch, ppm\n"
        "ppm.reconstruct(ppm.operators.Blur([[1, 1]], (1, 16, 17), 'valid'), torch.rand(16, 16))\n"
        "print(ppm.__version__, *{'pytorch_lightning', 'hydra', 'bm3d', 'scipy.stats', 'timm'} & sys.modules.keys())"
    )
    said = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert said.split() == [importlib.metadata.version("deep-ppm")]


def test_the_learned_prior_grows_no_stripes_where_a_wide_blur_hides_them():
    x = torch.from_numpy(skimage.data.camera()[90:170, 200:280] / 255).float()[None, None]
    A = Blur(gaussian_kernel(15, 2.2), (1, 80, 80), "valid")
    y = A(x) + 0.005 * torch.randn(1, *A.output_shape, generator=torch.Generator().manual_seed(0))
    early, late = (nrmse(A.visible(ppm.reconstruct(A, y, iterations=n).value), A.visible(x)) for n in (5, 60))
    assert late < 1.05 * early


def test_a_result_that_never_settles_says_so():
    A, generator = Blur(gaussian_kernel(3, 1.0), (1, 8, 8)), torch.Generator().manual_seed(0)
    with pytest.warns(ppm.prox.ConvergenceWarning, match="still changing"):
        result = ppm.reconstruct(
            A, torch.eye(8), sigma=90, prior=lambda x, s: x + torch.randn(x.shape, generator=generator) * 9 * s
        )
    assert not result.settled.any()
