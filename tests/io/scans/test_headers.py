"""What a file says about itself, laid out as the named programs write it."""

import struct
import subprocess
import sys
from contextlib import contextmanager

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile

from ppm.io import open_scan, read_scan
from ppm.preparation import plan_scan
from tests.scans import save_exchange

FRAMES = np.random.default_rng(0).integers(60, 250, (12, 9, 160)).astype(np.int16)
SINOGRAMS = FRAMES.transpose(1, 0, 2)
TILTS = np.arange(12) * 10.25 - 55
FLAT = np.random.default_rng(1).integers(300, 400, (9, 160)).astype(np.int16)


def save_series(path, frames=FRAMES, titles=(), extended=None, kind=b"", section=(0, 0), imod_flags=None):
    with mrcfile.new(path) as mrc:
        mrc.set_data(frames)
        mrc.voxel_size = 7.4
        if extended is not None:
            mrc.set_extended_header(extended)
            mrc.header.exttyp = kind
        for title in titles:
            mrc.add_label(title)
    whole = bytearray(path.read_bytes())
    struct.pack_into("<hh", whole, 128, *section)
    if imod_flags is not None:
        struct.pack_into("<ii", whole, 152, 1146047817, imod_flags)
    path.write_bytes(whole)
    return path


def records(dtype, length, place, values):
    table = np.full((len(values), length), 7, dtype)
    table[:, place] = values
    return table.ravel()


def fei_records():
    table = np.zeros(len(TILTS), mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
    table["Metadata size"], table["Alpha tilt"] = table.itemsize, TILTS
    return table


@pytest.mark.parametrize(
    "header",
    [
        {"extended": records("i2", 1, 0, 100 * TILTS), "kind": b"SERI"},
        {"extended": np.pad(records("i2", 4, 0, 100 * TILTS), (0, 500)), "kind": b"SERI", "section": (8, 1 + 4 + 8)},
        {"extended": records("i2", 4, 0, 100 * TILTS), "section": (8, 1 + 2)},
        {"extended": records("f4", 34, 2, TILTS), "kind": b"AGAR", "section": (2, 32)},
        {"extended": fei_records(), "kind": b"FEI1"},
    ],
)
def test_tilts_are_read_from_the_extended_header(tmp_path, header):
    scan = read_scan(save_series(tmp_path / "a.st", **header))
    np.testing.assert_allclose(scan.angles.rad2deg(), TILTS)
    assert scan.origin.pixel_size == pytest.approx(7.4e-10)


@pytest.mark.parametrize("header", [{}, {"extended": records("i2", 2, 0, TILTS), "kind": b"SERI", "section": (4, 4)}])
def test_a_tilt_series_never_gets_guessed_angles(tmp_path, header):
    with pytest.raises(ValueError, match=r"tilt series without angles.*operator.angles"):
        plan_scan(read_scan(save_series(tmp_path / "a.st", **header)))


def test_a_series_whose_axis_is_askew_is_refused_until_it_is_aligned(tmp_path):
    raw, turned = "    Tilt axis angle = 85.3, binning = 1  spot = 8", "NEWSTACK: Images copied, transformed"
    for name, titles in (("a.st", [raw]), ("a_preali.mrc", [raw, turned]), ("b.st", ["TiltAxisAngle = -11.5"])):
        with pytest.raises(ValueError, match=r"not aligned.*(85.3|-11.5)°.*transpose=true"):
            read_scan(save_series(tmp_path / name, titles=titles))
    assert open_scan(tmp_path / "a.st", transpose=True).shape == (160, 12, 9)
    for name, titles in (("a.ali", [raw]), ("c.mrc", [raw, turned]), ("d.st", ["Tilt axis angle = 179.8"])):
        np.testing.assert_array_equal(read_scan(save_series(tmp_path / name, titles=titles)).sinograms, SINOGRAMS)


@pytest.mark.parametrize(
    ("stored", "flags", "offset"),
    [
        ((FRAMES - 128).astype(np.int8), 1, "128"),
        ((FRAMES - 128).astype(np.int8), None, "128"),
        (FRAMES.astype(np.uint8).view(np.int8), 0, None),
        ((FRAMES.astype(int) - 32768).astype(np.int16), None, "32768"),
        (FRAMES, 1, None),
    ],
)
def test_an_offset_that_made_counts_signed_is_put_back_and_named(tmp_path, stored, flags, offset):
    scan = read_scan(save_series(tmp_path / "a.st", stored, imod_flags=flags))
    np.testing.assert_array_equal(scan.sinograms, SINOGRAMS)
    assert [f"offset of {offset}" in note for note in scan.origin.notes] == [True] * bool(offset)


def test_values_that_were_centred_on_zero_get_no_offset(tmp_path):
    scan = read_scan(save_series(tmp_path / "a.st", 20 * (FRAMES - 160)))
    np.testing.assert_array_equal(scan.sinograms, 20 * (SINOGRAMS - 160))


@pytest.mark.parametrize(("kind", "key"), [("dark", "data_dark"), ("flat", "data_white")])
def test_a_field_that_tomoscan_did_not_take_has_its_noted_level(tmp_path, kind, key):
    save_exchange(tmp_path / "a.h5", FRAMES, TILTS, 400, 5)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file[f"process/acquisition/{kind}_fields/{kind}_field_value"] = [33.0]
        file["measurement/instrument/detection_system/objective/resolution"] = [0.69]
    assert 33 not in getattr(read_scan(tmp_path / "a.h5"), kind)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        del file[f"exchange/{key}"]
        file.create_dataset(f"exchange/{key}", (1, 9, 160), "u2", chunks=(1, 9, 160))
    scan = read_scan(tmp_path / "a.h5")
    np.testing.assert_array_equal(getattr(scan, kind), np.full((9, 1, 160), 33))
    assert scan.origin.pixel_size == pytest.approx(0.69e-6)


def save_nexus(path, frames=FRAMES, flat=FLAT, turns=(), **attributes):
    with h5py.File(path, "w") as file:
        file.create_group("entry").attrs.update(attributes)
        detector = file.create_group("entry/instrument/detector")
        detector["data"], detector["image_key"] = np.concatenate([flat[None], frames]), [1] + [0] * len(frames)
        detector["x_pixel_size"] = 6.5
        detector["x_pixel_size"].attrs["units"] = "µm"
        file["entry/sample/rotation_angle"] = [0, *TILTS[: len(frames)]]
        for key in ("data", "image_key"):
            file[f"entry/data/{key}"] = h5py.SoftLink(detector[key].name)
        for axis, degrees in turns:
            step = detector.create_dataset(f"transformations/r{'xyz'[axis]}", data=degrees)
            step.attrs.update(transformation_type="rotation", units="deg", vector=np.eye(3, dtype=int)[axis])
    return path


@pytest.mark.parametrize(
    ("turns", "attributes", "axes"),
    [
        ([(1, 0)], {}, ()),
        ([(1, 180), (0, 0)], {"NeXus_Coordinate_System": "McStas", "version": 2.1}, (-1,)),
        ([(0, 180)], {}, (-2,)),
        ([(0, 180), (1, 180)], {}, (-2, -1)),
        ([(2, 180)], {"version": 1.3}, (-1,)),
        ([(1, 180)], {"version": 1.3}, (-2,)),
    ],
)
def test_declared_flips_are_undone(tmp_path, turns, attributes, axes):
    path = save_nexus(tmp_path / "a.nx", np.flip(FRAMES, axes), np.flip(FLAT, axes), turns, **attributes)
    scan = open_scan(path, rows=slice(1, 8, 2)).read(slice(1, None))
    np.testing.assert_array_equal(scan.sinograms, SINOGRAMS[3:8:2])
    np.testing.assert_array_equal(scan.flat[:, 0], FLAT[3:8:2])
    assert scan.origin.pixel_size == pytest.approx(6.5e-6)
    assert len(scan.origin.notes) == bool(axes)


def save_datasets(path, datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("f.h5", lambda path: save_datasets(path, {"exchange/data_white": [FLAT - 1, FLAT + 1]})),
        ("f.h5", lambda path: save_datasets(path, {"exchange/data": [FLAT], "exchange/theta": [0]})),
        ("f.h5", lambda path: save_datasets(path, {"flats": FLAT, "darks": 0 * FLAT})),
        ("f.nx", lambda path: save_nexus(path, FRAMES[:0])),
        ("f.mrc", lambda path: mrcfile.write(path, FLAT)),
        ("f.mat", lambda path: scipy.io.savemat(path, {"test": np.dstack([FLAT - 1, FLAT + 1]), "seconds": 3})),
    ],
)
def test_a_flat_field_may_have_any_format_of_a_scan(tmp_path, name, save):
    save(tmp_path / name)
    save_exchange(tmp_path / "a.h5", FRAMES, TILTS)
    np.testing.assert_array_equal(read_scan(tmp_path / "a.h5", flat=tmp_path / name).flat[:, 0], FLAT)


def test_flats_are_not_taken_for_darks(tmp_path):
    save_datasets(tmp_path / "f.h5", {"exchange/data_white": [FLAT]})
    save_exchange(tmp_path / "a.h5", FRAMES, TILTS)
    with pytest.raises(ValueError, match=r"which frames of .*f.h5 are the dark field"):
        read_scan(tmp_path / "a.h5", dark=tmp_path / "f.h5")


def test_a_blank_scan_has_a_value_for_each_reading(tmp_path):
    for name, row in (("scan.mat", 0), ("blank.mat", 1)):
        scipy.io.savemat(tmp_path / name, {"test": SINOGRAMS[row].T})
    scan = read_scan(tmp_path / "scan.mat", flat=tmp_path / "blank.mat", transpose=True)
    np.testing.assert_array_equal(scan.flat, SINOGRAMS[1:2])


def test_counts_that_are_tagged_white_is_zero_stay_raw(tmp_path):
    tags = {"photometric": "miniswhite", "resolution": (2000, 2000), "resolutionunit": "CENTIMETER"}
    for name, frame in [*((f"proj_{view}", frame) for view, frame in enumerate(FRAMES)), ("flat", FLAT)]:
        tifffile.imwrite(tmp_path / f"{name}.tif", frame.astype(np.uint16), **tags)
    scan = read_scan(tmp_path)
    np.testing.assert_array_equal(scan.sinograms, SINOGRAMS)
    np.testing.assert_array_equal(scan.flat[:, 0], FLAT)
    assert scan.origin.pixel_size == pytest.approx(5e-6)


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_only_a_filter_makes_a_chunk_cost_its_whole_size(tmp_path, compression, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", data=FRAMES, chunks=FRAMES.shape, compression=compression)
    assert open_scan(tmp_path / "a.h5").stack.packed == bool(compression)
    monkeypatch.setattr("ppm.io.limits.MAX_VALUES", FRAMES.size // 2)
    if compression:
        with pytest.raises(ValueError, match="smaller chunks"):
            open_scan(tmp_path / "a.h5")
    else:
        np.testing.assert_array_equal(read_scan(tmp_path / "a.h5", rows=slice(2, 4)).sinograms, SINOGRAMS[2:4])


@contextmanager
def held_by_its_writer(path):
    script = "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); sys.stdin.read()"
    with subprocess.Popen(
        [sys.executable, "-c", script, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as writer:
        writer.stdout.readline()
        yield


def test_a_lock_is_named_also_behind_a_link(tmp_path):
    save_exchange(tmp_path / "a.h5", FRAMES, TILTS)
    save_datasets(tmp_path / "link.h5", {"exchange/data": h5py.ExternalLink("a.h5", "exchange/data")})
    with held_by_its_writer(tmp_path / "a.h5"):
        for name in ("a.h5", "link.h5"):
            with pytest.raises(ValueError, match=r"a.h5 is locked by a program"):
                read_scan(tmp_path / name)
    np.testing.assert_array_equal(read_scan(tmp_path / "link.h5").sinograms, SINOGRAMS)


def test_a_short_arc_has_its_axis_where_its_file_says(tmp_path):
    degrees, fan = np.arange(31) * 2.0, {"distanceSourceOrigin": 400, "distanceSourceDetector": 500, "pixelSize": 0.2}
    sinogram = np.tile(np.sqrt((20**2 - (np.arange(64) - 34) ** 2).clip(0)) / 20, (31, 1))
    scipy.io.savemat(tmp_path / "a.mat", {"sinogram": sinogram, "angles": degrees, **fan})
    plan = plan_scan(read_scan(tmp_path / "a.mat"))
    assert (plan.center, plan.geometry["source_distance"]) == (31.5, pytest.approx(2500))
    assert plan_scan(read_scan(tmp_path / "a.mat"), center=34).center == 34
