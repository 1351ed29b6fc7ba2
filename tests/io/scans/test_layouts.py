import h5py
import numpy as np
import pytest
import tifffile

from ppm.io import read_scan

PROJECTIONS = np.random.default_rng(0).integers(100, 4000, (12, 9, 16)).astype(np.uint16)
SINOGRAMS = PROJECTIONS.transpose(1, 0, 2)


def save(path, array):
    np.save(path, array) if path.suffix == ".npy" else tifffile.imwrite(path, array)
    return path


@pytest.mark.parametrize("name", ["scan.npy", "scan.tif"])
def test_every_layout_gives_the_same_unscaled_sinograms(tmp_path, name):
    path = tmp_path / name
    layouts = [
        (PROJECTIONS, {"stack": "projections", "rows": slice(2, 4)}),
        (SINOGRAMS, {"stack": "sinograms", "rows": slice(2, 4)}),
        (SINOGRAMS.swapaxes(1, 2), {"stack": "sinograms", "rows": slice(2, 4), "transpose": True}),
        (PROJECTIONS.swapaxes(1, 2), {"stack": "projections", "rows": slice(2, 4), "transpose": True}),
        (PROJECTIONS[:, 2:4], {}),
        (SINOGRAMS[2:4], {}),
    ]
    for array, options in layouts:
        np.testing.assert_array_equal(read_scan(save(path, array), **options).sinograms, SINOGRAMS[2:4])
    np.testing.assert_array_equal(read_scan(save(path, SINOGRAMS[0].T), transpose=True).sinograms, SINOGRAMS[:1])
    with pytest.raises(ValueError, match="may be projections or sinograms"):
        read_scan(save(path, PROJECTIONS))
    with pytest.raises(ValueError, match="rows 0 to 8"):
        read_scan(path, stack="projections", rows=slice(9, 10))


def test_data_exchange_brings_its_fields_and_angles(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = PROJECTIONS, PROJECTIONS[:3]
        file["exchange/data_dark"], file["exchange/theta"] = PROJECTIONS[0], np.arange(12) * 15
    scan = read_scan(tmp_path / "scan.h5", rows=slice(1, 3))
    np.testing.assert_array_equal(scan.sinograms, SINOGRAMS[1:3])
    np.testing.assert_allclose(scan.flat, SINOGRAMS[1:3, :3].mean(1, keepdims=True), rtol=1e-6)
    np.testing.assert_array_equal(scan.dark, SINOGRAMS[1:3, :1])
    np.testing.assert_allclose(scan.angles, np.arange(12) * np.pi / 12)


@pytest.mark.parametrize(
    ("shape", "message"), [((30_000, 1, 100), "limit of 20,000 views"), ((1800, 2048, 2048), "fewer detector rows")]
)
def test_a_huge_scan_is_refused_from_its_header(tmp_path, shape, message):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("exchange/data", shape, "u2", chunks=True)
    with pytest.raises(ValueError, match=message):
        read_scan(tmp_path / "scan.h5")


def test_bad_scans_are_named(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["data"] = PROJECTIONS
    (tmp_path / "cut.h5").write_bytes((tmp_path / "other.h5").read_bytes()[:3000])
    save(tmp_path / "nan.npy", np.full((9, 9), np.nan))
    (tmp_path / "cut.npy").write_bytes((tmp_path / "nan.npy").read_bytes()[:300])
    for name, message in {
        "other.h5": "Data Exchange",
        "cut.h5": "cut off",
        "nan.npy": "NaN",
        "cut.npy": "cut off",
    }.items():
        with pytest.raises(ValueError, match=f"{name}.*{message}"):
            read_scan(tmp_path / name)
