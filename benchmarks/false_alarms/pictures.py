"""Seeded scenes and kernels, blurred by SciPy."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage
import scipy.signal
import skimage.data
from numpy.random import Generator


def leaves(rng: Generator, side: int) -> np.ndarray:
    """Discs of all sizes that cover each other, which have the statistics of a photograph."""
    y, x = np.ogrid[:side, :side]
    scene = np.full((side, side), 0.5)
    for radius in np.sort(3 / rng.uniform(0.002, 1, 300) ** 0.5)[::-1]:
        scene[(x - rng.uniform(0, side)) ** 2 + (y - rng.uniform(0, side)) ** 2 < radius**2] = rng.uniform(0.05, 0.95)
    return scene


def stars(rng: Generator, side: int) -> np.ndarray:
    return 0.02 + (rng.random((side, side)) < 0.003) * rng.uniform(0.5, 5, (side, side))


def layers(rng: Generator, side: int) -> np.ndarray:
    y, x = np.ogrid[:side, :side]
    depth = np.hypot(x - rng.uniform(-side, side), y - rng.uniform(-side, side))
    return 0.2 + 0.6 * (depth / rng.uniform(6, 25) % 1 < rng.uniform(0.2, 0.6))


def clouds(rng: Generator, side: int) -> np.ndarray:
    """No edges, so nothing tells one kernel from its mirror image."""
    field = sum(s * scipy.ndimage.gaussian_filter(rng.standard_normal((side, side)), s) for s in (1, 3, 9))
    return np.asarray(0.5 + 0.12 * field / np.std(field))


def photograph(rng: Generator, side: int) -> np.ndarray:
    whole = getattr(skimage.data, rng.choice(["camera", "coins", "moon", "brick", "grass"]))() / 255
    top, left = rng.integers(0, np.array(whole.shape) - side)
    return np.asarray(whole[top : top + side, left : left + side])


def _radius(rng: Generator, half: int) -> np.ndarray:
    y, x = np.ogrid[-half : half + 1, -half : half + 1]
    return np.asarray(np.hypot(x * rng.uniform(0.8, 1.25), y))


def bead(rng: Generator) -> np.ndarray:
    return np.asarray(np.exp(-0.5 * (_radius(rng, rng.integers(9, 17)) / rng.uniform(1, 2.2)) ** 2))


def halo(rng: Generator) -> np.ndarray:
    return np.asarray((1 + (_radius(rng, rng.integers(7, 15)) / rng.uniform(1.5, 3)) ** 2) ** -rng.uniform(1, 2.5))


def shake(rng: Generator) -> np.ndarray:
    half, path = rng.integers(5, 12), rng.standard_normal((300, 2)).cumsum(axis=0).cumsum(axis=0)
    path -= (path.max(axis=0) + path.min(axis=0)) / 2
    path *= (half - 1) / np.abs(path).max()
    exposure = np.histogram2d(*path.T, bins=2 * half + 1, range=[(-half - 0.5, half + 0.5)] * 2)[0]
    return np.asarray(scipy.ndimage.gaussian_filter(exposure, 0.5))


def double_exposure(rng: Generator) -> np.ndarray:
    kernel = np.zeros(rng.integers(5, 20, 2))
    kernel[0, 0], kernel[-1, -1] = 1, rng.uniform(0.4, 0.9)
    return kernel


def veil(rng: Generator) -> np.ndarray:
    """Part of the light is a true, even glare."""
    core, share = bead(rng), rng.uniform(0.1, 0.4)
    return np.asarray((1 - share) * core / core.sum() + share / core.size)


def hollow(rng: Generator) -> np.ndarray:
    return np.pad(np.zeros([rng.integers(1, 3) * 2 + 1] * 2), rng.integers(2, 5), constant_values=1)


def defocus(rng: Generator) -> np.ndarray:
    """That of a mirror lens, which is a ring."""
    radius = _radius(rng, half := rng.integers(3, 8))
    return np.asarray(1.0 * ((radius <= half) & (radius >= rng.uniform(0, 0.6) * half)))


SCENES = (leaves, stars, layers, clouds, photograph)
KERNELS = {make.__name__: make for make in (bead, halo, shake, double_exposure, veil, hollow, defocus)}


@dataclass(frozen=True)
class SimulatedPicture:
    """``pixels`` are the scene under the true kernel, with noise. ``kernel`` is the one that the user gives."""

    scene: np.ndarray
    pixels: np.ndarray
    kernel: np.ndarray


def sound_picture(kind: str, seed: int) -> SimulatedPicture:
    """Each of the `SCENES` in turn, under one of the `KERNELS`."""
    rng = np.random.default_rng([seed, *kind.encode()])
    scene, kernel = SCENES[seed % len(SCENES)](rng, int(rng.integers(128, 225))), KERNELS[kind](rng)
    kernel = kernel / kernel.sum()
    blurred = scipy.signal.fftconvolve(scene, kernel, mode="valid")
    return SimulatedPicture(scene, rng.normal(blurred, rng.uniform(0.002, 0.015)), kernel)


def wrapped(sound: SimulatedPicture, rng: Generator) -> SimulatedPicture:
    return replace(sound, kernel=np.fft.ifftshift(sound.kernel))


def background(sound: SimulatedPicture, rng: Generator) -> SimulatedPicture:
    noise = rng.choice([0, 0.001, 0.003])
    kernel = rng.normal(sound.kernel / sound.kernel.max() + rng.uniform(0.02, 0.2), noise)
    return replace(sound, kernel=kernel / kernel.sum())


def turned(sound: SimulatedPicture, rng: Generator) -> SimulatedPicture:
    return replace(sound, kernel=sound.kernel[::-1, ::-1].copy())


# Each defect, with the kind of kernel that is given it.
DEFECTS: dict[Callable[[SimulatedPicture, Generator], SimulatedPicture], str] = {
    wrapped: "bead",
    background: "bead",
    turned: "shake",
}
