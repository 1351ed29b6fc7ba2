"""A bound on the distance from any image x to the true map F.

For any u of the measurement's shape, with s = y − A x − λu,

    F − x = Aᵀ(AAᵀ + λI)⁻¹ s + λ(AᵀA + λI)⁻¹ (Aᵀu − (x − v)),

and so ‖F − x‖ ≤ ‖s‖ / (2√λ) + ‖Aᵀu − (x − v)‖. The choice u = (y − A x) / λ gives the familiar ‖r‖ / λ, with
r = Aᵀ(y − A x) − λ(x − v). A solver on the measurement side has its own u, which gives a tighter bound.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, PerImage, norm
from ppm.operators import LinearOperator
from ppm.precision import full_precision


@dataclass(frozen=True)
class Certificate:
    """What is known of x after computing its residual afresh, in float64."""

    residual: Tensor
    """r, or s if there is a u."""
    bound: PerImage
    """At least the Res-NRMSE of x, provided that Aᵀ is the true transpose."""


@torch.no_grad()
@full_precision()
def certify(
    A: LinearOperator, lam: float, v: Images, y: Measurements, x: Images, u: Measurements | None = None
) -> Certificate:
    """The certificate of x, for one A and one Aᵀ."""
    x, y = x.double(), y.double()
    h, misfit = x - v, y - A(x)
    # The norm is an estimate from below, hence the 2.
    slack, size = 2 * A.rounding, A.norm()
    misfit_rounding = slack * (size * norm(x) + norm(y)) / (2 * lam**0.5)
    if u is None:
        residual = A.adjoint(misfit) - lam * h
        distance = (norm(residual) + slack * size * norm(misfit)) / lam
    else:
        u = u.double()
        residual = misfit - lam * u
        distance = norm(residual) / (2 * lam**0.5) + norm(A.adjoint(u) - h) + slack * size * norm(u)
    return Certificate(residual, relative_bound(distance + misfit_rounding, norm(h)))


def relative_bound(distance: PerImage, correction: PerImage) -> PerImage:
    """From ‖x − F‖ ≤ b to Res-NRMSE ≤ b / (‖x − v‖ − b), which says nothing unless b < ‖x − v‖."""
    return torch.where(distance < correction, distance / (correction - distance), torch.inf)
