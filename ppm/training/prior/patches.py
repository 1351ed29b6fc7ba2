"""Batches of noisy patches, cut from a pool of generated pictures.

σ runs from 0.004 to 0.4, and is mostly 0.03 to 0.15. The noise is white in most patches, and band-limited in the rest,
as inside a reconstruction. Half the patches are grey.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ppm.training.pictures import leaves, shapes
from ppm.training.pictures.textures import log_uniform

_TRAINING, _VALIDATION = 1, 2
_LEAVES_SHARE = 0.5
_CORRELATED_SHARE = 0.12
_POOL = 200  # pictures that are made together, and share their textures


class Batch(NamedTuple):
    """Patches in units of their noise level, the noise in them, and which of them are grey."""

    noisy: Tensor
    noise: Tensor
    grey: Tensor
    weight: float


class NoisyPatches:
    """Each sample depends only on ``seed`` and its number. Validation, below zero, has pictures of its own."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.seed, self.device = seed, device

    def to(self, device: torch.device) -> None:
        self.device = device

    def batch(self, recipe: Any, samples: Sequence[int], weight: float = 1.0) -> Batch:
        """Every other patch is grey."""
        grey, clean, noise = torch.tensor([sample % 2 == 0 for sample in samples]), [], []
        for sample, is_grey in zip(samples, grey.tolist(), strict=True):
            stage, count = (_TRAINING, recipe.pictures) if sample >= 0 else (_VALIDATION, recipe.validation_pictures)
            rng = np.random.default_rng((self.seed, stage, abs(sample)))
            pool, place = divmod(int(rng.integers(count)), _POOL)
            picture = _pool(self.seed, stage, pool, min(_POOL, count - pool * _POOL))[place]
            clean.append(_patch(picture, recipe.patch, rng) / _noise_level(rng, is_grey))
            noise.append(_noise(recipe.patch, rng))
        x, w = torch.stack(clean), torch.stack(noise)
        x[grey, 1:] = w[grey, 1:] = 0
        return Batch((x + w).to(self.device), w.to(self.device), grey.to(self.device), weight)


@functools.cache
def _pool(seed: int, stage: int, number: int, count: int) -> Tensor:
    rng, dead_leaves = np.random.default_rng((seed, stage, number, 1)), math.ceil(_LEAVES_SHARE * count)
    kinds = ((leaves, dead_leaves), (shapes, count - dead_leaves))
    return torch.cat([kind.generate(share, rng) for kind, share in kinds if share])


def _patch(picture: Tensor, side: int, rng: np.random.Generator) -> Tensor:
    top, left = rng.integers(picture.shape[-1] - side + 1, size=2)
    patch = picture[:, top : top + side, left : left + side].rot90(int(rng.integers(4)), (1, 2))
    if rng.random() < 0.5:
        patch = patch.flip(2)
    # Most hues lie between orange and blue, which is the first axis of chrominance.
    hue = rng.normal(0, 0.6) + math.pi * rng.integers(2)
    cos, sin, sign = math.cos(hue), math.sin(hue), 1 if rng.random() < 0.75 else -1
    return torch.einsum("oc,chw->ohw", torch.tensor([[sign, 0, 0], [0, cos, -sin], [0, sin, cos]]), patch)


def _noise(side: int, rng: np.random.Generator) -> Tensor:
    white = torch.from_numpy(rng.standard_normal((3, side, side), dtype=np.float32))
    if rng.random() > _CORRELATED_SHARE:
        return white
    # In a reconstruction the noise has passed through Aᵀ: it lacks the highest frequencies, and often the lowest.
    # After a camera's shake, it lacks more of them in one direction.
    turned = torch.complex(torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side)) * 1j ** rng.uniform(0, 2)
    frequency = torch.hypot(turned.real, turned.imag * max(1, rng.uniform(-1, 2.5)))
    gain = (1 + (frequency / rng.uniform(0.12, 0.5)) ** 2) ** -rng.uniform(0.5, 2)
    gain *= (frequency + 0.01) / (frequency + rng.uniform(0.01, 0.1))
    return torch.fft.irfft2(torch.fft.rfft2(white) * gain * (rng.uniform(0.8, 1.4) / gain.max()))


def _noise_level(rng: np.random.Generator, grey: bool) -> float:
    sigma = float(log_uniform(rng, 0.03, 0.15) if rng.random() < 0.7 else log_uniform(rng, 0.004, 0.4))
    return sigma if grey else sigma / math.sqrt(3)  # Luminance is the mean of three noisy channels.
