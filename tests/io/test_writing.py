import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms

from ppm.io import read_image, read_stack, write_image
from ppm.io.images import read_pictures
from ppm.io.picture import Picture
from ppm.io.writing import write_pictures

LOSSLESS = [(".png", "u1"), (".PNG", "u2"), (".ppm", "u2"), (".bmp", "u1"), (".NPY", "f4")]
LOSSLESS += [(".tif", dtype) for dtype in ("u1", "u2", "i2", "f4")]


@pytest.mark.parametrize(("suffix", "dtype"), LOSSLESS)
@given(height=st.integers(1, 9), width=st.integers(1, 9), channels=st.sampled_from([1, 3]))
def test_a_picture_comes_back_bit_for_bit(tmp_path_factory, suffix, dtype, height, width, channels):
    path = tmp_path_factory.getbasetemp() / f"round trip{suffix}"
    stored = np.random.default_rng(0).integers(0, 65536, (height, width, channels)).astype(dtype)
    picture = Picture.from_array(stored)
    write_pictures(path, [picture.with_pixels(picture.pixels())])
    np.testing.assert_array_equal(read_pictures(path)[0].samples, stored, strict=True)


@pytest.mark.parametrize(("suffix", "dtype"), [(".png", "u2"), (".tif", "u2"), (".webp", "u1")])
def test_alpha_and_the_colour_profile_are_kept(tmp_path, suffix, dtype):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    stored = np.random.default_rng(0).integers(0, 65536, (5, 6, 4)).astype(dtype)
    picture = Picture.from_array(stored, icc_profile=profile)
    twice = picture.pixels().repeat_interleave(2, 1).repeat_interleave(2, 2)
    write_pictures(tmp_path / f"a{suffix}", [picture.with_pixels(twice)])
    np.testing.assert_array_equal(
        read_pictures(tmp_path / f"a{suffix}")[0].channels(), stored.repeat(2, 0).repeat(2, 1)
    )
    assert Image.open(tmp_path / f"a{suffix}").info["icc_profile"] == profile


def test_a_stack_is_written_page_by_page(tmp_path):
    pages = np.random.default_rng(0).normal(size=(3, 6, 7)).astype(np.float32)
    write_pictures(tmp_path / "a.tif", [Picture.from_array(page) for page in pages])
    np.testing.assert_array_equal(read_stack(tmp_path / "a.tif")[:, 0], pages)
    with pytest.raises(ValueError, match="can hold one picture, but there are 3"):
        write_pictures(tmp_path / "a.png", [Picture.from_array(page) for page in pages])


def test_measurements_in_a_png_are_stretched_and_the_scale_is_told(tmp_path):
    with pytest.warns(UserWarning, match="black stands for -1000 and white for 3000"):
        write_pictures(tmp_path / "a.png", [Picture.from_array(np.array([[-1000, 0, 3000]], np.float32))])
    np.testing.assert_allclose(read_image(tmp_path / "a.png").ravel(), [0, 0.25, 1], atol=1e-4)


def test_write_image_clips_integers_and_keeps_floats(tmp_path):
    image = torch.tensor([[[-0.5, 0.2, 1.5]]])
    write_image(tmp_path / "a.png", image, bits=8)
    write_image(tmp_path / "a.tif", image)
    assert np.asarray(Image.open(tmp_path / "a.png")).tolist() == [[0, 51, 255]]
    assert torch.equal(read_image(tmp_path / "a.tif"), image)


@pytest.mark.parametrize(
    ("name", "image", "bits", "message"),
    [
        ("a.xyz", torch.zeros(1, 2, 2), None, "names no format"),
        ("a.jpg", torch.zeros(1, 2, 2), 16, "bits must be"),
        ("a.png", torch.zeros(2, 2), None, "shape"),
        ("a.png", torch.full((1, 2, 2), torch.nan), None, "NaN"),
    ],
)
def test_what_cannot_be_written_leaves_no_file(tmp_path, name, image, bits, message):
    with pytest.raises(ValueError, match=message):
        write_image(tmp_path / name, image, bits=bits)
    assert not list(tmp_path.iterdir())
