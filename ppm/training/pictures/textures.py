"""Textures for the leaves of generated pictures. Each is a periodic square with zero mean and unit variance."""

import math

import numpy as np
from scipy import ndimage

SIDE = 256
_FREQUENCY = np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE))


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> np.ndarray:
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def texture(rng: np.random.Generator) -> np.ndarray:
    kinds = (_clouds, _patches, _veins, _cells, _stripes, _lattice)
    field = kinds[rng.choice(len(kinds), p=(0.34, 0.18, 0.1, 0.12, 0.13, 0.13))](rng)
    return _standardized(ndimage.gaussian_filter(field, 0.6, mode="wrap")).astype(np.float32)


def _standardized(field: np.ndarray) -> np.ndarray:
    return (field - field.mean()) / (field.std() + 1e-9)


def _noise(rng: np.random.Generator, slope: float, largest: float) -> np.ndarray:
    """Gaussian noise whose amplitude falls as frequency^−slope, for periods below ``largest`` pixels."""
    amplitude = np.hypot(_FREQUENCY, 1 / largest) ** -slope
    return _standardized(np.fft.irfft2(amplitude * np.fft.rfft2(rng.standard_normal((SIDE, SIDE)))))


def _clouds(rng: np.random.Generator) -> np.ndarray:
    """Rock, bark and soil: a power law, with a contrast that varies from place to place."""
    field = _noise(rng, rng.uniform(0.7, 1.7), float(log_uniform(rng, 20, 250)))
    return field * np.exp(rng.uniform(0, 0.6) * _noise(rng, 2, 80))


def _patches(rng: np.random.Generator) -> np.ndarray:
    """Foliage and lichen: level sets of noise, which have ragged edges."""
    field = np.zeros((SIDE, SIDE))
    for _ in range(rng.integers(1, 5)):
        inside = _noise(rng, rng.uniform(1.4, 3), float(log_uniform(rng, 12, 90))) > rng.uniform(0, 1.3)
        field[inside] = rng.normal()
    return _standardized(field) + rng.uniform(0, 0.7) * _clouds(rng)


def _veins(rng: np.random.Generator) -> np.ndarray:
    """Twigs, cracks and vessels: the zero crossings of noise."""
    field = _noise(rng, rng.uniform(2, 4), float(log_uniform(rng, 25, 150)))
    return _standardized(np.exp(-np.abs(field) / rng.uniform(0.05, 0.4))) + rng.uniform(0, 0.6) * _clouds(rng)


def _cells(rng: np.random.Generator) -> np.ndarray:
    """Pebbles, scales and spots: shaded Voronoi cells."""
    empty = rng.random((SIDE, SIDE)) > log_uniform(rng, 0.001, 0.02)
    distance, nearest = ndimage.distance_transform_edt(empty, return_indices=True)
    shade = rng.standard_normal((SIDE, SIDE))[tuple(nearest)]
    dome = _standardized(np.tanh(distance - rng.uniform(1.5, 5)) if rng.random() < 0.4 else distance)
    return rng.uniform(0, 1) * shade + rng.uniform(0.1, 1) * dome + rng.uniform(0, 0.4) * _clouds(rng)


def _profile(rng: np.random.Generator) -> np.ndarray:
    """A periodic row of bars, between a sine and a square wave."""
    phase = 2 * np.pi * np.arange(SIDE) / SIDE * round(float(log_uniform(rng, 5, 40)))
    wave = np.sin(phase) + rng.uniform(0, 0.7) * np.sin(rng.integers(2, 4) * phase + rng.uniform(0, 7))
    return _standardized(np.tanh(log_uniform(rng, 0.7, 6) * (wave - rng.uniform(-0.7, 0.7))))


def _stripes(rng: np.random.Generator) -> np.ndarray:
    """Planks, railings and mouldings, evenly spaced or not."""
    uneven = np.cumsum(rng.standard_normal(SIDE) * (rng.random(SIDE) < 0.15))
    uneven = _standardized(uneven - ndimage.gaussian_filter1d(uneven, 10))
    return (_profile(rng) if rng.random() < 0.6 else uneven) + rng.uniform(0, 0.4) * _clouds(rng)


def _lattice(rng: np.random.Generator) -> np.ndarray:
    """Windows, bricks and weaves."""
    combine = (np.maximum, np.minimum, np.multiply)[rng.integers(3)]
    field = _standardized(combine(_profile(rng)[:, None], _profile(rng)))
    return field * np.exp(rng.uniform(0, 0.4) * _noise(rng, 2, 50)) + rng.uniform(0, 0.5) * _clouds(rng)
