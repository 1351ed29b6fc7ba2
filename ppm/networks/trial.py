"""Comparing networks on one draw of noise, with no need for the true map."""

from typing import NamedTuple

import torch

from ppm.batched import dot, norm, ratio
from ppm.networks.base import Network
from ppm.operators import LinearOperator
from ppm.operators.base import seeded_noise


class Trial(NamedTuple):
    """The energy that a network's direction gains at the best step length, and its relative residual."""

    gain: float
    residual: float


@torch.no_grad()
def trial(network: Network, A: LinearOperator, lam: float) -> Trial:
    eps, w = seeded_noise(A.input_shape, 8, A.device), seeded_noise(A.output_shape, 9, A.device)
    r = (A(eps) + lam**0.5 * w) / A.norm()
    z, h = A.adjoint(r).double(), network.correction(A, r, lam).double()
    Kh = A.normal(h) + lam * h
    return Trial(float(ratio(dot(z, h) ** 2, dot(h, Kh))), float(norm(Kh - z) / norm(z)))
