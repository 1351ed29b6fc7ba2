"""Noise with CG's solutions, against which a network's true error is measured."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, PerImage
from ppm.prox.classical import classical_maps

# The certificate's bound, which is several times the true error.
_TOL, _MOST_STEPS = 0.05, 1000


class Solved(NamedTuple):
    """One rank's part of a batch, as `ppm.training.problem.Noise` is, but as y and its h = F(v; y) − v."""

    y: Tensor
    h: Tensor
    weight: float
    sigma: Tensor | None = None
    v: Tensor | None = None


@torch.no_grad()
def true_correction(A: Any, v: Images | None, y: Measurements, sigma: float | PerImage, gamma: float) -> Images:
    """F(v; y) − v by the closed form, plain CG or Gauss–Newton. For a linear A, a v of None stands for zero."""
    v = y.new_zeros(len(y), *A.input_shape) if v is None else v
    if isinstance(sigma, Tensor):
        if (sigma != sigma[0]).any():
            parts = zip(v.split(1), y.split(1), sigma.tolist(), strict=True)
            return torch.cat([true_correction(A, *part, gamma) for part in parts])
        sigma = float(sigma[0])
    F = classical_maps(A)[0](A, sigma=sigma, gamma=gamma)
    with torch.autocast(y.device.type, enabled=False):
        return (F(v, y) if F.inverts_exactly() else F.solve(v, y, _TOL, _MOST_STEPS).value) - v
