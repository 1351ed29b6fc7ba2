import shutil

import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile

from ppm.io import open_scan, read_scan
from tests.scans import save_exchange

FRAMES = np.random.default_rng(0).integers(100, 4000, (12, 9, 16)).astype(np.uint16)
SINOGRAMS = FRAMES.transpose(1, 0, 2)
DEGREES = np.arange(12) * 15.0
FLAT, DARK = np.full((9, 16), 5000, np.uint16), np.full((9, 16), 50, np.uint16)


def assert_is_the_scan(scan, fields=True, degrees=DEGREES):
    np.testing.assert_array_equal(scan.sinograms, SINOGRAMS)
    np.testing.assert_allclose(scan.angles.rad2deg(), degrees, atol=1e-6)
    if fields:
        np.testing.assert_array_equal(scan.flat, FLAT[:, None])
        np.testing.assert_array_equal(scan.dark, DARK[:, None])


def save_folder(folder, view="proj_{}.tif", flat="flat_{}.tif", dark="dark.tif", numbers=range(12)):
    pictures = {view.format(number): frame for number, frame in zip(numbers, FRAMES, strict=True)}
    for name, picture in (pictures | {flat.format(0): FLAT - 1, flat.format(1): FLAT + 1, dark: DARK}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / name, picture, compression="zlib")
    np.savetxt(folder / "angles.txt", DEGREES)
    return folder


@pytest.mark.parametrize(
    "names",
    [
        {},
        {"view": "tomo/{}.tiff", "flat": "flats/{}.tif", "dark": "darks/0.tif"},
        {"view": "white_oak_{:04}.tif", "flat": "white_oak_ff_{}.tif", "dark": "white_oak_DarkField.tif"},
        {"view": "tilt_{}.tif", "numbers": np.arange(-6, 6) * 1.25},
    ],
)
def test_a_folder_of_projections_is_one_scan(tmp_path, names):
    assert_is_the_scan(read_scan(save_folder(tmp_path, **names)))


def test_the_angles_of_the_fields_are_left_out_only_if_just_they_are_too_many(tmp_path):
    np.savetxt(save_folder(tmp_path) / "angles.txt", np.pad(DEGREES, (3, 2), mode="edge"))
    assert_is_the_scan(read_scan(tmp_path))
    np.savetxt(tmp_path / "angles.txt", np.arange(17) * 10)
    with pytest.raises(ValueError, match=r"angles.txt gives 17 angles"):
        read_scan(tmp_path)
    assert_is_the_scan(read_scan(tmp_path, angles="0:180"))


def test_what_does_not_belong_in_a_folder_is_named(tmp_path):
    tifffile.imwrite(save_folder(tmp_path) / "preview.tif", FLAT)
    with pytest.warns(UserWarning, match="left out: preview.tif"):
        assert_is_the_scan(read_scan(tmp_path))
    (tmp_path / "preview.tif").unlink()
    tifffile.imwrite(tmp_path / "proj_5.tif", FRAMES[5, :4])
    with pytest.raises(ValueError, match=r"proj_5.tif has shape"):
        read_scan(tmp_path)
    (tmp_path / "proj_5.tif").unlink()
    (tmp_path / "angles.txt").unlink()
    with pytest.raises(ValueError, match=r"missing after .*proj_4.tif"):
        read_scan(tmp_path)


def test_nxtomo_is_sorted_by_its_image_key(tmp_path):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["frames"] = np.stack([DARK, FLAT - 1, *FRAMES[:5], 0 * DARK, *FRAMES[5:], FLAT + 1])
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file["entry/instrument/detector/data"] = h5py.ExternalLink("frames.h5", "frames")
        file["entry/instrument/detector/image_key"] = [2, 1, *[0] * 5, 3, *[0] * 7, 1]
        file["entry/instrument/diode/data"] = h5py.ExternalLink("not copied.h5", "data")
        file["entry/instrument/diode/image_key"] = np.zeros(16)
        file["entry/sample/rotation_angle"] = np.deg2rad([0, 0, *DEGREES[:5], 70, *DEGREES[5:], 0])
        file["entry/sample/rotation_angle"].attrs["units"] = "rad"
    assert_is_the_scan(read_scan(tmp_path / "scan.nxs"))
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(ValueError, match=r"link to frames in frames.h5, which is missing"):
        read_scan(tmp_path / "scan.nxs")


@pytest.mark.parametrize("suffix", [".tlt", ".rawtlt"])
def test_a_tilt_series_brings_its_angles_in_degrees(tmp_path, suffix):
    mrcfile.write(tmp_path / "series.mrc", FRAMES)
    np.savetxt(tmp_path / f"series{suffix}", DEGREES - 80, fmt="%8.2f")
    assert_is_the_scan(read_scan(tmp_path / "series.mrc"), fields=False, degrees=DEGREES - 80)
    (tmp_path / "cut.mrc").write_bytes((tmp_path / "series.mrc").read_bytes()[:2000])
    with pytest.raises(ValueError, match=r"cut.mrc.*cut off"):
        read_scan(tmp_path / "cut.mrc")


def test_the_angles_in_a_matlab_file_say_where_its_views_are(tmp_path):
    path = tmp_path / "scan.mat"
    for sinogram in (SINOGRAMS[0], SINOGRAMS[0].T):
        scipy.io.savemat(path, {"scan": {"R": sinogram, "theta": DEGREES, "xp": np.arange(16), "N": 16}})
        np.testing.assert_array_equal(read_scan(path).sinograms, SINOGRAMS[:1])
    variables = {"projections": np.moveaxis(FRAMES, 0, 2), "anglesRad": np.deg2rad(DEGREES), "flat": FLAT, "dark": DARK}
    scipy.io.savemat(path, variables, do_compression=True)
    assert_is_the_scan(read_scan(path))
    scipy.io.savemat(path, {"a": FLAT, "b": DARK})
    with pytest.raises(ValueError, match=r"which matrix of .* is the scan \(a, b\)"):
        read_scan(path)


@pytest.mark.parametrize("plugin", [hdf5plugin.Blosc(), hdf5plugin.LZ4(), hdf5plugin.Bitshuffle()], ids=type)
def test_plugin_compression(tmp_path, plugin):
    save_exchange(tmp_path / "scan.h5", FRAMES, DEGREES, 5000, 50)
    with h5py.File(tmp_path / "scan.h5", "a") as file:
        del file["exchange/data"]
        file.create_dataset("exchange/data", data=FRAMES, chunks=(5, 9, 16), **plugin)
    assert_is_the_scan(read_scan(tmp_path / "scan.h5"))


@pytest.fixture
def linked(tmp_path):
    """The frames are a virtual dataset over two files, and the rest are links to a third."""
    save_exchange(tmp_path / "fields.h5", FRAMES, DEGREES, 5000, 50)
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    for half in (0, 1):
        with h5py.File(tmp_path / f"half{half}.h5", "w") as file:
            file["frames"] = FRAMES[half::2]
        layout[half::2] = h5py.VirtualSource(f"half{half}.h5", "frames", (6, 9, 16))
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
        for key in ("data_white", "data_dark", "theta"):
            file[f"exchange/{key}"] = h5py.ExternalLink("fields.h5", f"exchange/{key}")
    return tmp_path / "scan.h5"


def test_links_and_virtual_datasets_are_followed_from_any_folder(linked):
    assert_is_the_scan(read_scan(linked))
    assert {file.name for file in open_scan(linked).files} == {"scan.h5", "half0.h5", "half1.h5", "fields.h5"}


@pytest.mark.parametrize("name", ["half1.h5", "fields.h5"])
def test_a_missing_target_is_named(linked, name):
    linked.with_name(name).unlink()
    with pytest.raises(ValueError, match=f"in {name}, which is missing"):
        read_scan(linked)


def test_a_short_or_blank_source_is_never_zeros(linked):
    for frames, message in ((5, "more frames from half1.h5"), (6, "never written")):
        with h5py.File(linked.with_name("half1.h5"), "w") as file:
            file.create_dataset("frames", (frames, 9, 16), "u2")
        with pytest.raises(ValueError, match=message):
            read_scan(linked)


@pytest.mark.parametrize(
    ("key", "shape"), [("theta", (10**10,)), ("data_white", (10**7, 9, 16)), ("data_dark", (1, 10**5, 10**5))]
)
def test_a_linked_dataset_obeys_the_limits(linked, key, shape):
    with h5py.File(linked.with_name("fields.h5"), "a") as file:
        del file[f"exchange/{key}"]
        file.create_dataset(f"exchange/{key}", shape, "f4", compression="gzip")
    with pytest.raises(ValueError, match="above the limit"):
        read_scan(linked)


@pytest.mark.parametrize("transpose", [False, True])
def test_blocks_and_an_unpacked_copy_give_the_same_rows(tmp_path, transpose):
    folder = save_folder(tmp_path / "scan")
    whole = read_scan(folder, transpose=transpose)
    scan = open_scan(folder, rows=slice(1, 9, 2), transpose=transpose)
    unpacked = scan.unpacked(tmp_path / "frames.npy")
    np.testing.assert_array_equal(scan.read(slice(1, 3)).sinograms, whole.sinograms[3:7:2])
    shutil.rmtree(folder)
    np.testing.assert_array_equal(unpacked.read(slice(1, 3)).sinograms, whole.sinograms[3:7:2])
    np.testing.assert_array_equal(unpacked.read(slice(1, 3)).flat, whole.flat[3:7:2])


@pytest.mark.parametrize(
    ("name", "shape", "span"),
    [
        ("savu", (135, 91, 160), 180),
        ("diad/k11-18014.nxs", (22, 3001, 26), 180),
        ("dendrites.mat", (1, 360, 1260), 179.5),
    ],
)
def test_measured_scans_open_without_any_option(real_data, name, shape, span):
    scan = open_scan(real_data / "measured" / name)
    assert scan.shape == shape
    assert np.ptp(scan.angles.rad2deg().numpy()) == pytest.approx(span, abs=0.1)
    assert (scan.flat is None) == (scan.dark is None) == (name == "dendrites.mat")
