import hashlib
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from safetensors.numpy import load_file

from ppm.io.scans.unfinished import UnfinishedVolume
from tests.scans import noisy, nrmse, phantom, project, save_volume

QUICK = ["cache=null", "iterations=3"]
VOLUME = ["input=scan.h5", "block_rows=2", *QUICK]


@pytest.fixture
def whole(command):
    """The slices of an undisturbed run over scan.h5."""
    truth = save_volume("scan.h5", rows=7)
    assert "4 of up to 2 rows" in command(*VOLUME, "output=whole.tif")
    slices = tifffile.imread("whole.tif")
    assert max(map(nrmse, slices, truth)) < 0.15
    return slices


def names():
    return sorted(path.name for path in Path().iterdir())


def interrupt_at(monkeypatch, block):
    save = UnfinishedVolume.save

    def interrupted(self, number, *rest):
        if number == block:
            monkeypatch.setattr(UnfinishedVolume, "save", save)
            raise KeyboardInterrupt
        save(self, number, *rest)

    monkeypatch.setattr(UnfinishedVolume, "save", interrupted)


def test_the_size_of_the_blocks_changes_only_the_rounding(command, whole):
    command("input=scan.h5", "output=one.npy", "block_rows=7", *QUICK)
    np.testing.assert_allclose(np.load("one.npy"), whole, atol=1e-3 * whole.max())
    assert names() == ["one.npy", "scan.h5", "whole.tif"]


def test_a_killed_command_goes_on_and_gives_the_same_pixels(command):
    save_volume("scan.h5", rows=12)
    keys = ["input=scan.h5", "block_rows=1", *QUICK]
    with subprocess.Popen([sys.executable, "-m", "ppm", "reconstruct", *keys, "output=out.npy"]) as process:
        while not list(Path().glob("out.npy.unfinished-*/block-00001.safetensors")) and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert not Path("out.npy").exists()
    assert "going on after" in command(*keys, "output=out.npy")
    command(*keys, "output=whole.npy")
    np.testing.assert_array_equal(np.load("out.npy"), np.load("whole.npy"))
    assert names() == ["out.npy", "scan.h5", "whole.npy"]


def test_a_damaged_block_is_solved_again(command, whole, monkeypatch):
    interrupt_at(monkeypatch, 3)
    command(*VOLUME, "output=out.tif", status=130)
    (block,) = Path().glob("out.tif.unfinished-*/block-00001.safetensors")
    block.write_bytes(block.read_bytes()[:-10])
    said = command(*VOLUME, "output=out.tif")
    assert "going on after 2" in said
    assert "began this volume" not in said
    np.testing.assert_array_equal(tifffile.imread("out.tif"), whole)


def test_a_volume_that_the_last_release_began_is_finished(command):
    stored = Path(__file__).parents[2] / "stored" / "unfinished_1"
    scan = Path(shutil.copy(stored / "scan.h5", ".")).resolve()
    # That release's name for the folder, from the keys as it saw them.
    state = [(str(scan), scan.stat().st_size, scan.stat().st_mtime_ns)]
    key = json.dumps(["0.1.0", 1, json.loads((stored / "keys.json").read_text()), state], sort_keys=True)
    shutil.copytree(stored / "blocks", f"out.npy.unfinished-{hashlib.sha256(key.encode()).hexdigest()[:12]}")
    said = command(*VOLUME, "output=out.npy")
    assert "going on after 1" in said
    assert "0.1.0 began this volume" in said
    slices, kept = np.load("out.npy"), load_file(stored / "blocks" / "block-00000.safetensors")["slices"]
    np.testing.assert_array_equal(slices[:2], kept)
    assert nrmse(slices[2], np.load(stored / "rest.npy")[0]) < 0.1


@pytest.mark.parametrize("change", ["a key", "the input"])
def test_the_blocks_of_another_run_are_not_taken(command, whole, monkeypatch, change):
    interrupt_at(monkeypatch, 2)
    command(*VOLUME, "output=out.tif", *["strength=3"] * (change == "a key"), status=130)
    if change == "the input":
        save_volume("scan.h5", rows=7)
    assert "going on" not in command(*VOLUME, "output=out.tif")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), whole)
    assert names() == ["out.tif", "scan.h5", "whole.tif"]


def test_jobs_give_the_same_pixels(command, whole):
    assert "Submitted 2 job" in command(*VOLUME, "output=out.tif", "hydra/launcher=submitit_local", "jobs=2")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), whole)


def test_a_folder_of_projections_gives_the_same_volume(command, whole):
    Path("scan").mkdir()
    with h5py.File("scan.h5") as file:
        for view, frame in enumerate(file["exchange/data"]):
            tifffile.imwrite(f"scan/{view}.tif", frame)
        tifffile.imwrite("scan/flat.tif", file["exchange/data_white"][0].astype(np.uint16))
    command("input=scan", "operator=xct", "block_rows=2", *QUICK)
    np.testing.assert_allclose(tifffile.imread("scan-reconstructed.tif"), whole, atol=1e-3 * whole.max())
    assert "never overwritten" in command("input=scan", "operator=xct", "output=scan/3.tif", "overwrite=true", status=1)


def test_a_folder_of_sinograms_gives_a_slice_for_each(command):
    Path("in").mkdir()
    truth = [phantom(33, seed) * (1 + seed / 4) for seed in range(8)]
    for number, image in enumerate(truth):
        np.save(f"in/{number}.npy", noisy(project(image, np.arange(45) * 4.0)))
    command("input=in", "output=out", "operator=xct", *QUICK)
    assert max(nrmse(np.load(f"out/{number}.npy"), image) for number, image in enumerate(truth)) < 0.15


def test_a_poor_fit_is_said_once_and_recorded(command):
    save_volume("scan.h5", rows=3, side=49)
    said = command(*VOLUME, "operator.center=29", "output=poor.tif")
    assert said.count("does not explain the data in 3 of 3") == 1
    assert "Warning" not in command(*VOLUME, "output=good.tif")
    with tifffile.TiffFile("poor.tif") as poor, tifffile.TiffFile("good.tif") as good:
        assert "does not explain the data" in poor.pages[0].description
        assert "does not explain" not in good.pages[0].description


def test_slices_that_would_not_fit_on_the_disk_are_refused_at_once(tmp_path):
    with pytest.raises(ValueError, match="GB free"):
        UnfinishedVolume.of(tmp_path / "out.tif", {}, []).begin({}, size=10**18)
    assert not list(tmp_path.iterdir())


def test_a_folder_that_holds_one_scan_may_be_written_to_a_file(command):
    Path("beamtime").mkdir()
    save_volume("beamtime/scan.h5", rows=2)
    command("input=beamtime", "operator=xct", "output=slices.tif", "iterations=1")
    assert tifffile.imread("slices.tif").shape == (2, 33, 33)
