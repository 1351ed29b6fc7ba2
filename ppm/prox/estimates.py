"""An estimate of F on either side of the system, with what its last certificate says of it."""

import math

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, PerImage, norm, ratio, spread
from ppm.krylov import Descent
from ppm.operators import LinearOperator
from ppm.prox.certificate import certify


class Estimate:
    """x, from x = v on, for (AᵀA + λI)(x − v) = Aᵀ(y − A v).

    Attributes:
        size: the norm of the true residual, and ``first_size`` that at v.
        bound: at least the Res-NRMSE of x.
    """

    def __init__(self, A: LinearOperator, lam: float, v: Images, y: Measurements) -> None:
        self._A, self._lam, self._v, self._y = A, lam, v, y
        self.x = v
        self._moved: Images | None = None
        self._residual = self._right_hand_side(y.to(v.dtype) - A(v))
        self.size = self.first_size = norm(self._residual.double())
        self.at_rest = self.size == 0
        self.bound = torch.full_like(self.size, math.inf).masked_fill(self.at_rest, 0)

    def unit_residual(self) -> Tensor:
        """At unit norm, float32 neither overflows nor underflows, whatever the units of A and y."""
        return (self._residual * spread(ratio(torch.ones_like(self.size), self.size), self._residual)).to(self.x.dtype)

    def correction(self, h: Images) -> Images:
        """x − v after a descent on the `unit_residual` has moved by h, at that descent's scale."""
        if self.x is self._v:
            return h
        if self._moved is None:
            self._moved = ratio(self.x - self._v, spread(self.size, h).to(h.dtype))
        return self._moved + h

    def distance(self, residual_norm: PerImage) -> PerImage:
        """The most that an image with such a residual is from F."""
        return residual_norm / self._lam

    def advance(self, descent: Descent) -> None:
        """Add a descent on the `unit_residual`, and certify the result."""
        self.x = torch.addcmul(self.x, descent.h, spread(self.size, self.x).to(self.x.dtype))
        certificate = certify(self._A, self._lam, self._v, self._y, self.x, self._advanced_dual(descent))
        self._residual, self.bound = certificate.residual, certificate.bound.masked_fill(self.at_rest, 0)
        self.size = norm(self._residual)
        self._moved = None

    def _right_hand_side(self, r: Measurements) -> Tensor:
        return self._A.adjoint(r)

    def _advanced_dual(self, descent: Descent) -> Measurements | None:
        return None


class DualEstimate(Estimate):
    """x = v + Aᵀu, for (AAᵀ + λI) u = y − A v."""

    _u: Measurements | float = 0.0

    def distance(self, residual_norm: PerImage) -> PerImage:
        return residual_norm / (2 * self._lam**0.5)

    def _right_hand_side(self, r: Measurements) -> Tensor:
        return r

    def _advanced_dual(self, descent: Descent) -> Measurements:
        self._u = u = descent.w * spread(self.size, descent.w) + self._u
        return u
