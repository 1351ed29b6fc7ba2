"""Simulated scans for the tests of reading, preparation and the command. Projections are scikit-image's."""

import h5py
import numpy as np
import skimage.transform
import torch

from ppm.io import Scan


def phantom(side=49, seed=0, radius=0.42):
    """An ellipse with a dense rim and some spots, whose thickest chord attenuates about 1."""
    rng = np.random.default_rng(seed)
    y, x = (np.mgrid[: 4 * side, : 4 * side] + 0.5) / (4 * side) - 0.5
    outline = np.hypot(x / 0.8, y) / radius
    image = 1.0 * (outline < 1) + 1.5 * (np.abs(outline - 0.95) < 0.05)
    for _ in range(7):
        (a, b), size = rng.uniform(-0.45, 0.45, 2) * radius, rng.uniform(0.08, 0.25) * radius
        image += rng.uniform(-0.5, 1) * (np.hypot(x - a, y - b) < size)
    return skimage.transform.downscale_local_mean(image, (4, 4)) / side


def project(image, degrees):
    """(view, column), with the axis in the middle of an odd number of columns."""
    return skimage.transform.radon(image, degrees).T


def noisy(sinogram, level=0.005, seed=0):
    return (sinogram + level * np.random.default_rng(seed).standard_normal(sinogram.shape)).astype(np.float32)


def counts_of(sinogram, photons=10_000, seed=0):
    return np.random.default_rng(seed).poisson(photons * np.exp(-sinogram)).astype(np.float32)


def scan_of(sinogram, degrees=None, flat=None, dark=None):
    flat, dark = (None if level is None else torch.tensor(float(level)) for level in (flat, dark))
    angles = None if degrees is None else torch.from_numpy(np.deg2rad(degrees))
    return Scan(torch.from_numpy(np.array(sinogram, dtype=np.float32, ndmin=3)), flat, dark, angles)


def save_exchange(path, counts, degrees, flat=10_000, dark=0):
    """``counts`` are (view, column) or (view, row, column)."""
    counts = counts.reshape(len(counts), -1, counts.shape[-1])
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts, degrees
        file["exchange/data_white"], file["exchange/data_dark"] = (
            np.full((1, *counts.shape[1:]), x) for x in (flat, dark)
        )


def nrmse(result, truth, where=True):
    """Inside the circle that every view sees."""
    y, x = np.mgrid[: len(truth), : len(truth)] - (len(truth) - 1) / 2
    inside = (np.hypot(x, y) <= len(truth) // 2) & where
    return np.linalg.norm((result - truth)[inside]) / np.linalg.norm(truth[inside])


def save_volume(path, rows, side=33):
    """A Data Exchange file whose every detector row has an object of its own. Returns those."""
    degrees, truth = np.arange(45) * 4.0, np.stack([phantom(side, row) for row in range(rows)])
    save_exchange(path, counts_of(np.stack([project(image, degrees) for image in truth], axis=1)), degrees)
    return truth
