"""What the prior agents share: their checks, and images as the grey or RGB planes that a denoiser takes."""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from ppm.batched import Images
from ppm.checks import positive_number, require_finite
from ppm.errors import InputError

# From RGB to luminance and two of chrominance. It is orthonormal, so white noise stays white and keeps its level.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


class Denoiser(ABC):
    """Removes white Gaussian noise of standard deviation ``sigma`` from each image of a batch.

    The result has the input's shape, dtype and device, and carries no gradient.
    """

    def __init__(self, sigma: float) -> None:
        self.sigma = positive_number("sigma", sigma)

    def __call__(self, v: Images) -> Images:
        name = f"The input of {type(self).__name__}"
        if not isinstance(v, Tensor) or not v.is_floating_point():
            raise InputError(f"{name} must be a real floating-point torch tensor. Use torch.as_tensor(image).float().")
        if v.ndim < 4 or 0 in v.shape[1:]:
            raise InputError(
                f"{name} has shape {tuple(v.shape)}, but must be (batch, channel, height, width), "
                "or (batch, channel, depth, height, width). Add a missing axis with image[None]."
            )
        require_finite(name, v)
        return self._denoise(v.detach())

    @abstractmethod
    def _denoise(self, v: Images) -> Images: ...


def to_planes(v: Images) -> Tensor:
    """(plane, 1 or 3, height, width). Three channels stay together; other channels and slices are parted."""
    return v.movedim(1, -3).reshape(-1, 3 if v.shape[1] == 3 else 1, *v.shape[-2:])


def from_planes(planes: Tensor, like: Images) -> Images:
    return planes.reshape(like.movedim(1, -3).shape).movedim(-3, 1).to(like).contiguous()
