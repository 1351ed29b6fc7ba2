"""Batches of noisy patches, cut from a pool of generated pictures."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from ppm.training.pictures.textures import log_uniform

_GREY_SHARE = 0.5
_CORRELATED_SHARE = 0.15


class Batch(NamedTuple):
    """Patches in units of their noise level, the noise in them, and which of them are grey."""

    noisy: Tensor
    noise: Tensor
    grey: Tensor


class NoisyPatches(Dataset[Batch]):
    """Batch k depends only on ``seed`` and k, so that a resumed training sees what an unbroken one would."""

    def __init__(self, pictures: Tensor, batch_size: int, side: int, seed: tuple[int, ...]) -> None:
        self.pictures, self.batch_size, self.side, self.seed = pictures, batch_size, side, seed

    def __getitem__(self, index: int) -> Batch:
        rng = np.random.default_rng((*self.seed, index))
        grey = torch.arange(self.batch_size) < _GREY_SHARE * self.batch_size
        clean = torch.stack([self._patch(rng) / _noise_level(rng, bool(is_grey)) for is_grey in grey])
        noise = torch.stack([self._noise(rng) for _ in grey])
        clean[grey, 1:] = noise[grey, 1:] = 0
        return Batch(clean + noise, noise, grey)

    def _patch(self, rng: np.random.Generator) -> Tensor:
        picture = self.pictures[rng.integers(len(self.pictures))]
        top, left = rng.integers(picture.shape[-1] - self.side + 1, size=2)
        patch = picture[:, top : top + self.side, left : left + self.side].rot90(int(rng.integers(4)), (1, 2))
        if rng.random() < 0.5:
            patch = patch.flip(2)
        # Most hues lie between orange and blue, which is the first axis of chrominance.
        hue = rng.normal(0, 0.6) + math.pi * rng.integers(2)
        cos, sin, sign = math.cos(hue), math.sin(hue), 1 if rng.random() < 0.75 else -1
        return torch.einsum("oc,chw->ohw", torch.tensor([[sign, 0, 0], [0, cos, -sin], [0, sin, cos]]), patch)

    def _noise(self, rng: np.random.Generator) -> Tensor:
        white = torch.from_numpy(rng.standard_normal((3, self.side, self.side), dtype=np.float32))
        if rng.random() > _CORRELATED_SHARE:
            return white
        # In a reconstruction the noise has passed through Aᵀ: it lacks the highest frequencies, and often the lowest.
        frequency = torch.hypot(torch.fft.fftfreq(self.side)[:, None], torch.fft.rfftfreq(self.side))
        gain = (1 + (frequency / rng.uniform(0.12, 0.5)) ** 2) ** -rng.uniform(0.5, 2)
        gain *= (frequency + 0.01) / (frequency + rng.uniform(0.01, 0.1))
        return torch.fft.irfft2(torch.fft.rfft2(white) * gain * (rng.uniform(0.8, 1.4) / gain.max()))


def _noise_level(rng: np.random.Generator, grey: bool) -> float:
    sigma = float(log_uniform(rng, 0.03, 0.15) if rng.random() < 0.7 else log_uniform(rng, 0.004, 0.4))
    return sigma if grey else sigma / math.sqrt(3)  # Luminance is the mean of three noisy channels.
