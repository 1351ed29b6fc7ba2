import warnings

import numpy as np
import pytest
import torch

from ppm.io import read_kernel
from ppm.operators import gaussian_kernel
from ppm.preparation import center_kernel, prepare_picture, remove_background


def bead(height, width, std=1.5):
    y, x = torch.arange(height)[:, None] - height // 2, torch.arange(width) - width // 2
    light = torch.exp(-(y**2 / 1.5 + x**2 + 0.5 * x * y) / (2 * std**2))
    return light / light.sum()


def tail(side):
    y, x = torch.meshgrid(*[torch.arange(side) - side // 2] * 2, indexing="ij")
    return (1 + (x**2 + y**2) / 4) ** -1.5


SOUND = [bead(21, 21), gaussian_kernel(7, 1.0), gaussian_kernel(9, 30.0), tail(15), tail(41), torch.ones(9, 9)]
SOUND += [torch.eye(9), torch.eye(9).flip(0), torch.ones(1, 9), torch.tensor([[1.0, 1, 1], [1, 8, 1], [1, 1, 1]])]


@pytest.mark.parametrize("kernel", SOUND)
def test_a_sound_kernel_is_left_alone(kernel):
    assert center_kernel(kernel) is kernel
    assert remove_background(kernel)[0] is kernel


def test_so_are_measured_shakes(real_data):
    for index in range(8):
        kernel = read_kernel(real_data / "kernels" / "Levin09.mat", index)
        with warnings.catch_warnings(action="error"):
            assert "corrected" not in prepare_picture(torch.rand(1, 30, 30), kernel).assumed


@pytest.mark.parametrize("shape", [(15, 15), (32, 21), (64, 64)])
@pytest.mark.parametrize(("level", "noise"), [(0, 0), (0.05, 0.001), (0.01, 0), (2, 0.01)])
def test_a_corner_and_a_background_are_undone(shape, level, noise):
    clean = bead(*shape)
    seen = clean / clean.max() + level + noise * torch.from_numpy(np.random.default_rng(0).standard_normal(shape))
    for stored in (seen, torch.fft.ifftshift(seen)):
        kernel, found = remove_background(center_kernel(stored / stored.sum()))
        assert (kernel - clean).abs().sum() < 0.002 + 12 * noise
        assert found == pytest.approx(level / (1 + level), rel=0.05)


def test_an_inverted_or_displaced_kernel_is_pointed_out():
    picture = torch.rand(1, 30, 30)
    with pytest.raises(ValueError, match="dark on a bright ground"):
        prepare_picture(picture, 1 - bead(21, 21) / bead(21, 21).max())
    with pytest.warns(UserWarning, match="7 pixels below and 0 to the right"):
        prepare_picture(picture, bead(31, 31).roll(7, 0))
