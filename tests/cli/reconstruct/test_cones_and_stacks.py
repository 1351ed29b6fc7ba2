from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.ndimage
import tifffile

from ppm.io import open_scan
from ppm.io.scans.unfinished import UnfinishedVolume
from ppm.operators import ConeBeam
from tests.blobs import blob_integrals, blob_volume

DISTANCES = ["operator=cone", "operator.source_distance=50", "operator.detector_distance=50"]
SCAN = ["input=scan.h5", *DISTANCES, "operator.detector_spacing=2"]
ATTENUATION, WHITE = 0.15, 60000
NIKON = """[XTekCT]
Name=part
InputSeparator=_
SrcToObject=5
SrcToDetector=10
DetectorPixelsX=32
DetectorPixelsY=24
DetectorPixelSizeX=0.2
DetectorPixelSizeY=0.2
WhiteLevel=60000.0
Projections=40
InitialAngle=0
AngularStep=9
Units=mm
[Xrays]
XraykV=160
"""


def measured(sign=1):
    """Counts from exact line integrals, with the axis off the middle, and the volume."""
    distances = {"source_distance": 50, "detector_distance": 50, "detector_spacing": 2}
    A = ConeBeam((1, 24, 32, 32), sign * np.radians(9 * np.arange(40)), (24, 32), 16.3, False, **distances)
    counts = np.random.default_rng(0).poisson(WHITE * np.exp(-ATTENUATION * blob_integrals(A)[0, 0].numpy()))
    return counts.astype(np.uint16), ATTENUATION * blob_volume(A)[0, 0].numpy()


def save_scan(sign=1):
    counts, truth = measured(sign)
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts, 9.0 * np.arange(40)
        file["exchange/data_white"] = np.full((1, 24, 32), WHITE, np.uint16)
    return truth


def save_nikon(sign, text=NIKON, encoding="ascii"):
    counts, truth = measured(sign)
    for number, view in enumerate([*counts, counts[0]], start=1):
        tifffile.imwrite(f"part_{number:04}.tif", view)
    Path("part.xtekct").write_text(text, encoding, newline="\r\n")
    return truth


def error(name, truth):
    return np.linalg.norm(tifffile.imread(name) - truth) / np.linalg.norm(truth)


def test_slabs_that_are_interrupted_go_on_to_the_volume_that_is_solved_whole(command, monkeypatch):
    truth, save = save_scan(), UnfinishedVolume.save
    assert "column 16.3" in command(*SCAN, "output=whole.tif", "report=true")
    assert error("whole.tif", truth) < 0.06

    def interrupted(self, number, *rest):
        if number == 1:
            monkeypatch.setattr(UnfinishedVolume, "save", save)
            raise KeyboardInterrupt
        save(self, number, *rest)

    monkeypatch.setattr(UnfinishedVolume, "save", interrupted)
    command(*SCAN, "output=slabs.tif", "block_rows=8", status=130)
    assert "going on after 1" in command(*SCAN, "output=slabs.tif", "block_rows=8")
    assert error("slabs.tif", tifffile.imread("whole.tif")) < 0.02


def test_millimetres_with_binning_and_a_choice_of_slices(command):
    truth = save_scan().reshape(12, 2, 16, 2, 16, 2).mean((1, 3, 5))
    lengths = ["operator.source_distance=5", "operator.detector_distance=5", "operator.pixel_size=0.2"]
    said = command("input=scan.h5", "operator=cone", *lengths, "bin=2", "rows=3:9", "output=quick.tif")
    assert "per voxel of 200 µm" in said
    assert error("quick.tif", 2 * truth[3:9]) < 0.15


@pytest.mark.parametrize("sign", [1, -1])
def test_a_nikon_scan_needs_no_keys_whichever_way_it_turns(command, sign):
    truth = save_nikon(sign)
    assert ("negated" in command("input=part.xtekct", "output=part-volume.tif")) == (sign == 1)
    assert error("part-volume.tif", truth) < 0.06


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_nikon_settings_are_read_as_windows_saves_them(command, encoding):
    save_nikon(1, NIKON.replace("0.2", "0,2") + "Operator=Jörg\n", encoding)
    scan = open_scan("part.xtekct")
    assert (scan.shape, scan.origin.pixel_size) == ((24, 40, 32), pytest.approx(1e-4))
    Path("part_0007.tif").unlink()
    with pytest.raises(ValueError, match="number 7 is not in"):
        open_scan(".")


@pytest.mark.parametrize(
    ("sign", "keys", "message"),
    [
        (-1, SCAN, "direction=reversed"),
        (1, [*SCAN, "operator.source_distance=12", "operator.detector_distance=12"], "source inside the object"),
        (1, [*SCAN, "operator.center_row=900"], "operator.center_row"),
        (1, [*SCAN, "operator.pixel_size=0.2"], "takes the place of operator.detector_spacing"),
        (1, ["input=scan.h5", "operator=cone"], "needs operator.source_distance"),
        (1, ["input=scan.h5", "bin=2"], "bin is for operator=cone"),
    ],
)
def test_a_cone_that_cannot_be_is_refused_with_its_key(command, sign, keys, message):
    save_scan(sign)
    assert message in command(*keys, status=1)


@pytest.mark.parametrize("boundary", ["circular", "valid"])
def test_a_stack_is_deconvolved_in_three_dimensions(command, boundary):
    z, y, x = np.ogrid[-8:8, -12:12, -12:12]
    truth = 2000.0 * (abs(np.sqrt(z**2 + y**2 + x**2) - 4) < 0.7)
    kernel = np.exp(-((z[3:14] / 2.5) ** 2) - ((y[:, 10:15] - 0.3) / 1.5) ** 2 - (x[..., 9:16] / 1.2) ** 2)
    blurred = scipy.ndimage.convolve(truth, kernel / kernel.sum(), mode="wrap")
    tifffile.imwrite("stack.tif", (100 + np.random.default_rng(0).poisson(blurred)).astype(np.float32))
    tifffile.imwrite("psf.tif", kernel.astype(np.float32))
    keys = ["operator=deblur", "operator.kernel=psf.tif", f"operator.boundary={boundary}", "dark=100"]
    assert "a blur in 3-D" in command("input=stack.tif", *keys, "output=sharp.tif")
    assert tifffile.imread("sharp.tif").min() >= 0
    assert error("sharp.tif", truth) < 0.7 * np.linalg.norm(blurred - truth) / np.linalg.norm(truth)
    tifffile.imwrite("plane.tif", blurred[8].astype(np.float32))
    assert "operator.kernel_index" in command("input=plane.tif", *keys, status=1)
