"""Generated volumes, on which the defaults for volumes were chosen, and a microscope's blur."""

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor


def _field(random: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    field = scipy.ndimage.gaussian_filter(random.standard_normal(shape, dtype=np.float32), width, mode="wrap")
    return field / field.std()


def _grid(shape: tuple[int, ...]) -> list[np.ndarray]:
    return np.meshgrid(*(np.linspace(-1, 1, side, dtype=np.float32) for side in shape), indexing="ij", sparse=True)


def _as_volume(values: np.ndarray, softness: float = 0.5) -> Tensor:
    return torch.from_numpy(scipy.ndimage.gaussian_filter(values.astype(np.float32), softness))[None, None]


def tissue(shape: tuple[int, ...], seed: int = 0) -> Tensor:
    """Folded layers of three densities in a ball, with soft edges and a faint texture. Like the others, from 0 to 1."""
    random, (z, y, x) = np.random.default_rng(seed), _grid(shape)
    folds = _field(random, shape, 3)
    values = 0.4 + 0.3 * (folds > -0.7) + 0.2 * (folds > 0.5) + 0.03 * _field(random, shape, 1.5)
    return _as_volume(values * (x**2 + (y / 0.85) ** 2 + z**2 + 0.03 * folds < 0.65), 0.7)


def casting(shape: tuple[int, ...], seed: int = 0) -> Tensor:
    """A cylinder of one material, with pores and denser inclusions."""
    random, (z, y, x) = np.random.default_rng(seed), _grid(shape)
    values = np.full(shape, 0.6, np.float32)
    for _ in range(60):
        middle, axes = random.uniform(-0.7, 0.7, 3), random.uniform(0.02, 0.14, 3)
        inside = sum(((t - m) / a) ** 2 for t, m, a in zip((z, y, x), middle, axes, strict=True)) < 1
        values[inside] = random.choice([0, 0, 0.5, 1])
    return _as_volume(values * ((x**2 + y**2 < 0.7) & (abs(z) < 0.7)), 0.4)


def foam(shape: tuple[int, ...], seed: int = 0) -> Tensor:
    """Thin curved walls, as in bone."""
    z, y, x = _grid(shape)
    walls = abs(_field(np.random.default_rng(seed), shape, 4)) < 0.35
    return _as_volume(walls * (x**2 + y**2 + z**2 < 0.65))


def filaments(shape: tuple[int, ...], seed: int = 0) -> Tensor:
    """Bright threads on a dark ground."""
    random, (z, y, x) = np.random.default_rng(seed), _grid(shape)
    threads = np.hypot(_field(random, shape, 6), _field(random, shape, 6)) < 0.14
    return _as_volume(0.002 + threads * (x**2 + y**2 + z**2 < 0.7))


def vesicles(shape: tuple[int, ...], seed: int = 0) -> Tensor:
    """Bright shells and beads on a dark ground."""
    random, values = np.random.default_rng(seed), np.full(shape, 0.002, np.float32)
    places = np.indices(shape, sparse=True)
    for _ in range(14):
        middle, radius = random.uniform(0.25, 0.75, 3) * shape, random.uniform(0.5, 5)
        distance = np.sqrt(sum((t - m) ** 2 for t, m in zip(places, middle, strict=True)))
        values[abs(distance - radius) < 0.8] = random.uniform(0.4, 1)
    return _as_volume(values, 0.3)


def rods(shape: tuple[int, ...], seed: int = 0) -> Tensor:
    """A few long, straight and sharp rods, which lie nearly flat. A microscope hardly sees at what depth."""
    random, values = np.random.default_rng(seed), np.full(shape, 0.001, np.float32)
    for _ in range(9):
        middle, way = random.uniform(0.3, 0.7, 3) * shape, random.normal(size=3) * (0.1, 1, 1)
        line = middle + np.linspace(-0.28, 0.28, 200)[:, None] * min(shape[1:]) * way / np.linalg.norm(way)
        z, y, x = line.astype(int).T
        values[z, y, x] = values[z, y, x + 1] = random.uniform(0.6, 1)
    return _as_volume(values, 0)


def membranes(shape: tuple[int, ...], seed: int = 0) -> Tensor:
    """Small flat sheets, one voxel thick."""
    random, values = np.random.default_rng(seed), np.full(shape, 0.001, np.float32)
    _, y, x = np.indices(shape, sparse=True)
    for _ in range(6):
        middle = random.uniform(0.3, 0.7, 3) * shape
        value, radius = random.uniform(0.6, 1), random.uniform(3, 8)
        values[int(middle[0]), np.hypot(y - middle[1], x - middle[2])[0] < radius] = value
    return _as_volume(values, 0)


def widefield_kernel(shape: tuple[int, int, int], aperture: float = 0.2, defocus: float = 0.9) -> Tensor:
    """The light of a point through a round pupil, which ends at ``aperture`` cycles a pixel.

    ``defocus`` is the phase at the pupil's rim, in radians for each slice away from the focus.
    """
    fy, fx = np.meshgrid(*(np.fft.fftfreq(side) for side in shape[1:]), indexing="ij")
    rim, z = (fx**2 + fy**2) / aperture**2, np.arange(shape[0]) - shape[0] // 2
    light = abs(np.fft.ifft2((rim <= 1) * np.exp(1j * defocus * z[:, None, None] * rim))) ** 2
    return torch.from_numpy(np.fft.fftshift(light, axes=(1, 2)) / light.sum()).float()
