"""Iterating until each image is certainly accurate enough."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, PerImage, norm
from ppm.krylov import Descent, KrylovMethod
from ppm.operators import LinearOperator
from ppm.precision import full_precision
from ppm.prox.estimates import DualEstimate, Estimate
from ppm.prox.preconditioning import Watch
from ppm.prox.stopping import Goal

# How far a recurrence can be followed before rounding parts it from the true residual.
_TRUSTED_REDUCTION = {torch.float32: 1e-5, torch.float64: 1e-13}


@dataclass(frozen=True)
class Solution:
    """The value of a proximal map and how it came about. The other fields have one entry for each image.

    Attributes:
        value: The images, in the shape of v.
        iterations: How many steps each took.
        converged: Whether each met its tolerance. One below what the precision allows is never met: near 1e-6, give v
            and y in float64. Without a tolerance, a network's call counts as converged if its bound is finite.
        error_bound: The Res-NRMSE is certainly at most this fraction. It is ``inf`` where nothing can be said.
    """

    value: Images
    iterations: Tensor
    converged: Tensor
    error_bound: PerImage
    """At least the Res-NRMSE of ``value``, as a fraction; ``inf`` where nothing can be said."""


def enough_steps(A: LinearOperator, lam: float, tol: float) -> int:
    """Twice what plain CG needs at worst, which leaves room for restarts and for a poor preconditioner."""
    kappa = condition_number(A, lam)
    return min(20_000, 50 + math.ceil(math.sqrt(kappa) * math.log(2 * kappa / min(tol, 1))))


def condition_number(A: LinearOperator, lam: float) -> float:
    return 1 + A.norm() ** 2 / lam


@torch.no_grad()
@full_precision()
def iterate(
    A: LinearOperator, lam: float, v: Images, y: Measurements, method: KrylovMethod, goal: Goal, max_iter: int
) -> Solution:
    """Descend until each image meets the goal.

    Steps run in the precision of v. Whenever their recurrence claims success, or can no longer be trusted, the residual
    is computed afresh in float64 and the descent starts again from it. An image that this no longer improves is at
    the limit of its precision, and stops unconverged.
    """
    estimate = (Estimate if method.side == "image" else DualEstimate)(A, lam, v, y)
    watch = Watch(method.precondition, condition_number(A, lam), estimate.at_rest)
    steps = torch.zeros(len(v), dtype=torch.long, device=v.device)
    pending = ~estimate.at_rest
    while pending.any():
        descent, before = Descent(A, lam, method.side, estimate.unit_residual(), method.memory), estimate.size
        steps += _descend(descent, estimate, goal, watch, allowed=pending * (max_iter - steps))
        estimate.advance(descent)
        pending &= (goal.error(estimate) > goal.level) & (steps < max_iter) & (estimate.size < 0.9 * before)

    converged, bound = goal.error(estimate) <= goal.level, estimate.bound
    if not A.exact_adjoint:
        converged, bound = converged & (not goal.needs_transpose), torch.full_like(bound, math.inf)
    return Solution(v.clone() if estimate.x is v else estimate.x, steps, converged, bound)


def _descend(descent: Descent, estimate: Estimate, goal: Goal, watch: Watch, allowed: Tensor) -> Tensor:
    """Step each image until the recurrence says that it is there, at most ``allowed`` times. Returns how often."""
    steps, active = torch.zeros_like(allowed), allowed > 0
    watch.restart()
    while active.any():
        descent.step(watch.preconditioner(), active)
        steps += active
        if not (active := active & (steps < allowed)).any():
            break
        left = norm(descent.residual())
        # The margin saves a second check where rounding would leave the true value just above the goal.
        active &= (goal.forecast(estimate, left, descent.h) > 0.9 * goal.level) & (
            left > _TRUSTED_REDUCTION[left.dtype]
        )
        watch.observe(descent, left, active)
    return steps
