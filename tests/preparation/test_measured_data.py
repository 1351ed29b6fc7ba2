import math

import pytest
import skimage.data
import skimage.transform
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from ppm.io import read_scan
from ppm.preparation import dead_columns
from ppm.preparation import sinograms as raw
from ppm.preparation.air import truncated_ends
from ppm.preparation.guesses import are_counts, covers_a_full_turn
from ppm.preparation.levels import contrast
from ppm.preparation.noise import estimate_noise
from ppm.preparation.rotation_axis import find_axis

DISCS = [(0, 0, 38, 0.01), (14, -9, 12, 0.02), (-20, 11, 7, 0.04), (3, 25, 5, -0.01)]  # x, y, radius, attenuation


def noise(shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def scan_of_discs(views, turn, columns=110, center=54.5, source=None):
    """The exact line integrals, with a little noise. With ``source``, a fan on a detector through the axis."""
    angles = torch.arange(views, dtype=torch.float64) * math.radians(turn) / views
    t = torch.arange(columns) - center
    tilt = 0 * t if source is None else torch.atan(t / source)
    theta, t = angles[:, None] - tilt, t * tilt.cos()
    chords = [mu * 2 * (r**2 - (t - x * theta.cos() - y * theta.sin()) ** 2).clamp(0).sqrt() for x, y, r, mu in DISCS]
    return sum(chords).float()[None] + 0.005 * noise((1, views, columns)), angles


@given(sigma=st.floats(0.005, 0.1), unit=st.sampled_from([1e-6, 1.0, 65535.0]))
def test_the_noise_of_a_blurred_photograph_is_found_in_any_unit(sigma, unit):
    clean = torch.from_numpy(gaussian_filter(skimage.data.camera()[100:300, 150:350] / 255, 1.0))
    assert estimate_noise(unit * (clean + sigma * noise(clean.shape))) == pytest.approx(unit * sigma, rel=0.1)


def test_a_clipped_sky_does_not_hide_the_noise():
    picture = 0.5 + 0.02 * noise((3, 120, 120))
    picture[:, :72] = 1
    assert estimate_noise(picture) == pytest.approx(0.02, rel=0.1)


def test_flat_and_tiny_pictures_have_no_noise_and_some_contrast():
    assert estimate_noise(torch.ones(1, 20, 20)) == estimate_noise(noise((1, 2, 50))) == 0
    assert contrast(torch.zeros(4, 4)) == 1
    assert contrast(torch.full((4, 4), 7.0)) == 7


@pytest.mark.parametrize(("views", "turn", "source"), [(90, 180, None), (91, 360, None), (120, 360, 200)])
@pytest.mark.parametrize("columns", [110, 56], ids=["whole", "truncated"])
@given(offset=st.floats(-6, 6))
def test_the_axis_is_found(views, turn, source, columns, offset):
    center = columns / 2 + offset
    sinograms, angles = scan_of_discs(views, turn, columns, center, source)
    assert any(truncated_ends(sinograms)) == (columns == 56)
    assert find_axis(sinograms, angles, parallel=source is None) == pytest.approx(center, abs=0.5)
    if source is None:
        assert covers_a_full_turn(sinograms) == (turn == 360)


def test_the_axis_of_a_truncated_limited_scan_is_asked_for():
    with pytest.raises(ValueError, match=r"operator.center"):
        find_axis(*scan_of_discs(60, 120, columns=56, center=28))


def test_counts_with_faulty_pixels_give_the_line_integrals():
    truth, _ = scan_of_discs(60, 180)
    flat, dark = 3000 + 200 * noise((1, 1, 110)), 100 + 5 * noise((1, 1, 110), seed=1)
    counts = dark + (flat - dark) * torch.exp(-truth)
    assert are_counts(counts)
    assert not are_counts(truth)
    assert not dead_columns(truth).any()

    counts[..., 40], flat[..., 40] = dark[..., 40], dark[..., 40]  # dead, and the flat field shows it
    counts[..., 60:62] = 1500  # stuck
    counts[..., 70] = dark[..., 70] + 10 + noise(60).abs()  # died after the flat field was taken
    counts[0, 7, 30], counts[0, 20] = 60000, 0  # a cosmic ray and a dropped frame
    sinograms = raw.fill_in(*raw.line_integrals(counts, flat, dark))
    dead = dead_columns(sinograms)
    assert dead.flatten().nonzero().flatten().tolist() == [60, 61, 70]
    error = (raw.fill_in(sinograms, dead) - truth).abs()
    assert error.max() < 0.2
    assert error.mean() < 1e-3


def test_the_tooths_axis(real_data):
    scan = read_scan(real_data / "measured" / "tooth.h5")
    sinograms, _ = raw.line_integrals(scan.sinograms, scan.flat, scan.dark)
    for step in (1, 4):
        assert find_axis(sinograms[:, ::step], scan.angles[::step]) == pytest.approx(296, abs=1)
    assert find_axis(sinograms[..., 200:400], scan.angles) == pytest.approx(96, abs=1)
