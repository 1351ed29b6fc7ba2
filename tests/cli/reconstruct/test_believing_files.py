"""A file's geometry, pixel size and range reach the result."""

import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image
from scipy.signal import convolve2d

from ppm.operators import astra_available, gaussian_kernel
from tests.scans import nrmse, phantom, project

QUICK = ("prior=tv", "overwrite=true")


def pixel_of(path):
    """In metres."""
    with tifffile.TiffFile(path) as tiff:
        (across,) = {page.get_resolution("CENTIMETER")[0] for page in tiff.pages}
    return 1e-2 / across


@pytest.mark.skipif(not astra_available(), reason="CT needs ASTRA")
def test_a_fan_that_its_file_describes_needs_no_key(command):
    """Exact chords through a disc of radius 3 mm, whose centre is 1.5 mm from the axis."""
    degrees, source, whole, pitch = np.arange(72) * 5.0, 20.0, 50.0, 0.75
    t, u = np.deg2rad(degrees)[:, None], (np.arange(40) - 19.5) * pitch
    along, depth = 1.5 * np.cos(t), source - 1.5 * np.sin(t)
    distance = (along * whole - u * depth) / np.hypot(whole, u)
    parameters = {"distanceSourceOrigin": source, "distanceSourceDetector": whole, "distanceUnit": "mm"}
    parameters |= {"pixelSize": pitch / 4, "pixelSizePost": pitch, "angles": degrees}
    sinogram = 0.1 * 2 * np.sqrt((9 - distance**2).clip(0))
    scipy.io.savemat("scan.mat", {"CtDataFull": {"sinogram": sinogram, "parameters": parameters}})

    said = command("input=scan.mat", "output=x.tif", *QUICK)
    assert "the file's fan: source_distance 66.667" in said
    assert pixel_of("x.tif") == pytest.approx(0.3e-3)
    x = tifffile.imread("x.tif")
    assert np.median(x[x > x.max() / 2]) == pytest.approx(0.1 * 0.3, rel=0.05)
    assert (x > 0.015).sum() == pytest.approx(np.pi * 10**2, rel=0.05)
    command("input=scan.mat", "output=fan.tif", "operator=fan", *QUICK)
    np.testing.assert_array_equal(tifffile.imread("fan.tif"), x)


def test_a_blank_scan_corrects_each_reading(command):
    truth, blank = phantom(33), np.random.default_rng(0).uniform(5_000, 10_000, (33, 48))
    scipy.io.savemat("scan.mat", {"test": blank * np.exp(-project(truth, np.arange(48) * 3.75).T)})
    scipy.io.savemat("blank.mat", {"test": blank})
    command("input=scan.mat", "flat=blank.mat", "transpose=true", "output=x.tif", *QUICK)
    assert nrmse(tifffile.imread("x.tif"), truth) < 0.15


@pytest.mark.parametrize("block_rows", [1, 2])
def test_a_scans_pixel_size_is_printed_and_written(command, block_rows):
    sinograms = np.stack([project(phantom(33), np.arange(45) * 4.0)] * 2).astype(np.float32)
    tifffile.imwrite("scan.tif", sinograms, imagej=True, resolution=(1 / 6.5, 1 / 6.5), metadata={"unit": "micron"})
    said = command("input=scan.tif", "operator=xct", "output=x.tif", f"block_rows={block_rows}", "iterations=1", *QUICK)
    assert "6.5 µm" in said
    assert pixel_of("x.tif") == pytest.approx(6.5e-6)


def test_enlarging_makes_the_pixels_smaller_and_keeps_the_number_type(command):
    ramp = np.tile(np.arange(100, 132, dtype=np.uint8), (32, 1))
    tifffile.imwrite("a.tif", ramp, resolution=(500, 500), resolutionunit="CENTIMETER")
    command("input=a.tif", "operator=sr", "operator.factor=2", "output=x.tif", *QUICK)
    assert pixel_of("x.tif") == pytest.approx(10e-6)
    assert tifffile.imread("x.tif").dtype == np.uint8


def test_a_result_is_clipped_only_by_its_format_and_then_says_so(command):
    scene = np.full((38, 38), 20.0)
    scene[15:19, 15:19] = 400
    y = convolve2d(scene, gaussian_kernel(7, 2.0), "valid").round()
    assert y.max() < 255
    Image.fromarray(y.astype(np.uint8)).save("a.png")
    keys = ("input=a.png", "operator=deblur", "operator.kernel.size=7", "operator.kernel.std=2", *QUICK)
    assert "they are kept" in command(*keys, "output=x.tif")
    x = tifffile.imread("x.tif")
    assert x.max() > 300
    assert x.sum() == pytest.approx(y.sum(), rel=0.02)
    share = 100 * np.mean(np.abs(x - 127.5) > 128)
    assert f"{share:.3g} % of the values lie outside" in command(*keys, "output=x.png")
    np.testing.assert_allclose(Image.open("x.png"), x.clip(0, 255), atol=0.51)
