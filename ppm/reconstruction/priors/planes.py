"""Images as the grey or RGB planes that a denoiser of pictures takes."""

import numpy as np
from torch import Tensor

from ppm.batched import Images

# From RGB to luminance and two of chrominance. It is orthonormal, so white noise stays white and keeps its level.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def to_planes(v: Images) -> Tensor:
    """(plane, 1 or 3, height, width). Three channels stay together; other channels and slices are parted."""
    return v.movedim(1, -3).reshape(-1, 3 if v.shape[1] == 3 else 1, *v.shape[-2:])


def from_planes(planes: Tensor, like: Images) -> Images:
    return planes.reshape(like.movedim(1, -3).shape).movedim(-3, 1).to(like).contiguous()
