"""What the prior agents have in common."""

from abc import ABC, abstractmethod

import torch

from ppm.batched import Images
from ppm.checks import positive_number, require_finite
from ppm.errors import InputError


class Denoiser(ABC):
    """Removes white Gaussian noise of standard deviation ``sigma`` from each image of a batch.

    The result has the input's shape, dtype and device, and carries no gradient.
    """

    def __init__(self, sigma: float) -> None:
        self.sigma = positive_number("sigma", sigma)

    def __call__(self, v: Images) -> Images:
        name = f"The input of {type(self).__name__}"
        if not isinstance(v, torch.Tensor) or not v.is_floating_point():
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
