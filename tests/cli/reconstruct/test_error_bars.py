"""samples=, for pictures and scans."""

from pathlib import Path

import numpy as np
import pytest
import skimage.data
import tifffile
from PIL import Image

from tests.cli.reconstruct.test_page import correlation, page_of
from tests.cli.reconstruct.test_volumes import interrupt_at
from tests.scans import nrmse, save_volume

QUICK = ("prior=tv", "iterations=2", "samples=2", "cache=null")
PATCH = skimage.data.camera()[100:124, 200:224]


def test_a_picture_gets_its_mean_and_its_standard_deviation_on_the_scale_of_its_file(command):
    Image.fromarray(PATCH).save("a.png")
    tifffile.imwrite("b.tif", PATCH.astype(np.float32) / 255)
    same = ("operator=sr", "operator.factor=2", "sigma=0.01", *QUICK)
    said = command("input=a.png", "output=x.png", "report=true", *same)
    command("input=b.tif", "output=y.npy", *same)
    std = tifffile.imread("x-std.tif")
    assert std.dtype == np.float32
    assert std.shape == np.array(Image.open("x.png")).shape
    assert std.mean() == pytest.approx(255 * np.load("y-std.npy").mean(), rel=0.05)
    assert "x-std.tif" in said
    assert "wrong operator" in said
    pictures = page_of("x.png").pictures
    assert correlation(*(next(v for k, v in pictures.items() if "Standard deviation" in k), std)) > 0.99


def test_an_interrupted_volume_goes_on_to_the_same_mean_and_spread(command, monkeypatch):
    truth = save_volume("scan.h5", rows=2, side=24)
    volume = ("input=scan.h5", "block_rows=1", "model=spectral", "steps=4", *QUICK)
    command(*volume, "output=whole.tif")
    interrupt_at(monkeypatch, 1)
    command(*volume, "output=x.tif", status=130)
    assert "going on after 1" in command(*volume, "output=x.tif")
    command(*volume, "output=plain.tif", "samples=null")
    sampled, plain = (max(map(nrmse, tifffile.imread(name), truth)) for name in ("x.tif", "plain.tif"))
    assert sampled < 1.1 * plain
    std = tifffile.imread("x-std.tif")
    assert std.shape == truth.shape
    assert 0 < std.mean() < 0.1 * truth.max()
    np.testing.assert_array_equal(std, tifffile.imread("whole-std.tif"))


def test_nothing_is_overwritten_by_a_standard_deviation(command):
    Path("in").mkdir()
    for name in ("in/a.png", "in/a.bmp", "x-std.tif"):
        Image.fromarray(PATCH).save(name)
    assert "x-std.tif exists" in command("input=in/a.png", "output=x.png", "operator=deblur", *QUICK, status=1)
    assert "Rename it" in command("input=in", "operator=deblur", "overwrite=true", *QUICK, status=1)
    assert "at least 2" in command("input=in/a.png", "operator=deblur", "samples=1", status=1)
