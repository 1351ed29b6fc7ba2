"""The one iteration behind CG, gradient descent, refinement and warm starts."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, PerImage, dot, ratio, spread
from ppm.operators import LinearOperator

Side = Literal["image", "measurement"]
Inverse = Callable[[Tensor], Tensor]

# AᵀA as a convolution may have eigenvalues of −3e-6 ‖A‖², which λ must outweigh.
_CONVOLUTION_ERROR = 1e-5


@dataclass(frozen=True)
class KrylovMethod:
    """Which descent to run; see `Descent`."""

    side: Side = "image"
    memory: int = 1
    precondition: Inverse | None = None

    def right_hand_side(self, A: LinearOperator, r: Measurements) -> Tensor:
        return A.adjoint(r) if self.side == "image" else r


PLAIN = KrylovMethod()
"""Textbook CG."""


class Descent:
    """Flexible preconditioned CG on K w = b, from w = 0, with its own step lengths for each image.

    On the image side K = AᵀA + λI and h = w. On the measurement side K = AAᵀ + λI and h = Aᵀw. Either way
    K = BᵀB + λI, and a step needs only B; Bᵀ follows when the next residual is asked for. Where AᵀA is a
    convolution, an image-side step takes that instead of either.

    Args:
        memory: how many earlier directions each new one is made conjugate to. 0 is gradient descent and 1 is CG; a
            preconditioner that is not symmetric, or not linear, gains from more.
    """

    def __init__(self, A: LinearOperator, lam: float, side: Side, b: Tensor, memory: int) -> None:
        self._B: Callable[[Tensor], Tensor] = A if side == "image" else A.adjoint
        self._Bt: Callable[[Tensor], Tensor] = A.adjoint if side == "image" else A
        self._convolves = side == "image" and A.normal_is_convolution and lam > _CONVOLUTION_ERROR * A.norm() ** 2
        self._A, self._lam, self._side, self._residual = A, lam, side, b
        self._earlier: deque[tuple[Tensor, Tensor, PerImage]] = deque(maxlen=memory)
        self._last_step: tuple[Tensor, Tensor, PerImage, Tensor] | None = None
        self.w = torch.zeros_like(b)
        self.h: Images = self.w if side == "image" else b.new_zeros(len(b), *A.input_shape)

    def residual(self) -> Tensor:
        """b − K w, as carried by the recurrence."""
        if self._last_step is not None:
            p, half, curvature, alpha = self._last_step
            Kp = half if self._convolves else torch.add(self._Bt(half), p, alpha=self._lam)
            self._residual = torch.addcmul(self._residual, alpha, Kp, value=-1)
            self._earlier.append((p, Kp, curvature))
            self._last_step = None
        return self._residual

    def step(self, precondition: Callable[[Tensor], Tensor] | None, active: Tensor | None = None) -> None:
        """Move the ``active`` images, or all, to the minimum along the next direction."""
        residual = self.residual()
        p = residual if precondition is None else torch.nan_to_num(precondition(residual), 0.0, 0.0, 0.0)
        for q, Kq, curvature in self._earlier:
            p = torch.addcmul(p, spread(ratio(dot(p, Kq), curvature), p), q, value=-1)
        if self._convolves:
            half = self._A.normal(p).add_(p, alpha=self._lam)
            curvature = dot(p, half)
        else:
            half = self._B(p)
            curvature = torch.add(dot(half, half), dot(p, p), alpha=self._lam)
        length = ratio(dot(p, residual), curvature)
        length = length if active is None else length * active
        self.w.addcmul_(spread(length, p), p)
        if self._side == "measurement":
            self.h.addcmul_(spread(length, half), half)
        self._last_step = (p, half, curvature, spread(length, p))

    def recycle(self, earlier: "Descent") -> None:
        """Start from the minimum over the directions of an earlier image-side descent, which costs no A or Aᵀ."""
        self._earlier = earlier._earlier
        for q, Kq, curvature in self._earlier:
            length = spread(ratio(dot(q, self._residual), curvature), q)
            self.w.addcmul_(length, q)
            self._residual = torch.addcmul(self._residual, length, Kq, value=-1)

    def forget_directions(self, images: Tensor) -> None:
        """Restart the marked images from where they are."""
        self.residual()
        for _, _, curvature in self._earlier:
            curvature.masked_fill_(images, torch.inf)
