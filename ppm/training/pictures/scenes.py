"""The images v on which the map of a nonlinear operator trains: cut from generated pictures, never from real ones."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ppm.batched import Images
from ppm.operators import Operator
from ppm.training.pictures.leaves import SIDE, generate

_PICTURES = 96


def scenes(A: Operator, seed: int, samples: Sequence[int]) -> Images | None:
    """One within the operator's range of values for each numbered sample. A linear operator needs none."""
    if A.is_linear:
        return None
    low, high = A.value_range  # type: ignore[misc]
    pictures = [_scene(A.input_shape, np.random.default_rng((seed, sample % 2**32))) for sample in samples]
    return (low + (high - low) * torch.stack(pictures)).to(A.device)


def _scene(shape: tuple[int, ...], rng: np.random.Generator) -> Tensor:
    """In [0, 1]. The planes are different mixtures of one picture's luminance and colour."""
    picture = _pool()[rng.integers(_PICTURES)].rot90(int(rng.integers(4)), (1, 2))
    rows, columns = (_mirrored(side, rng) for side in (1, *shape)[-2:])
    mixtures = np.c_[np.ones(planes := math.prod(shape[:-2])), rng.normal(0, 0.7, (planes, 2))]
    scene = torch.einsum("pc,chw->phw", torch.from_numpy(mixtures).float(), picture[:, rows][:, :, columns])
    scene = (scene - scene.min()) / (scene.max() - scene.min()).clamp_min(1e-6)
    darkest, contrast = 0.4 * rng.random() ** 2, rng.uniform(0.4, 1)
    return (darkest + (1 - darkest) * contrast * scene ** rng.uniform(0.8, 1.8)).view(shape)


def _mirrored(side: int, rng: np.random.Generator) -> Tensor:
    """Indices into a picture that go on in its mirror image."""
    index = (torch.arange(side) + int(rng.integers(max(SIDE - side, 0) + 1))) % (2 * SIDE)
    return torch.minimum(index, 2 * SIDE - 1 - index)


@functools.cache
def _pool() -> Tensor:
    return generate(_PICTURES, np.random.default_rng(0))
