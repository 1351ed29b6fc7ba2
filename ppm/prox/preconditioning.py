"""From a stand-in for (AᵀA + λI)⁻¹ or (AAᵀ + λI)⁻¹ to a preconditioner for the system at hand, and its safeguard."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ppm.batched import PerImage, spread
from ppm.krylov import Descent, Inverse, Side
from ppm.operators import LinearOperator
from ppm.operators.base import seeded_noise
from ppm.prox.weights import Weighted


@torch.no_grad()
def preconditioner(
    A: LinearOperator, lam: float, side: Side, inverse: Callable[[float | PerImage], Inverse]
) -> Inverse:
    """For A, which may be weighted or confined. ``inverse(λ)`` stands in for the inverse without weights, at any λ.

    Where the weights are about w, the system is w (AᵀA + λ/w). So the inverse is taken at λ over the mean weight, and
    is scaled on both sides by how the local weight changes a typical eigenvalue.
    """
    like = torch.empty(0, dtype=torch.float32, device=A.device)
    if not isinstance(A, Weighted):
        seen = A.support(like) if side == "image" else None
        return inverse(lam) if seen is None else _Scaled(inverse(lam), seen, (1 - seen) / lam)
    local, mean = A.local_weights(side)
    if side == "image":
        share: float | Tensor
        # The slowest errors have eigenvalues of AᵀWA near λ.
        seen, share = A.unweighted.support(local), 0.4
    else:
        typical = A.unweighted.constant("row powers", like, partial(_row_powers, A.unweighted))
        seen, share = (local > 0).float(), typical / (typical + lam / spread(mean, local))
    scale = (spread(mean, local) * (1 + share * (local - 1))).rsqrt()
    if seen is None:
        return _Scaled(inverse(lam / mean), scale, None)
    return _Scaled(inverse(lam / mean), torch.where(seen > 0, scale, 0), (1 - seen) / lam)


def _row_powers(A: LinearOperator) -> Tensor:
    """About the diagonal of AAᵀ or, where enough probes would be costly, its mean."""
    probes = 16 if math.prod(A.input_shape) <= 2**18 else 1
    powers = A(seeded_noise(A.input_shape, 17, A.device, probes)).square().mean(0)
    return powers if probes > 1 else powers.mean()


@dataclass(frozen=True)
class _Scaled:
    """b ↦ scale ⊙ inverse(scale ⊙ b) + unseen ⊙ b.

    Where A sees nothing the system is just λ, and a filter that reached across that edge would spoil both parts.
    """

    inverse: Inverse
    scale: Tensor
    unseen: Tensor | None

    def __call__(self, b: Tensor) -> Tensor:
        scale = self.scale.to(b)
        p = scale * self.inverse(scale * b)
        return p if self.unseen is None else p.addcmul_(self.unseen.to(b), b)


class Watch:
    """Drops the preconditioner for each image on which it does worse than plain CG does at worst."""

    def __init__(self, precondition: Inverse | None, kappa: float, like: Tensor) -> None:
        self._precondition = precondition
        # CG's residual may rise for a while before it falls, the longer the worse the conditioning.
        self._window = max(6, math.ceil(math.sqrt(kappa) / 2))
        self._reduction = max(0.1, (1 - 2 / (math.sqrt(kappa) + 1)) ** self._window)
        self._dropped = torch.zeros_like(like, dtype=torch.bool)
        self.restart()

    def restart(self) -> None:
        self._steps = 0
        self._best = self._best_before = torch.ones_like(self._dropped, dtype=torch.float32)

    def preconditioner(self) -> Inverse | None:
        precondition = self._precondition
        if precondition is None or self._dropped.all():
            return None
        if not self._dropped.any():
            return precondition
        return lambda residual: torch.where(spread(self._dropped, residual), residual, precondition(residual))

    def observe(self, descent: Descent, left: PerImage, active: Tensor) -> None:
        if self._precondition is None:
            return
        self._steps += 1
        self._best = torch.minimum(self._best, left)
        if self._steps % self._window == 0:
            slow = active & ~self._dropped & ~(self._best <= self._reduction * self._best_before)
            descent.forget_directions(slow)
            self._dropped |= slow
            self._best_before = self._best
