"""A user's own denoiser as a prior."""

from collections.abc import Callable

import torch
from torch import nn

from ppm.batched import Images
from ppm.checks import require_finite
from ppm.errors import InputError
from ppm.reconstruction.priors.denoiser import Denoiser


class CustomPrior(Denoiser):
    """Calls ``denoiser(x, sigma)``, as deepinv's denoisers are called, and checks what comes back.

    Args:
        denoiser: Takes a batch of images and a float, and returns a batch of the same shape. A torch module is put in
            evaluation mode and moved to the images' device, and gets them in the dtype of its weights.
        sigma: The standard deviation of the noise to remove.
    """

    def __init__(self, denoiser: Callable[[Images, float], Images], sigma: float) -> None:
        super().__init__(sigma)
        if not callable(denoiser) or isinstance(denoiser, type):
            raise InputError(
                f"denoiser must be a function or an object to call as denoiser(x, sigma), but it is {denoiser!r}. "
                "In a config, name it with prior.denoiser._target_."
            )
        self.denoiser = denoiser
        self.name = getattr(getattr(denoiser, "func", denoiser), "__name__", type(denoiser).__name__)

    def __repr__(self) -> str:
        return f"CustomPrior({self.name}, sigma={self.sigma:g})"

    @torch.no_grad()
    def _denoise(self, v: Images) -> Images:
        dtype = v.dtype
        if isinstance(self.denoiser, nn.Module):
            weights = self.denoiser.eval().to(v.device).parameters()
            dtype = next((weight.dtype for weight in weights if weight.is_floating_point()), dtype)
        try:
            x = self.denoiser(v.to(dtype, copy=True), self.sigma)  # It may work in place.
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, TypeError) as error:
            raise InputError(f"{self.name}(x, sigma) failed for x of shape {tuple(v.shape)}: {error}") from error
        if not isinstance(x, torch.Tensor) or x.shape != v.shape:
            returned = f"shape {tuple(x.shape)}" if isinstance(x, torch.Tensor) else type(x).__name__
            raise InputError(f"{self.name} must return a tensor of shape {tuple(v.shape)}, but it returned {returned}.")
        require_finite(f"The output of {self.name}", x)
        return x.to(v)
