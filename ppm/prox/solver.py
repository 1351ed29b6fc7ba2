"""Iterating until each image is certainly accurate enough."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, PerImage, norm, ratio, spread
from ppm.networks.base import Side
from ppm.operators import LinearOperator
from ppm.prox.certificate import certify, relative_bound
from ppm.prox.krylov import Descent

# How far a recurrence can be followed before rounding parts it from the true residual.
_TRUSTED_REDUCTION = {torch.float32: 1e-5, torch.float64: 1e-13}


@dataclass(frozen=True)
class Solution:
    """The value of a proximal map and how it came about. The other fields have one entry for each image."""

    value: Images
    iterations: Tensor
    converged: Tensor
    error_bound: PerImage
    """At least the Res-NRMSE of ``value``, as a fraction; ``inf`` where nothing can be said."""


@dataclass(frozen=True)
class Method:
    """Which descent to run; see `Descent`."""

    side: Side = "image"
    memory: int = 1
    precondition: Callable[[Tensor], Tensor] | None = None

    def right_hand_side(self, A: LinearOperator, r: Measurements) -> Tensor:
        return A.adjoint(r) if self.side == "image" else r


def enough_steps(A: LinearOperator, lam: float, tol: float) -> int:
    """Twice what plain CG needs at worst, which leaves room for restarts and for a poor preconditioner."""
    kappa = condition_number(A, lam)
    return min(20_000, 50 + math.ceil(math.sqrt(kappa) * math.log(2 * kappa / min(tol, 1))))


@torch.no_grad()
def iterate(
    A: LinearOperator,
    lam: float,
    v: Images,
    y: Measurements,
    method: Method,
    max_iter: int,
    *,
    tol: float | None = None,
    rtol: float = 0.0,
) -> Solution:
    """Descend until the error bound is at most ``tol`` or, without one, the true relative residual at most ``rtol``.

    Steps run in the precision of v. Whenever their recurrence claims success, or can no longer be trusted, the residual
    is computed afresh in float64 and the descent starts again from it. An image that this no longer improves is at
    the limit of its precision, and stops unconverged.
    """
    b = method.right_hand_side(A, y - A(v))
    initial = norm(b.double())
    goal = rtol if tol is None else tol
    x, u = v, torch.zeros_like(b, dtype=torch.float64) if method.side == "measurement" else None
    steps = torch.zeros(len(v), dtype=torch.long, device=v.device)
    at_rest = initial == 0
    bound, error = (torch.zeros_like(initial).masked_fill(~at_rest, math.inf) for _ in range(2))
    watch = _Watch(method.precondition, condition_number(A, lam), at_rest)
    pending = ~at_rest
    while pending.any():
        # At unit norm, float32 neither overflows nor underflows, whatever the units of A and y.
        size = norm(b.double())
        unit = spread(ratio(torch.ones_like(size), size), b)
        descent = Descent(A, lam, method.side, (b * unit).to(v.dtype), method.memory)
        moved = ratio(x - v, spread(size, x).to(v.dtype))
        watch.restart()
        active = pending.clone()
        while (active := active & (steps < max_iter)).any():
            descent.step(watch.preconditioner(), active)
            steps += active
            if not (active & (steps < max_iter)).any():
                break
            left = norm(descent.residual())
            if tol is None:
                estimate = left * size / initial
            else:
                distance = left / (lam if u is None else 2 * lam**0.5)
                estimate = relative_bound(distance, norm(moved + descent.h))
            # The margin saves a second check where rounding would leave the true value just above the goal.
            active &= (estimate > 0.9 * goal) & (left > _TRUSTED_REDUCTION[v.dtype])
            watch.observe(descent, left, active)

        x = torch.addcmul(x, descent.h, spread(size, x).to(v.dtype))
        u = None if u is None else u + descent.w * spread(size, u)
        certificate = certify(A, lam, v, y, x, u)
        b = certificate.residual
        bound = torch.where(pending, certificate.bound, bound)
        error = torch.where(pending, norm(b) / initial, error) if tol is None else bound
        pending &= (error > goal) & (steps < max_iter) & (norm(b) < 0.9 * size)

    converged = error <= goal
    if not A.exact_adjoint:
        bound, converged = torch.full_like(bound, math.inf), converged & (tol is None)
    return Solution(x.clone() if x is v else x, steps, converged, bound)


def condition_number(A: LinearOperator, lam: float) -> float:
    return 1 + A.norm() ** 2 / lam


class _Watch:
    """Drops the preconditioner for each image on which it does worse than plain CG does at worst."""

    def __init__(self, precondition: Callable[[Tensor], Tensor] | None, kappa: float, like: Tensor) -> None:
        self._precondition = precondition
        # CG's residual may rise for a while before it falls, the longer the worse the conditioning.
        self._window = max(6, math.ceil(math.sqrt(kappa) / 2))
        self._reduction = max(0.1, (1 - 2 / (math.sqrt(kappa) + 1)) ** self._window)
        self._dropped = torch.zeros_like(like, dtype=torch.bool)
        self.restart()

    def restart(self) -> None:
        self._steps = 0
        self._best = self._best_before = torch.ones_like(self._dropped, dtype=torch.float32)

    def preconditioner(self) -> Callable[[Tensor], Tensor] | None:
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
