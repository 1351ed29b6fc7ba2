import sys

import bm3d
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data
from skimage.restoration import denoise_tv_chambolle

from ppm.reconstruction import BM3D, LearnedPrior, TotalVariation, build_prior
from ppm.reconstruction.priors.tiles import tiles
from ppm.reconstruction.priors.total_variation import _unit_weight_prox

PRIORS = [BM3D, LearnedPrior, TotalVariation]


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def face(channels, side=48):
    return torch.from_numpy(data.astronaut()[90 : 90 + side, 190 : 190 + side, :channels]).movedim(-1, 0)[None] / 255


def rms(x):
    return x.square().mean().sqrt().item()


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("channels", [1, 2, 3])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
def test_noise_is_removed_in_any_unit(prior, channels, unit):
    clean = face(channels, 32)
    noisy = clean + 0.05 * noise(*clean.shape)
    assert rms(prior(0.05 * unit)(noisy * unit) / unit - clean) < 0.7 * 0.05


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (1, 3, 8, 8), (2, 1, 1, 30), (1, 3, 9, 2), (1, 3, 2, 5, 6)])
def test_tiny_images_and_volumes_keep_their_shape_and_dtype(prior, shape):
    v = noise(*shape).double()
    x = prior(0.001)(v)
    torch.testing.assert_close(x, v, atol=0.01, rtol=0)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("level", [0.0, 0.5])
def test_a_flat_image_stays_flat(prior, level):
    flat = torch.full((1, 3, 16, 16), level)
    torch.testing.assert_close(prior(0.05)(flat), flat, atol=1e-3, rtol=0)


@pytest.mark.parametrize("prior", PRIORS)
def test_grey_saved_as_rgb_stays_grey(prior):
    x = prior(0.05)(face(1, 24).expand(-1, 3, -1, -1))
    torch.testing.assert_close(x, x[:, :1].expand_as(x))


@pytest.mark.parametrize("prior", PRIORS)
def test_bad_input_is_refused(prior):
    with pytest.raises(ValueError, match="1 NaN"):
        prior(0.05)(torch.tensor([[[[0.0, torch.nan]]]]))
    with pytest.raises(ValueError, match="batch, channel"):
        prior(0.05)(torch.zeros(3, 16, 16))
    with pytest.raises(ValueError, match="floating-point"):
        prior(0.05)(np.zeros((1, 1, 16, 16)))
    with pytest.raises(ValueError, match="sigma"):
        prior(0)


def test_bm3d_is_as_good_as_the_package_with_its_defaults():
    clean = face(3)
    noisy = clean + 0.05 * noise(*clean.shape)
    theirs = torch.from_numpy(bm3d.bm3d_rgb(noisy[0].movedim(0, -1).numpy(), 0.05)).movedim(-1, 0)
    assert rms(BM3D(0.05)(noisy) - clean) < 1.02 * rms(theirs - clean)


def test_bm3d_repeats_exactly_whatever_the_batch_and_the_cores():
    v = 0.1 * noise(8, 1, 24, 24)
    one_by_one = torch.cat([BM3D(0.05, workers=1)(image[None]) for image in v])
    assert torch.equal(BM3D(0.05, workers=4)(v), one_by_one)


def test_bm3d_tiles_leave_no_seam(monkeypatch):
    noisy = torch.from_numpy(data.camera()[200:224, 208:304])[None, None] / 255 + 0.05 * noise(1, 1, 24, 96)
    in_one_piece = BM3D(0.05)(noisy)
    monkeypatch.setattr("ppm.reconstruction.priors.bm3d._TILE_SIDE", 48)
    change = (BM3D(0.05)(noisy) - in_one_piece)[..., 46:50]
    assert 0 < rms(change) < 0.008  # 0.003 with the margin, 0.023 without


def test_bm3d_takes_a_colour_picture_whose_luminance_is_black():
    clean = face(1, 24) * torch.tensor([1.0, 0, -1]).view(3, 1, 1)
    assert rms(BM3D(0.05)(clean + 0.02 * noise(*clean.shape)) - clean) < 0.05


def test_without_the_bm3d_package_the_other_prior_is_offered(monkeypatch):
    monkeypatch.setitem(sys.modules, "bm3d", None)
    with pytest.raises(ValueError, match="prior=tv"):
        BM3D(0.05)


@pytest.mark.parametrize("space", [(12, 15), (6, 7, 8)])
def test_total_variation_converges_to_scikit_images_answer(space):
    v = noise(*space).double()
    theirs = denoise_tv_chambolle(v.numpy(), weight=0.2, eps=1e-14, max_num_iter=5000)
    ours = TotalVariation(0.2, strength=1, iterations=500)(v[None, None])[0, 0]
    torch.testing.assert_close(ours, torch.from_numpy(theirs), atol=1e-3, rtol=0)


def test_total_variation_is_near_its_limit_after_the_default_iterations():
    noisy = face(3) + 0.05 * noise(1, 3, 48, 48)
    limit = TotalVariation(0.05, iterations=500)(noisy)
    assert rms(TotalVariation(0.05)(noisy) - limit) < 0.02 * rms(noisy - limit)


def test_total_variation_by_tiles_equals_the_whole():
    v = noise(1, 1, 270, 530).double()
    torch.testing.assert_close(TotalVariation(1, strength=1)(v)[0], _unit_weight_prox(v[0], 20), atol=1e-12, rtol=0)


@given(st.lists(st.integers(1, 30), min_size=1, max_size=3), st.integers(4, 20), st.integers(0, 9))
def test_tiles_cover_each_pixel_once(shape, side, margin):
    image = noise(2, *shape)
    total = torch.zeros_like(image)
    for tile in tiles(shape, side, margin):
        total[tile.target] += image[tile.source][tile.kept]
    assert torch.equal(total, image)


def test_priors_are_built_by_name():
    assert build_prior({"name": "tv", "sigma": None, "iterations": 3}, default_sigma=0.2).sigma == 0.2
    assert build_prior({"name": "bm3d", "sigma": 0.1}, default_sigma=0.2).sigma == 0.1
    with pytest.raises(ValueError, match="learned, bm3d, tv, custom"):
        build_prior({"name": "os.system"}, default_sigma=0.2)
    with pytest.raises(ValueError, match="no setting 'strenght'"):
        build_prior({"name": "tv", "strenght": 1}, default_sigma=0.2)
