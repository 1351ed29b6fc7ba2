"""The noise model, on scans that are exact chords through discs and pictures that SciPy has blurred."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch

import ppm
from ppm.operators import Blur, gaussian_kernel
from ppm.pipeline import Reconstructor
from ppm.preparation import measure_noise, prepare_scan
from ppm.preparation.sky import sky_level
from tests.scans import scan_of

SIDE = 96
BODY = [(0, 0, 40, 0.015), (12, -9, 9, 0.01), (-15, 14, 6, -0.01)]
OBJECTS = {
    "body": BODY,
    "wire": [(0.7, -0.4, 1.1, 0.5)],
    "wire in a body": [*BODY, (1.6, 0.9, 1.0, 0.6)],
    "tube": [(0.3, 0.2, 17, 0.1), (0.3, 0.2, 15.6, -0.1)],
    "roll": [(0, 0, r - inset, sign * 0.04) for r in np.arange(41, 8, -4.3) for inset, sign in ((0, 1), (1.5, -1))],
}
ANGLES = {
    "half turn": np.arange(120) * np.pi / 120,
    "few": np.arange(45) * 2 * np.pi / 45,
    "golden": np.arange(150) * np.pi * (np.sqrt(5) - 1) / 2,
    "random": np.random.default_rng(0).uniform(-1, 1, 90),
    "repeated": np.repeat(np.arange(60) * np.pi / 60, 2),
}


def chords(discs, angles):
    """Averaged over each detector cell."""
    t = (np.arange(8 * SIDE) + 0.5) / 8 - SIDE / 2
    cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
    fine = sum(2 * mu * np.sqrt((r**2 - (t - x * cos - y * sin) ** 2).clip(0)) for x, y, r, mu in discs)
    return fine.reshape(len(angles), SIDE, 8).mean(-1)


def picture_of(discs):
    t = (np.arange(8 * SIDE) + 0.5) / 8 - SIDE / 2
    fine = sum(mu * (np.hypot(t - x, -t[:, None] - y) < r) for x, y, r, mu in discs)
    return fine.reshape(SIDE, 8, SIDE, 8).mean((1, 3))


def white(shape, level, seed=0):
    return level * np.random.default_rng(seed).standard_normal(shape)


def decibels(x, truth):
    return 10 * np.log10(np.ptp(truth) ** 2 / np.mean((np.squeeze(x.numpy()) - truth) ** 2))


@pytest.mark.parametrize("angles", ANGLES.values(), ids=ANGLES)
def test_no_object_or_flicker_passes_for_correlated_noise(angles):
    for discs in [*OBJECTS.values(), [(38, 9, 2, 0.3), (-60, 0, 30, 0.02)]]:
        y = chords(discs, angles) + white((len(angles), SIDE), 0.01) + white((len(angles), 1), 0.02, seed=1)
        assert measure_noise(torch.from_numpy(y), None, torch.from_numpy(angles)).coarse == 0


@pytest.mark.parametrize("name", ["half turn", "random"])
@pytest.mark.parametrize("blur", [0.7, 1.2])
def test_blurred_noise_has_the_level_that_it_had_before(name, blur):
    angles = ANGLES[name]
    noise = scipy.ndimage.gaussian_filter1d(white((len(angles), SIDE), 0.03), blur)
    found = measure_noise(torch.from_numpy(chords(BODY, angles) + noise), None, torch.from_numpy(angles))
    assert found.sigma == pytest.approx(0.03, rel=0.25)
    assert found.correlation == pytest.approx(np.corrcoef(noise[:, 1:].ravel(), noise[:, :-1].ravel())[0, 1], abs=0.05)


def test_the_gain_and_floor_of_a_camera_are_found():
    light = np.tile(np.linspace(5, 400, 256), (256, 1))
    y = 3.0 * np.random.default_rng(0).poisson(light) + white(light.shape, 12)
    found = measure_noise(torch.from_numpy(y))
    assert found.is_clear
    assert (found.gain, found.floor) == (pytest.approx(3, rel=0.15), pytest.approx(144, abs=70))


def reconstructed(y, angles):
    corrections = dict.fromkeys(("dead_pixels", "zingers", "rings", "air", "wide_object"), False)
    scan = prepare_scan(scan_of(y, np.rad2deg(angles)), data="integrals", center=(SIDE - 1) / 2, **corrections)
    result = ppm.reconstruct(scan.A, scan.y, least_noise=scan.least_noise)
    return scan.visible(result.value), scan.visible(scan.A.initial_guess(scan.y)), result


@pytest.mark.parametrize("name", OBJECTS)
def test_sharp_objects_come_out_no_worse_than_by_filtered_backprojection(name):
    angles, truth = ANGLES["half turn"], picture_of(OBJECTS[name])
    x, guess, _ = reconstructed(chords(OBJECTS[name], angles) + white((len(angles), SIDE), 0.008), angles)
    assert decibels(x, truth) > decibels(guess, truth) - 0.5


def test_a_scintillator_costs_less_than_a_decibel():
    angles, truth = np.arange(200) * np.pi / 200, picture_of(BODY)
    y = chords(BODY, angles) + white((len(angles), SIDE), 0.08)
    x, _, result = reconstructed(scipy.ndimage.gaussian_filter1d(y, 1.0), angles)
    assert decibels(x, truth) > decibels(reconstructed(y, angles)[0], truth) - 1
    assert "neighbouring columns correlate" in result.assumed["noise"]
    assert result.explained


@pytest.mark.parametrize("name", ["camera", "astronaut", "moon", "cell", "text", "coins"])
def test_an_ordinary_picture_has_no_sky(name):
    scene = getattr(skimage.data, name)().astype(float)[:400, :400]
    scene = scene.mean(-1) if scene.ndim == 3 else scene
    y = scipy.ndimage.gaussian_filter(scene, 1.5) + white(scene.shape, 2)
    assert sky_level(torch.from_numpy(y)) is None


@pytest.mark.parametrize("std", [1.0, 1.5, 2.5])
def test_no_texture_passes_for_correlated_noise(std):
    A = Blur(gaussian_kernel(2 * int(3 * std) + 1, std), (1, SIDE, SIDE), "valid")
    for scene in (skimage.data.grass()[:SIDE, :SIDE] / 255, np.random.default_rng(1).random((SIDE, SIDE))):
        y = A(torch.from_numpy(scene)[None, None]) + torch.from_numpy(white(A.output_shape, 0.002))
        assert "broad" not in Reconstructor(A, y).assumed["noise"]


def test_a_pictures_correlated_noise_is_not_sharpened_into_the_scene():
    A, truth = (
        Blur(gaussian_kernel(13, 2.0), (1, SIDE, SIDE), "circular"),
        skimage.data.camera()[100:196, 200:296] / 255,
    )
    y = scipy.ndimage.gaussian_filter(truth, 2.0, mode="wrap", radius=6)
    y = torch.from_numpy(y + scipy.ndimage.gaussian_filter(white(y.shape, 0.04), 0.7)).float()
    as_white = ppm.reconstruct(A, y, sigma=measure_noise(y).level).value
    assert decibels(ppm.reconstruct(A, y).value, truth) > max(decibels(as_white, truth) + 3, decibels(y, truth) + 1)
