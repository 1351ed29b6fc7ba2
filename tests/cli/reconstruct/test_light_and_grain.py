"""Pictures as a camera or a microscope gives them: clipped lamps, and photon noise."""

import numpy as np
import pytest
import skimage.data
import tifffile
from PIL import Image
from scipy.signal import convolve2d

from ppm.operators import gaussian_kernel

SHAKE = np.eye(9) + 0.5 * np.eye(9, k=1)
SHAKE /= SHAKE.sum()
SCENE = skimage.data.camera()[90:170, 200:280] / 255


def psnr(x, truth):
    return -10 * np.log10(np.mean((x - truth) ** 2))


def shoot(scene, in_linear_light):
    if in_linear_light:
        light = np.where(scene <= 0.04045, scene / 12.92, ((scene + 0.055) / 1.055) ** 2.4)
        light = convolve2d(light, SHAKE, "valid")
        y = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    else:
        y = convolve2d(scene.clip(0, 1), SHAKE, "valid")
    y += 0.005 * np.random.default_rng(0).standard_normal(y.shape)
    Image.fromarray((255 * y).round().clip(0, 255).astype(np.uint8)).save("photo.png")
    np.savetxt("kernel.txt", SHAKE)
    return scene.clip(0, 1)[4:-4, 4:-4]


def deblurred(command, *keys):
    said = command("input=photo.png", "operator.kernel=kernel.txt", "output=out.png", "overwrite=true", *keys)
    return np.array(Image.open("out.png")) / 255, said


def test_clipped_lamps_get_the_camera_unasked(command):
    scene, (rows, columns) = 0.7 * SCENE, np.mgrid[:80, :80]
    scene[(np.hypot(rows - 25, columns - 30) < 3) | (np.hypot(rows - 55, columns - 50) < 4)] = 2.5
    truth = shoot(scene, in_linear_light=True)
    x, said = deblurred(command, "operator=deblur")
    assert "linear light" in said
    assert psnr(x, truth) > psnr(deblurred(command, "operator=deblur", "operator.light=encoded")[0], truth) + 4
    np.testing.assert_array_equal(deblurred(command, "operator=camera")[0], x)


@pytest.mark.parametrize("exposure", [0.9, 1.6])
def test_a_blur_of_encoded_values_stays_one_even_with_white_parts(command, exposure):
    shoot(exposure * SCENE, in_linear_light=False)
    x, said = deblurred(command, "operator=deblur")
    assert "in its encoded values" in said
    np.testing.assert_array_equal(deblurred(command, "operator=deblur", "operator.light=encoded")[0], x)


def test_photon_noise_is_recognised_and_white_noise_is_not(command):
    scene = skimage.data.cell()[330:474, 380:524].astype(float)
    scene, random = 30 * scene / scene.max(), np.random.default_rng(0)
    blurred, truth = convolve2d(scene, gaussian_kernel(7, 1.0), "valid"), scene[3:-3, 3:-3]

    def result(y, *keys):
        tifffile.imwrite("y.tif", y.astype(np.float32))
        said = command("input=y.tif", "operator=deblur", "output=x.tif", "overwrite=true", *keys)
        return tifffile.imread("x.tif"), said

    counts = random.poisson(blurred)
    x, said = result(counts)
    assert "photon noise" in said
    assert psnr(x, truth) > psnr(result(counts, "noise=white")[0], truth) + 0.5
    assert result(counts, "noise=poisson", "nonnegative=true")[0].min() >= 0

    white = blurred + 2 * random.standard_normal(blurred.shape)
    assert "photon noise" not in result(white, "iterations=1")[1]
    assert "does not grow with the light" in result(white, "noise=poisson", "iterations=1")[1]
    assert "auto, white or poisson" in command("input=y.tif", "operator=deblur", "noise=pink", status=1)


def test_stars_keep_their_light_and_get_no_rings(command):
    stars, scene = {(14, 17): 90_000, (40, 44): 160_000, (45, 15): 30_000}, np.full((68, 68), 300.0)
    for (row, column), light in stars.items():
        scene[row + 4, column + 4] += light
    y = np.random.default_rng(0).poisson(convolve2d(scene, gaussian_kernel(9, 1.3), "valid"))
    tifffile.imwrite("y.tif", y.astype(np.uint16))
    said = command(
        "input=y.tif", "operator=deblur", "operator.kernel.size=9", "operator.kernel.std=1.3", "output=x.tif"
    )
    assert "sky=false" in said
    x = tifffile.imread("x.tif") - 300.0
    assert x.min() > -2 * np.sqrt(300)
    for (row, column), light in stars.items():
        # A faint star stays a little wider than a point, and gains light by that.
        found = x[row - 3 : row + 4, column - 3 : column + 4].sum()
        assert found == pytest.approx(light, rel=0.05 if light > 50_000 else 0.1)
