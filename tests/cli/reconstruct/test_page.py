"""The page of report=true."""

import base64
import io
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import tifffile
from PIL import Image

from tests.scans import counts_of, phantom, project, save_exchange, save_volume

QUICK = ("prior=tv", "iterations=3", "report=true")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text, self.pictures, self.addresses = set(), "", {}, []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.addresses += [attributes[key] for key in ("src", "href") if key in attributes]
        if tag == "img":
            png = base64.b64decode(attributes["src"].partition(",")[2])
            self.pictures[attributes["alt"]] = np.array(Image.open(io.BytesIO(png)), dtype=float)

    def handle_data(self, data):
        self.text += data


def page_of(output):
    return Page(Path(f"{output}.html").read_text(encoding="utf-8"))


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def test_a_scan_shows_its_result_axis_residual_and_every_assumption(command):
    degrees = np.arange(60) * 3.0
    save_exchange("scan.h5", counts_of(project(phantom(), degrees)), degrees)
    said = command("input=scan.h5", "output=x.tif", *QUICK)
    page = page_of("x.tif")
    assert correlation(page.pictures["Result: Result"], tifffile.imread("x.tif")) > 0.999
    assert page.pictures["Residual: Residual over the noise"].shape == (60, 49, 3)
    trials = {name: correlation(x, phantom()) for name, x in page.pictures.items() if ": Axis" in name}
    assert len(trials) == 3
    assert max(trials, key=trials.get).endswith("as used")
    sentences = [line[13:] for line in said.splitlines() if line.startswith("  ") and "progress" not in line]
    assert len(sentences) > 8
    assert all(sentence in page.text for sentence in [*sentences, "operator.angles", "strength"])
    assert all(address.startswith("data:image/png") for address in page.addresses)


def test_a_volume_in_blocks_shows_its_middle_slice_and_keeps_its_pixels(command):
    save_volume("scan.h5", rows=3)
    command("input=scan.h5", "output=x.tif", "block_rows=1", *QUICK)
    command("input=scan.h5", "output=plain.tif", "block_rows=1", *QUICK[:2])
    np.testing.assert_array_equal(tifffile.imread("x.tif"), tifffile.imread("plain.tif"))
    assert correlation(page_of("x.tif").pictures["Result: Result"], tifffile.imread("x.tif", key=1)) > 0.999
    assert not Path("plain.tif.html").exists()


def test_each_picture_of_a_folder_has_its_own_page_which_is_not_overwritten(command):
    Path("in").mkdir()
    Image.fromarray(skimage.data.astronaut()[:40, :48]).save("in/a.png")
    Image.fromarray(skimage.data.camera()[:40, :40]).save("in/b.jpg", "PNG")
    command("input=in", "operator=sr", "operator.factor=2", "output=out", *QUICK)
    a, b = page_of("out/a.png"), page_of("out/b.jpg")
    assert a.pictures["Result: Result"].shape == (80, 96, 3)
    assert "named as JPEG" in b.text
    assert "named as JPEG" not in a.text
    assert "48 × 40" not in b.text
    Path("out/a.png").unlink()
    assert "a.png.html exists" in command("input=in/a.png", "operator=deblur", "output=out", *QUICK, status=1)


def test_names_stay_text_in_a_browser(command, tmp_path):
    name = "<b>R&D {{ 7*7 }} <img src=x>.png"
    Path("in").mkdir()
    Image.fromarray(skimage.data.camera()[:32, :32]).save(Path("in", name))
    command("input=in", "operator=deblur", "output=out", *QUICK)
    pages = [page_of(f"out/{name}")]
    if browser := shutil.which("chromium"):
        flags = ["--headless", "--no-sandbox", "--disable-background-networking", f"--user-data-dir={tmp_path}/profile"]
        address = Path("out", f"{name}.html").absolute().as_uri()
        pages.append(Page(subprocess.check_output([browser, *flags, "--dump-dom", address], text=True, timeout=120)))
    for page in pages:
        assert name in page.text
        assert page.tags.isdisjoint({"b", "script"})
        assert len(page.pictures) == len(page.addresses) == 5


@pytest.mark.parametrize("value", ["page.html", "1"])
def test_report_is_true_or_false(command, value):
    assert "report must be true or false" in command("input=a.png", "operator=deblur", f"report={value}", status=1)


def test_a_correction_is_shown_with_what_it_changed(command):
    degrees = np.arange(60) * 3.0
    counts = counts_of(project(phantom(), degrees))
    counts[20, 24] *= 2
    save_exchange("scan.h5", counts, degrees)
    command("input=scan.h5", "output=x.tif", *QUICK)
    difference = page_of("x.tif").pictures["Correction of the sinogram: zingers: After − before"]
    assert np.argwhere(difference.min(-1) < 200).tolist() == [[20, 24]]
