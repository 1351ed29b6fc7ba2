import io
import struct
import zipfile
import zlib

import imagecodecs
import numpy as np
import pydicom
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps
from pydicom.data import get_testdata_file

from ppm.io import is_image_name, list_images, read_image, read_stack

RNG = np.random.default_rng(0)
GREY = RNG.integers(0, 256, (24, 30), dtype=np.uint8)
COLOUR = RNG.integers(0, 256, (24, 30, 3), dtype=np.uint8)
DEEP = RNG.integers(0, 65536, (24, 30, 3), dtype=np.uint16)


def samples(image, white):
    return (image.double() * white).round().permute(1, 2, 0).squeeze(2).numpy()


def encoded(array, kind, **options):
    file = io.BytesIO()
    if kind == "TIFF":
        tifffile.imwrite(file, array, **options)
    elif kind == "NPY":
        np.save(file, array)
    else:
        Image.fromarray(array).save(file, kind, **options)
    return file.getvalue()


def ct_slice():
    return pydicom.dcmread(get_testdata_file("CT_small.dcm", download=False))


def dicom_bytes(dataset):
    file = io.BytesIO()
    dataset.save_as(file)
    return file.getvalue()


def test_every_png_of_the_suite_matches_libpng(real_data):
    files = list_images(real_data / "formats" / "png")
    assert len(files) > 40
    for path in files:
        expected = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
        expected = expected[..., 0] if expected.shape[2] < 3 else expected[..., :3]
        np.testing.assert_array_equal(samples(read_image(path), np.iinfo(expected.dtype).max), expected, path.name)


def test_the_other_sample_files_match_pillow(real_data):
    for path in list_images(real_data / "formats" / "other"):
        image, reference = read_image(path), Image.open(path)
        if reference.mode == "F":
            expected = np.asarray(reference)[None]
        elif reference.mode.startswith("I"):
            expected = np.asarray(reference)[None] / 65535
        else:
            expected = np.asarray(reference.convert("RGB")).transpose(2, 0, 1)[: len(image)] / 255
        np.testing.assert_allclose(image, expected, atol=1 / 255 if "RGB" in path.name else 1e-6, err_msg=path.name)


def test_a_camera_held_four_ways_gives_one_scene(real_data):
    first, *others = (read_image(path) for path in list_images(real_data / "formats" / "exif"))
    assert len(others) == 3
    assert all((image - first).abs().mean() < 0.02 for image in others)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_matches_pillow(orientation):
    exif = Image.Exif()
    exif[274] = orientation
    png = encoded(COLOUR, "PNG", exif=exif)
    expected = np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(png))))
    np.testing.assert_array_equal(samples(read_image(png), 255), expected)
    tiff = encoded(COLOUR, "TIFF", extratags=[(274, "H", 1, orientation)])
    np.testing.assert_array_equal(samples(read_image(tiff), 255), expected)


@pytest.mark.parametrize(
    "data",
    [
        bytes(imagecodecs.png_encode(DEEP)),
        encoded(DEEP, "TIFF", byteorder=">", compression="lzw"),
        encoded(DEEP.transpose(2, 0, 1), "TIFF", photometric="rgb", planarconfig="separate", bigtiff=True),
        b"P6\n# a comment\n30 24\n65535\n" + DEEP.astype(">u2").tobytes(),
        b"P3 30 24 65535\n" + " ".join(map(str, DEEP.ravel())).encode(),
        encoded(DEEP.astype(">u2"), "NPY"),
        encoded(DEEP.transpose(2, 0, 1), "NPY"),
    ],
    ids=["png", "tiff", "planar", "ppm", "plain ppm", "npy", "channels first"],
)
def test_16_bit_colour_keeps_every_bit(data):
    np.testing.assert_array_equal(samples(read_image(data), 65535), DEEP)


def test_tiff_conventions():
    np.testing.assert_array_equal(samples(read_image(encoded(GREY, "TIFF", photometric="miniswhite")), 255), 255 - GREY)
    inks = np.dstack([255 - COLOUR, 0 * GREY])
    for cmyk in (inks, inks.astype(np.uint16) * 257):
        np.testing.assert_array_equal(samples(read_image(encoded(cmyk, "TIFF", photometric="separated")), 255), COLOUR)


def test_a_tiff_of_twelve_bits():
    values = DEEP[..., 0] >> 4
    try:
        file = encoded(values, "TIFF", bitspersample=12)
    except NotImplementedError:
        pytest.skip("this imagecodecs reads such files, but cannot write one")
    np.testing.assert_array_equal(samples(read_image(file), 4095), values)


def test_a_stack_gives_all_its_pages_and_no_thumbnail(tmp_path):
    pages = RNG.normal(size=(5, 8, 9)).astype(np.float32)
    with tifffile.TiffWriter(tmp_path / "stack.tif") as tiff:
        tiff.write(GREY, subfiletype=1)
        tiff.write(pages)
    np.testing.assert_array_equal(read_stack(tmp_path / "stack.tif")[:, 0], pages)
    np.testing.assert_array_equal(read_image(tmp_path / "stack.tif", page=3)[0], pages[3])
    with pytest.raises(ValueError, match="no page 5"):
        read_image(tmp_path / "stack.tif", page=5)


def test_dicom_is_in_hounsfield_units_with_its_padding_as_air():
    dataset = ct_slice()
    stored = dataset.pixel_array.copy()
    expected = stored * float(dataset.RescaleSlope) + float(dataset.RescaleIntercept)
    stored[:5], expected[:5] = 30000, -1024
    dataset.PixelData, dataset.PixelPaddingValue = stored.tobytes(), 30000
    np.testing.assert_array_equal(read_image(dicom_bytes(dataset))[0], expected)


def test_padding_that_a_scanner_misdeclares_is_air_too(real_data):
    for folder in sorted((real_data / "lidc").iterdir()):
        image = read_image(list_images(folder)[0])
        assert image.min() == image[0, 0, 0] == -1024


def test_a_member_of_a_zip_is_read_in_place():
    with zipfile.ZipFile(io.BytesIO(), "w") as archive:
        archive.writestr("a/b.png", encoded(COLOUR, "PNG"))
        with archive.open("a/b.png") as member:
            np.testing.assert_array_equal(samples(read_image(member), 255), COLOUR)


WHOLE_FILES = {
    "a.png": encoded(COLOUR, "PNG"),
    "deep.png": bytes(imagecodecs.png_encode(DEEP)),
    "a.jpg": encoded(COLOUR, "JPEG"),
    "a.webp": encoded(COLOUR, "WEBP"),
    "a.tif": encoded(DEEP, "TIFF"),
    "stack.tif": encoded(np.stack([GREY] * 6), "TIFF", compression="zlib"),
    "a.npy": encoded(GREY, "NPY"),
    "a.dcm": dicom_bytes(ct_slice()),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", WHOLE_FILES)
@given(share=st.floats(0, 0.95))
def test_a_cut_off_file_is_refused_by_name(name, share):
    data = WHOLE_FILES[name]
    with pytest.raises(ValueError, match=name):
        read_stack(data[: int(share * len(data))], name=name)


def test_a_mislabelled_file_is_named(tmp_path):
    (tmp_path / "really png.jpg").write_bytes(encoded(GREY, "PNG"))
    with pytest.warns(UserWarning, match="really png.jpg is named as JPEG but holds PNG"):
        np.testing.assert_array_equal(samples(read_image(tmp_path / "really png.jpg"), 255), GREY)
    (tmp_path / "page.png").write_text("<html>Not found</html>")
    with pytest.raises(ValueError, match=r"page.png is not a picture"):
        read_image(tmp_path / "page.png")


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
@pytest.mark.parametrize("kind", ["TIFF", "NPY"])
def test_a_value_that_is_not_finite_is_refused(kind, value):
    array = np.ones((8, 8))
    array[2, 3] = value
    with pytest.raises(ValueError, match="scan holds 1 NaN or infinite"):
        read_image(encoded(array, kind), name="scan")


def test_an_array_of_objects_is_not_unpickled():
    with pytest.raises(ValueError, match="must hold real numbers"):
        read_image(encoded(np.array([[{}]]), "NPY"))


@pytest.mark.parametrize("side", [13_000, 60_000])
def test_a_huge_picture_is_refused_from_its_header(side):
    # None of these files holds the pixels that it claims, so any attempt to load them would fail differently.
    header = b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0)
    png = WHOLE_FILES["a.png"][:12] + header + struct.pack(">I", zlib.crc32(header)) + WHOLE_FILES["a.png"][33:]
    tiff = io.BytesIO(encoded(GREY, "TIFF", metadata=None))
    with tifffile.TiffFile(tiff) as editable:
        editable.pages[0].tags["ImageWidth"].overwrite(side)
        editable.pages[0].tags["ImageLength"].overwrite(side)
    npy = io.BytesIO()
    np.lib.format.write_array_header_1_0(npy, {"descr": "<f4", "fortran_order": False, "shape": (side, side)})
    dicom = ct_slice()
    dicom.Rows = dicom.Columns = side
    for data in (png, tiff.getvalue(), npy.getvalue(), dicom_bytes(dicom)):
        with pytest.raises(ValueError, match="limit of 150 megapixels"):
            read_image(data)


def test_a_folder_lists_its_pictures_in_natural_order(tmp_path):
    (tmp_path / "inner.png").mkdir()
    for name in ["10.PNG", "2.png", "é [a=b], c.JPG", ".DS_Store", "._2.png", "Thumbs.db", "a.txt", "inner.png/1.tif"]:
        (tmp_path / name).write_bytes(b"x")
    (tmp_path / "IM0001").write_bytes(WHOLE_FILES["a.dcm"])
    assert [path.name for path in list_images(tmp_path)] == ["2.png", "10.PNG", "IM0001", "é [a=b], c.JPG"]
    assert tmp_path / "inner.png" / "1.tif" in list_images(tmp_path, recursive=True)
    assert read_image(tmp_path / "IM0001").dtype == torch.float32
    assert is_image_name("set/0801.PNG")
    assert not is_image_name("__MACOSX/set/0801.png")


def test_an_empty_folder_is_refused(tmp_path):
    with pytest.raises(ValueError, match="holds no files to read"):
        list_images(tmp_path)
