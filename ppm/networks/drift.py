"""Weights that follow λ over a range, as p + a t + b t² + c t³, where t runs from −1 to 1 with log λ."""

import torch
from torch import Tensor, nn

from ppm.batched import PerImage

MARGIN = 1.1
"""Training draws t a little past both ends, so that they are not the edge of what the network has seen."""


def new_drift(like: Tensor, span: float) -> nn.Parameter | None:
    """a, b and c for a weight, or nothing for a network that serves one λ."""
    return nn.Parameter(like.new_zeros(3, *like.shape)) if span > 1 else None


def drifted(drift: Tensor, t: PerImage) -> Tensor:
    """a t + b t² + c t³ for each image, in orthogonal polynomials, so that no term competes with another."""
    return torch.tensordot(torch.stack([t, t**2 - 0.4, t**3 - 0.7 * t], dim=1), drift, dims=1)
