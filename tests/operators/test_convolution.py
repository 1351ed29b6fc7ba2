import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses import FakeTensorMode

from ppm.operators import Blur, SuperResolution, gaussian_kernel


@given(st.integers(1, 6), st.integers(1, 6), st.integers(6, 15), st.integers(6, 15), st.integers(0, 99))
def test_blur_is_scipys_convolution(rows, columns, height, width, seed):
    random = np.random.default_rng(seed)
    kernel, x = random.random((rows, columns)), random.random((height, width))
    for boundary, expected in [
        ("circular", scipy.ndimage.convolve(x, kernel, mode="wrap")),
        ("valid", scipy.signal.convolve2d(x, kernel, mode="valid")),
    ]:
        A = Blur(kernel, (1, height, width), boundary)
        np.testing.assert_allclose(A(torch.from_numpy(x)[None, None])[0, 0], expected, atol=1e-12)


def test_super_resolution_keeps_every_fourth_blurred_pixel():
    kernel, x = gaussian_kernel(13, 2.0), torch.rand(1, 1, 16, 20, dtype=torch.float64)
    expected = scipy.ndimage.convolve(x[0, 0], kernel.double(), mode="wrap")[::4, ::4]
    np.testing.assert_allclose(SuperResolution(kernel, 4, (1, 16, 20))(x)[0, 0], expected, atol=1e-12)


def test_gaussian_kernel_is_scipys():
    window = scipy.signal.windows.gaussian(7, 1.0)
    np.testing.assert_allclose(gaussian_kernel(7, 1.0), np.outer(window, window) / window.sum() ** 2, rtol=1e-6)


def test_bicubic_guess_is_aligned_with_the_grid_and_exact_for_a_parabola():
    rows, columns = torch.meshgrid(torch.arange(32.0), torch.arange(24.0), indexing="ij")
    x = (rows**2 / 100 + columns / 10)[None, None]
    guess = SuperResolution([[1.0]], 4, (1, 32, 24)).initial_guess(x[..., ::4, ::4])
    torch.testing.assert_close(guess[..., 4:-8, 4:-8], x[..., 4:-8, 4:-8])


@pytest.mark.parametrize("size", [4, 5])
def test_the_visible_part_of_a_valid_blur_lines_up_with_the_photograph(size):
    point = torch.zeros(size, size)
    point[size // 2, size // 2] = 1
    A, x = Blur(point, (1, 12, 13), "valid"), torch.rand(1, 1, 12, 13)
    torch.testing.assert_close(A.visible(x), A(x))
    torch.testing.assert_close(A.visible(A.initial_guess(A(x))), A(x))


def test_a_patch_is_the_same_blur_on_a_small_single_channel():
    A = SuperResolution(gaussian_kernel(5, 1.0), 3, (3, 96, 96))
    small, x = A.patch(20), torch.rand(1, 1, 48, 48)
    torch.testing.assert_close(A(x.repeat(1, 3, 2, 2))[:, :1, :16, :16], small(x))


def test_nothing_stays_on_the_host_for_a_gpu_input():
    A = SuperResolution(gaussian_kernel(5, 1.0), 2, (1, 8, 8))
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert A._transfer(torch.empty(1, 1, 8, 8, device="cuda")).device.type == "cuda"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SuperResolution([[1.0]], 4, (3, 30, 32)), "factor 4 does not divide"),
        (lambda: SuperResolution([[1.0]], 0, (3, 32, 32)), "factor must be"),
        (lambda: Blur([1.0, 2.0], (1, 8, 8)), "2-D"),
        (lambda: Blur("kernel.png", (1, 8, 8)), "read_kernel"),
        (lambda: Blur([[float("nan")]], (1, 8, 8)), "NaN"),
        (lambda: Blur([[0.0]], (1, 8, 8)), "zero everywhere"),
        (lambda: Blur([[1.0]], (8, 8)), "channel, height, width"),
        (lambda: Blur([[1.0]], (1, 8, 8), "mirror"), "boundary"),
        (lambda: Blur(np.ones((9, 9)), (1, 8, 8), "valid"), "larger than the image"),
        (lambda: gaussian_kernel(7, -1), "std"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
