"""The map turns perturbed inputs into a draw from its posterior.

With x ~ N(v, γ²I) and y ~ N(A x, σ²W⁻¹), the posterior is N(F(v; y), σ²K⁻¹), where K = AᵀWA + λI. F is affine, so

    F(v + γε; y + σW^(−½)w) = F(v; y) + K⁻¹(λγε + σAᵀW^½w),

and for standard normal ε and w the last term has the covariance K⁻¹(λσ²I + σ²AᵀWA)K⁻¹ = σ²K⁻¹.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ppm.batched import Images, Measurements

Noise = Callable[[Tensor], Tensor]
"""Gives standard normal values in the shape, precision and place of its argument."""

APPROXIMATE = (
    "The operator is nonlinear, so a draw is the map at perturbed inputs (randomised maximum likelihood). That follows "
    "the posterior only as far as the operator is linear over the spread of the draws."
)


class ApproximationWarning(UserWarning):
    """A draw does not follow the posterior exactly, however well it is solved."""


def normal_like(like: Tensor, generator: torch.Generator | None) -> Tensor:
    """A generator may be on another device than the values, so that a seed can mean the same on each."""
    device = like.device if generator is None else generator.device
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=device).to(like.device)


def perturbed(
    v: Images, y: Measurements, weights: Tensor | None, sigma: float, gamma: float, noise: Noise
) -> tuple[Images, Measurements]:
    """v + γε and y + σW^(−½)w. A masked reading gets the noise of weight 1, which the map ignores."""
    epsilon, w = noise(v), noise(y)
    if weights is not None:
        w = w * weights.masked_fill(weights == 0, 1).rsqrt().to(w)
    return torch.add(v, epsilon, alpha=gamma), torch.add(y, w, alpha=sigma)
