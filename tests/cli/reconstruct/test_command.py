import os
import re
import subprocess
import sys
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import pytest
import skimage.data
import skimage.transform
import tifffile
import torch
from PIL import Image
from scipy.signal import convolve2d

import ppm
from ppm.io.angles import GivenAngles
from ppm.operators import Blur, FanBeam, ParallelBeam, astra_available, gaussian_kernel
from ppm.pipeline import maps

needs_astra = pytest.mark.skipif(not astra_available(), reason="CT needs ASTRA")

# Lopsided and of even width, so that a flipped or shifted kernel shows.
KERNEL = (
    np.array([[3, 2, 0, 0, 0, 0], [0, 1, 1, 0, 0, 0], [0, 0, 1, 1, 0, 0], [0, 0, 0, 1, 0, 0], [0, 0, 0, 1, 2, 3]]) / 16
)
SCENE = skimage.data.camera()[110:174, 220:290] / 255
TRUTH = SCENE[2:-2, 2:-3]
BLURRED = convolve2d(SCENE, KERNEL, "valid") + 0.01 * np.random.default_rng(0).standard_normal(TRUTH.shape)
DEBLUR = ["operator=deblur", "operator.kernel=kernel.txt"]
PHANTOM = 0.05 * np.pad(skimage.transform.resize(skimage.data.shepp_logan_phantom(), (37, 37)), 2)


@pytest.fixture
def reconstruct(command):
    """Runs the command in a folder with photo.png and kernel.txt, and returns what it said."""
    np.savetxt("kernel.txt", KERNEL)
    Image.fromarray((255 * BLURRED).round().clip(0, 255).astype(np.uint8)).save("photo.png")

    def run(*arguments, status=0, quick=("prior=tv", "training_steps=0")):
        return command(*quick, *arguments, status=status)

    return run


def gain(result, before=BLURRED, truth=TRUTH, where=...):
    return 20 * np.log10(np.linalg.norm((before - truth)[where]) / np.linalg.norm((result - truth)[where]))


def error(result, truth=PHANTOM):
    return np.linalg.norm(result - truth) / np.linalg.norm(truth)


def sinogram(degrees, left=4, right=4):
    """By scikit-image, whose axis is at column 20 before the padding."""
    clean = np.pad(skimage.transform.radon(PHANTOM, degrees).T, [(0, 0), (left, right)])
    return (clean + 0.002 * np.random.default_rng(0).standard_normal(clean.shape)).astype(np.float32)


def test_the_defaults_sharpen_a_photograph_up_to_its_borders(reconstruct):
    said = reconstruct("input=photo.png", *DEBLUR, quick=())
    result = Image.open("photo-reconstructed.png")
    rim = np.ones(TRUTH.shape, dtype=bool)
    rim[5:-5, 5:-5] = False
    assert result.mode == "L"
    assert gain(np.asarray(result) / 255) > 6
    assert gain(np.asarray(result) / 255, where=rim) > 4
    assert float(re.search(r"sigma = ([\d.]+), estimated", said)[1]) == pytest.approx(0.01, rel=0.35)
    assert float(re.search(r"the last was ([\d.]+) % \(Res-NRMSE\) from a solution certified", said)[1]) < 10


def test_the_default_prior_is_learned_and_a_key_of_bm3d_chooses_that(reconstruct):
    assert re.search(r"prior +learned", reconstruct("input=photo.png", "output=a.png", *DEBLUR, quick=()))
    said = reconstruct("input=photo.png", "output=b.png", "prior.stride=6", "iterations=1", *DEBLUR, quick=())
    assert re.search(r"prior +bm3d", said)


DENOISERS = """
import torch
from ppm.reconstruction import TotalVariation

def smooth(x, sigma):
    return TotalVariation(0.6 * float(sigma))(x)

class Smoother(torch.nn.Module):
    def __init__(self, share):
        super().__init__()
        self.share = share

    def forward(self, x, sigma):
        return TotalVariation(self.share * float(sigma))(x)
"""


@pytest.mark.parametrize(
    "keys",
    [
        "prior=custom prior.denoiser._target_=own_denoisers.smooth prior.denoiser._partial_=true",
        "prior._target_=own_denoisers.smooth",
        "+prior._target_=own_denoisers.Smoother +prior.share=0.6",
    ],
)
def test_a_denoiser_of_ones_own(reconstruct, monkeypatch, keys):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("own_denoisers.py").write_text(DENOISERS)
    said = reconstruct("input=photo.png", "output=out.png", *DEBLUR, *keys.split(), quick=())
    assert re.search(r"prior +(custom|smooth)", said, re.IGNORECASE)
    assert gain(np.asarray(Image.open("out.png")) / 255) > 5


@pytest.mark.parametrize("stored", [lambda k: k / k.max() + 0.05, np.fft.ifftshift], ids=["background", "corner"])
def test_a_bead_as_a_camera_or_an_fft_leaves_it(reconstruct, stored):
    bead = np.pad(gaussian_kernel(9, 1.3).numpy(), 4)
    blurred = convolve2d(SCENE, bead[4:-4, 4:-4], "valid") + 0.005 * np.random.default_rng(0).standard_normal((56, 62))
    gains = []
    np.save("in.npy", blurred)
    for kernel in (bead, stored(bead)):
        np.save("bead.npy", kernel)
        said = reconstruct(
            "input=in.npy", "output=out.npy", "overwrite=true", "operator=deblur", "operator.kernel=bead.npy"
        )
        gains.append(gain(np.load("out.npy"), blurred, SCENE[4:-4, 4:-4]))
    assert "kernel_as_is=true" in said
    assert gains[1] > gains[0] - 1 > 1


def test_running_out_of_memory_gives_one_message(reconstruct, monkeypatch):
    def too_large(*_):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")

    monkeypatch.setattr(Blur, "to", too_large)
    said = reconstruct("input=photo.png", *DEBLUR, status=1)
    assert "Out of memory" in said
    assert "Error executing job" not in said


def test_the_installed_command_takes_names_as_they_are_typed(reconstruct, tmp_path):
    name = "été [1], a=b (2).PNG"
    Path("photo.png").rename(name)
    Path("kernel.txt").rename("flou, n°=1.txt")
    keys = [f"input={name}", "operator=deblur", "operator.kernel=flou, n°=1.txt", f"output=out dir/{name}"]
    command = [
        Path(sys.executable).with_name("ppm"),
        "reconstruct",
        *keys,
        "prior=tv",
        "training_steps=0",
        "cache=null",
    ]
    subprocess.run(command, check=True, capture_output=True)
    assert gain(np.asarray(Image.open(f"out dir/{name}")) / 255) > 5
    assert {path.name for path in tmp_path.iterdir()} == {name, "flou, n°=1.txt", "out dir"}


def test_the_result_does_not_depend_on_the_units(reconstruct):
    results = []
    for scale, offset in ((1, 0), (1e-9, 0), (4000, -1000)):
        np.save("in.npy", scale * BLURRED + offset)
        reconstruct("input=in.npy", "output=out.npy", "overwrite=true", *DEBLUR)
        results.append((np.load("out.npy") - offset) / scale)
    np.testing.assert_allclose(results[1], results[0], atol=1e-3)
    np.testing.assert_allclose(results[2], results[0], atol=1e-3)


def test_given_levels_are_in_the_datas_units_and_a_tolerance_is_met(reconstruct):
    np.save("in.npy", 1000 * BLURRED)
    given = ["input=in.npy", "sigma=10", "gamma=50", *DEBLUR]
    said = reconstruct(*given, "output=out.npy", "tol=0.01") + reconstruct(*given, "output=rough.npy", "tol=5")
    assert "sigma = 10, as given; gamma = 50" in said
    fine, rough = map(float, re.findall(r"the last was ([\d.e-]+) %", said))
    assert fine <= 2 < rough
    assert gain(np.load("out.npy") / 1000) > 5


def test_16_bit_colour_with_alpha_stays_so(reconstruct):
    stored = (65535 * np.dstack([BLURRED, BLURRED / 2, 1 - BLURRED, TRUTH]).clip(0, 1)).astype(np.uint16)
    Path("deep.png").write_bytes(imagecodecs.png_encode(stored))
    reconstruct("input=deep.png", "output=out.png", *DEBLUR)
    result = imagecodecs.png_decode(Path("out.png").read_bytes())
    np.testing.assert_array_equal(result[..., 3], stored[..., 3], strict=True)
    assert gain(1 - result[..., 2] / 65535) > 5
    assert len(np.unique(result[..., 0])) > 1000


def test_super_resolution_beats_interpolation(reconstruct):
    small = convolve2d(SCENE, gaussian_kernel(7, 1.0), "valid")[::2, ::2]
    tifffile.imwrite("small.tif", small)
    reconstruct("input=small.tif", "output=large.tif", "operator=sr", "operator.factor=2")
    rows, columns = np.mgrid[: 2 * small.shape[0], : 2 * small.shape[1]] / 2
    cubic = skimage.transform.warp(small, np.array([rows, columns]), order=3, mode="edge")
    assert gain(tifffile.imread("large.tif"), cubic, SCENE[3:-3, 3:-3]) > 2


@pytest.mark.parametrize("prior", ["tv", "bm3d"])
@pytest.mark.parametrize(("shape", "level"), [((1, 1), 200), ((3, 9), 0), ((12, 12, 3), 77)])
def test_flat_and_tiny_pictures_come_back_unchanged(reconstruct, prior, shape, level):
    Image.fromarray(np.full(shape, level, np.uint8)).save("flat.png")
    reconstruct("input=flat.png", "output=out.png", "operator=deblur", f"prior={prior}", "iterations=2")
    np.testing.assert_array_equal(Image.open("out.png"), np.full(shape, level))


def test_nothing_is_overwritten_unasked_and_an_input_never(reconstruct):
    photo = Path("photo.png").read_bytes()
    Path("old.png").write_text("precious")
    os.link("photo.png", "alias.png")
    assert "overwrite=true" in reconstruct("input=photo.png", "output=old.png", *DEBLUR, status=1)
    for output in ("photo.png", "alias.png", "."):
        assert "never overwritten" in reconstruct(
            "input=photo.png", f"output={output}", "overwrite=true", *DEBLUR, status=1
        )
    assert "input folder" in reconstruct("input=.", "output=./", "overwrite=true", *DEBLUR, status=1)
    assert (Path("photo.png").read_bytes(), Path("old.png").read_text()) == (photo, "precious")
    reconstruct("input=photo.png", "output=old.png", "overwrite=true", *DEBLUR)
    assert Image.open("old.png").size == (65, 60)


def test_a_folder_goes_on_past_a_bad_file(reconstruct):
    folder, photo = Path("in"), Path("photo.png").read_bytes()
    folder.mkdir()
    for name, contents in {"a.png": photo[:500], "b.PNG": photo, "._b.PNG": b"x", "Thumbs.db": b"x"}.items():
        (folder / name).write_bytes(contents)
    Image.open("photo.png").save(folder / "c.gif")
    tifffile.imwrite(folder / "c.tif", np.stack([BLURRED, BLURRED[::-1]]))
    Image.fromarray((KERNEL * 16).astype(np.uint8)).save(folder / "psf.png")
    said = reconstruct("input=in", "output=out", "operator=deblur", "operator.kernel=in/psf.png", status=1)
    assert "1 of 4 files were skipped: a.png" in said
    assert sorted(path.name for path in Path("out").iterdir()) == ["b.PNG", "c.gif.tif", "c.tif.tif"]
    assert gain(tifffile.imread("out/c.tif.tif")[0]) > 5


def test_a_map_is_trained_once_and_a_damaged_one_is_made_again(reconstruct, monkeypatch):
    arguments = ["input=photo.png", "output=out.npy", "overwrite=true", "training_steps=3", *DEBLUR]
    assert "trained on noise for 3 steps" in reconstruct(*arguments)
    first = np.load("out.npy")
    assert "from the cache" in reconstruct(*arguments)
    np.testing.assert_array_equal(np.load("out.npy"), first)

    (entry,) = Path("cache/deep-ppm").iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    assert "trained on noise" in reconstruct(*arguments)

    entry.with_name("model.safetensors").write_text("not the cache's own")
    monkeypatch.setattr(maps, "CACHE_BYTES", 1.5 * entry.stat().st_size)
    assert "from the cache" not in reconstruct(*arguments, "sigma=0.1", "training_steps=0")
    assert not entry.exists()
    assert len(list(entry.parent.iterdir())) == 2


def test_a_saved_map_brings_its_operator(reconstruct):
    ppm.fit(Blur(KERNEL, (1, *SCENE.shape), "valid"), sigma=0.01, gamma=0.05, steps=0).save("map.safetensors")
    assert "from map.safetensors" in reconstruct("input=photo.png", "output=out.png", "run=map.safetensors")
    assert gain(np.asarray(Image.open("out.png")) / 255) > 5
    Image.open("photo.png").crop((0, 0, 30, 30)).save("crop.png")
    assert "Leave run out" in reconstruct("input=crop.png", "run=map.safetensors", status=1)


def test_the_drunet_of_a_run_serves_another_size(reconstruct):
    from tests.cli.training import SHORT, ppm_train

    ppm_train("operator=deblur", "operator.kernel=kernel.txt", "output=run", *SHORT)
    reconstruct("input=photo.png", "output=out.png", "run=run", "iterations=6")
    assert gain(np.asarray(Image.open("out.png")) / 255) > 5


def test_raw_counts_become_slices(reconstruct):
    degrees = np.arange(60) * 3.0
    integrals = np.stack([sinogram(degrees, 2, 7), sinogram(degrees, 2, 7) / 2], axis=1)
    flat = 5000 + 300 * np.random.default_rng(1).standard_normal((1, 2, 50))
    flat[..., 25] = 0
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = (100 + flat * np.exp(-integrals)).round().astype(np.uint16)
        file["exchange/data_white"], file["exchange/data_dark"] = 100 + flat, np.full((3, 2, 50), 100)
        file["exchange/theta"] = degrees
    said = reconstruct("input=scan.h5", "output=slices.tif", "view_step=2", "operator.shape=41")
    assert float(re.search(r"axis +column ([\d.]+)", said)[1]) == pytest.approx(22, abs=0.2)
    assert "2 dead pixels" in said
    slices = tifffile.imread("slices.tif")
    fbp = skimage.transform.iradon(sinogram(degrees[::2], 0, 0).T, degrees[::2])
    assert max(error(slices[0]), error(2 * slices[1])) < 0.7 * error(fbp)


@pytest.mark.parametrize(
    ("degrees", "counts", "keys"),
    [
        (np.arange(40) * 4.5, False, []),
        (np.arange(61) * 360 / 61, True, []),
        (np.linspace(180, 0, 40), False, ["operator.angles=180..0", "operator.center=24", "transpose=true"]),
        (np.arange(40) * 111.246 % 360, True, ["operator.angles=angles.csv", "flat=flat.npy", "dark=50"]),
    ],
    ids=["half turn", "full turn of counts", "range", "file"],
)
def test_a_sinogram_as_people_have_it(reconstruct, degrees, counts, keys):
    values = sinogram(degrees)
    if counts:
        values = (40000 * np.exp(-values) + 50 * ("dark=50" in keys)).round().astype(np.uint16)
    tifffile.imwrite("sinogram.tif", values.T if "transpose=true" in keys else values)
    Path("angles.csv").write_text("Winkel\n" + "\n".join(map(str, degrees)).replace(".", ","), encoding="utf-16")
    np.save("flat.npy", np.full((5, 49), 40050))
    reconstruct("input=sinogram.tif", "output=slice.npy", "operator=xct", *keys)
    assert error(np.load("slice.npy")[4:-4, 4:-4]) < 0.2


@needs_astra
@pytest.mark.parametrize(
    "keys", ["operator=xct operator.backend=sparse", "operator=xct_fourier", "run=map.safetensors"]
)
def test_a_scan_with_each_projector_and_with_a_saved_map(reconstruct, keys):
    ppm.fit(ParallelBeam((1, 41, 41), 40, detectors=49), sigma=0.001, gamma=0.05, steps=0).save("map.safetensors")
    np.save("in.npy", sinogram(np.arange(40) * 4.5))
    reconstruct("input=in.npy", "output=slice.npy", *keys.split(), *["operator.shape=41"] * ("run" not in keys))
    assert error(np.load("slice.npy")) < 0.2


@needs_astra
def test_a_fan_beam_scan(reconstruct):
    geometry = {"source_distance": 90, "detector_distance": 45, "detector_spacing": 1.5}
    A = FanBeam((1, 41, 41), 60, detectors=52, center=27.0, normalize=False, **geometry)
    np.save("fan.npy", A(torch.from_numpy(PHANTOM)[None, None])[0, 0])
    keys = [f"operator.{key}={value}" for key, value in geometry.items()]
    reconstruct("input=fan.npy", "output=slice.npy", "operator=fan", "operator.shape=[1,41,41]", *keys)
    assert error(np.load("slice.npy")) < 0.15


@pytest.mark.parametrize(
    ("value", "degrees"),
    [
        ("0:180", [0, 45, 90, 135]),
        ("-90..90", [-90, -30, 30, 90]),
        ("0:100:30", [0, 30, 60, 90]),
        ("90..0:-30", [90, 60, 30, 0]),
        ([0, 1, 5, 90], [0, 1, 5, 90]),
    ],
)
def test_ranges_of_angles(value, degrees):
    np.testing.assert_allclose(GivenAngles(value, None).of("scan", 4, 9).rad2deg(), degrees, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("operator=deblur", "input="),
        ("input=photo.png", "operator=deblur for a blurred picture"),
        ("input=photo.png operator.kernel=kernel.txt", "operator=deblur for a blurred picture"),
        ("input=nowhere.png operator=deblur", "nowhere.png does not exist"),
        ("input=photo.png operator=deblur sigma=0", "sigma must be"),
        ("input=photo.png operator=deblur gamma=nan", "gamma must be"),
        ("input=photo.png operator=deblur prior.sigma=-1", "sigma must be"),
        ("input=photo.png operator=deblur sigam=1", "Did you mean 'sigma'"),
        ("input=photo.png operator=deblur operator.kernel=none.mat", "none.mat does not exist"),
        ("input=photo.png operator=deblur output=a.pdf", "a.pdf names no format"),
        ("input=photo.png operator=deblur output=kernel.txt/a.png", "cannot be written"),
        ("input=photo.png operator=deblur run=nowhere", "no run at nowhere"),
        ("input=photo.png operator=sr operator.factor=250", "above the limit"),
        ("input=photo.png operator=xct operator.angles=65", "60 rows of 65 columns.*transpose=true"),
        ("input=photo.png operator=xct operator.angles=180", "operator.angles=60, or 0:180"),
        ("input=photo.png operator=xct rows=first", "rows must be"),
        ("input=photo.png operator=fan", "needs operator.source_distance"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(reconstruct, tmp_path, arguments, message):
    assert re.search(message, reconstruct(*arguments.split(), status=1))
    assert {path.name for path in tmp_path.iterdir()} == {"photo.png", "kernel.txt"}
