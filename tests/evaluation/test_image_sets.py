import shutil
import zipfile
from functools import partial

import h5py
import numpy as np
import pydicom
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from ppm.evaluation import downloads, load_images
from ppm.evaluation.preprocessing import fit_to_shape
from ppm.operators import Blur, ParallelBeam, astra_available


def blur(*shape):
    return Blur([[1.0]], shape)


def pixels(seed, height=30, width=41):
    return np.random.default_rng(seed).integers(0, 256, (height, width, 3), dtype=np.uint8)


def as_users_have_it(folder, form, archive):
    if form == "folder":
        return folder
    place = folder.parent / "my downloads"
    place.mkdir()
    path = shutil.make_archive(place / archive, "zip", folder)
    return path if form == "zip" else place


@pytest.fixture
def div2k(tmp_path):
    inner = tmp_path / "DIV2K_valid_HR" / "DIV2K_valid_HR"
    inner.mkdir(parents=True)
    for number in (801, 802):
        Image.fromarray(pixels(number)).save(inner / f"0{number}.png")
    for name in ("._0801.png", "0801x4.png", "0803.png"):
        (inner / name).write_bytes(b"never read")
    return inner.parent


def lodopab_slice(number):
    """Noise, so that it deflates little, around a level that tells which slice it is."""
    noise = np.random.default_rng(number).random((12, 12), dtype=np.float32)
    return (number + 1 + noise - noise.mean()) / 4000


@pytest.fixture(scope="module")
def whole_lodopab(tmp_path_factory):
    """The download's layout: 3,553 slices in 28 files of 128, of which the last is filled up with zeros."""
    folder = tmp_path_factory.mktemp("lodopab")
    slices = np.zeros((28 * 128, 12, 12), np.float32)
    slices[:3553] = [lodopab_slice(number) for number in range(3553)]
    for k, part in enumerate(np.split(slices, 28)):
        with h5py.File(folder / f"ground_truth_test_{k:03d}.hdf5", "w") as file:
            file.create_dataset("data", data=part, chunks=(16, 3, 3))
    (folder / "observation_test_000.hdf5").write_bytes(b"never read")
    return folder


@pytest.fixture
def lodopab(whole_lodopab, tmp_path):
    downloads._last_read.clear()
    return shutil.copytree(whole_lodopab, tmp_path / "lodopab")


@pytest.fixture
def inflated(monkeypatch):
    """The sizes of all that zipfile has inflated."""
    sizes, inflate = [], zipfile.ZipExtFile._read1

    def counted(self, n):
        sizes.append(len(data := inflate(self, n)))
        return data

    monkeypatch.setattr(zipfile.ZipExtFile, "_read1", counted)
    return sizes


@pytest.mark.parametrize("form", ["folder", "zip", "folder with the zip"])
def test_div2k_gives_centre_crops_of_the_first_pictures(div2k, form):
    found = load_images("div2k", blur(3, 16, 16), root=as_users_have_it(div2k, form, "DIV2K_valid_HR"), count=2)
    assert found.names == ["0801.png", "0802.png"]
    torch.testing.assert_close(found.images[1], torch.from_numpy(pixels(802)[7:23, 12:28]).movedim(-1, 0) / 255)


@pytest.mark.parametrize("form", ["folder", "zip", "folder with the zip"])
@pytest.mark.filterwarnings("error")
def test_lodopab_gives_evenly_spaced_slices_and_none_of_its_padding(lodopab, form):
    root = as_users_have_it(lodopab, form, "ground_truth_test")
    found = load_images("lodopab", blur(1, 12, 12), root=root, count=28)
    expected = [lodopab_slice(round(k * 3552 / 27)) for k in range(28)]
    np.testing.assert_array_equal(torch.cat(found.images), expected)
    assert found.names[-1] == "ground_truth_test_027.hdf5[96]"
    assert found.notes == ["Not counted: the 31 blank slices that pad ground_truth_test_027.hdf5."]


def test_a_part_of_lodopab_is_called_so(lodopab):
    (lodopab / "ground_truth_test_027.hdf5").unlink()
    found = load_images("lodopab", blur(1, 12, 12), root=lodopab, count=2)
    assert found.notes == ["The files hold 3,456 slices, where LoDoPaB's test split has 3,553."]


def test_lodopabs_zip_is_inflated_once_even_over_a_requeue(lodopab, inflated, tmp_path):
    archive, cache, steps = as_users_have_it(lodopab, "zip", "ground_truth_test"), tmp_path / "cache", []
    load = partial(load_images, "lodopab", blur(1, 12, 12), root=archive, count=28)
    first = load(progress=lambda task, done, total: steps.append((done, total)))
    assert sum(inflated) < 1.25 * sum(path.stat().st_size for path in lodopab.iterdir())
    assert (steps[0], steps[-1]) == ((0, 28), (28, 28))

    inflated.clear()
    load(cache=cache)
    downloads._last_read.clear()  # as in a new process
    again = load(cache=cache)
    assert not inflated
    assert (again.names, again.notes) == (first.names, first.notes)
    assert torch.equal(torch.cat(again.images), torch.cat(first.images))

    with h5py.File(lodopab / "ground_truth_test_000.hdf5", "r+") as file:
        file["data"][0] *= 2
    shutil.make_archive(archive.removesuffix(".zip"), "zip", lodopab)
    assert torch.equal(load(cache=cache).images[0], 2 * first.images[0])


def test_a_flipped_bit_in_the_zip_is_found_wherever_the_chosen_slice_lies(lodopab, tmp_path):
    with zipfile.ZipFile(path := tmp_path / "stored.zip", "w") as archive:
        for name in ("ground_truth_test_000.hdf5", "ground_truth_test_027.hdf5"):
            archive.write(lodopab / name, name)
    contents = bytearray(path.read_bytes())
    contents[contents.index(lodopab_slice(0)[0, :3].tobytes())] ^= 1
    path.write_bytes(contents)
    with pytest.raises(ValueError, match="Bad CRC"):
        load_images("lodopab", blur(1, 12, 12), root=path, count=2)


def test_flat_pictures_are_named_at_once(tmp_path):
    for name, picture in {
        "black": 0 * pixels(0),
        "fine": pixels(0),
        "red": 0 * pixels(0) + np.uint8([200, 0, 9]),
    }.items():
        Image.fromarray(picture).save(tmp_path / f"{name}.png")
    with pytest.warns(UserWarning, match=r"constant.*: black\.png, red\.png\.$"):
        load_images("folder", blur(3, 47, 47), root=tmp_path)


@pytest.mark.parametrize(("source", "home"), [("div2k", "ethz.ch"), ("lodopab", "zenodo.org")])
def test_a_missing_data_set_says_where_to_get_it(tmp_path, source, home):
    for root in (None, tmp_path / "absent", tmp_path):
        with pytest.raises(ValueError, match=home):
            load_images(source, blur(1, 8, 8), root=root)


def test_damaged_downloads_are_named(div2k, lodopab, tmp_path):
    with pytest.raises(ValueError, match=r"0803\.png"):
        load_images("div2k", blur(3, 8, 8), root=div2k)

    with zipfile.ZipFile(path := tmp_path / "cut.zip", "w") as archive:
        archive.write(div2k / "DIV2K_valid_HR/0801.png", "0801.png")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match=r"cut\.zip is not a whole zip"):
        load_images("div2k", blur(3, 8, 8), root=path)

    with h5py.File(path := lodopab / "ground_truth_test_001.hdf5", "r+") as file:
        file["data"][2, 0, 0] = np.nan
    with pytest.raises(ValueError, match=r"Slice 2 of .*001\.hdf5 holds 1 NaN"):
        load_images("lodopab", blur(1, 8, 8), root=lodopab)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match=r"001\.hdf5 is cut off"):
        load_images("lodopab", blur(1, 8, 8), root=lodopab)


def test_a_folder_may_be_nested_and_in_units_of_its_own(tmp_path):
    (tmp_path / "b").mkdir()
    Image.fromarray(pixels(0, 5, 3)).save(tmp_path / "a.PNG")
    tifffile.imwrite(tmp_path / "b" / "counts.tif", np.linspace(0, 4000, 64, dtype=np.float32).reshape(8, 8))
    found = load_images("folder", blur(1, 8, 8), root=tmp_path)
    assert found.names == ["a.PNG", "b/counts.tif"]
    torch.testing.assert_close(found.images[1].flatten(), torch.linspace(0, 1, 64))


def test_bad_folders_are_refused(tmp_path):
    with pytest.raises(ValueError, match="holds no files"):
        load_images("folder", blur(1, 8, 8), root=tmp_path)
    tifffile.imwrite(tmp_path / "holes.tif", np.full((8, 8), np.nan, dtype=np.float32))
    with pytest.raises(ValueError, match=r"holes\.tif.*NaN"):
        load_images("folder", blur(1, 8, 8), root=tmp_path)
    with pytest.raises(ValueError, match="add eval=folder"):
        load_images("samples", blur(1, 8, 8), root=tmp_path)


def test_lidc_slices_get_lodopabs_preprocessing_and_their_own_label(real_data):
    found = load_images("folder", blur(1, 362, 362), root=real_data / "lidc", count=2)
    assert found.label == "LIDC-IDRI slices, LoDoPaB preprocessing"
    scan = pydicom.dcmread(real_data / "lidc" / found.names[1])
    hounsfield = scan.pixel_array[75:-75, 75:-75].T * float(scan.RescaleSlope) + float(scan.RescaleIntercept)
    np.testing.assert_allclose(found.images[1][0], ((hounsfield * 0.01998 + 20) / 81.35858).clip(0, 1), atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_the_samples_suit_the_operator():
    assert load_images("samples", blur(1, 32, 32)).names[0] == "astronaut"
    if astra_available():
        slices = load_images("samples", ParallelBeam((1, 32, 32), 8))
        assert slices.names == ["skull base", "spine", "head"]
        water = 20 / 81.35858
        assert all(water < image.max() <= 1 and image.min() < water / 2 for image in slices.images)


@given(
    st.sampled_from([1, 3]),
    st.tuples(st.integers(1, 40), st.integers(1, 40)),
    st.lists(st.integers(1, 12), min_size=3, max_size=4),
    st.booleans(),
)
def test_any_picture_fits_any_shape(channels, size, shape, whole):
    torch.testing.assert_close(fit_to_shape(torch.full((channels, *size), 0.3), shape, whole), torch.full(shape, 0.3))
