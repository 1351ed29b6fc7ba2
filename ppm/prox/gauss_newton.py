"""The proximal map of a nonlinear operator, by Gauss–Newton rounds around the one Krylov iteration."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, PerImage, dot, norm, spread, unit_norm
from ppm.checks import positive_number, whole_number
from ppm.errors import InputError
from ppm.krylov import Descent, Inverse
from ppm.networks.average_jacobian import typical_inverse
from ppm.operators import NonlinearOperator
from ppm.operators.general import Operator, require_operator
from ppm.precision import full_precision
from ppm.prox.agents import checked_start
from ppm.prox.base import ProximalMap
from ppm.prox.solver import Solution

_MOST_INNER_STEPS, _INNER_REDUCTION = 200, 0.1
_MOST_HALVINGS = 8


class GaussNewton(ProximalMap):
    """F(v; y) = argmin_x ‖y − A(x)‖² / (2σ²) + ‖x − v‖² / (2γ²), or the local minimum that a descent from v finds.

    Each round solves (JᵀJ + λI) d = g by CG, with g = Jᵀ(y − A(x)) − λ(x − v), and halves d until the objective falls.
    No bound on the error is known, so ``error_bound`` is ``inf``. An image has converged when ‖g‖ ≤ tol λ‖x − v‖, which
    for a linear operator would bound its Res-NRMSE by about ``tol``. No gradients pass through this map.

    Args:
        tol: that of a call which gives none.
        max_iter: the most rounds.
        inner_steps: of CG in each round. By default they go on until they have left a tenth of g.
        precondition: by the inverse at a flat image, which pays where J stays near a convolution.
    """

    operator: NonlinearOperator  # type: ignore[assignment]
    description = "Gauss–Newton"
    needs_no_network = True
    # A round has no preconditioner that holds beside a lamp, and keeps no directions.
    warm_steps = 16

    def __init__(
        self,
        A: NonlinearOperator,
        *,
        sigma: float,
        gamma: float,
        tol: float = 1e-3,
        max_iter: int = 100,
        inner_steps: int | None = None,
        precondition: bool = False,
    ) -> None:
        super().__init__(A, sigma=sigma, gamma=gamma)  # type: ignore[arg-type]
        self.tol, self.max_iter = positive_number("tol", tol), whole_number("max_iter", max_iter)
        self.inner_steps = None if inner_steps is None else whole_number("inner_steps", inner_steps)
        self.precondition = precondition

    def _require_suitable(self, A: Operator) -> None:
        require_operator(A)
        if A.is_linear:
            raise InputError(f"{type(A).__name__} is linear, so use ConjugateGradient, which also bounds its error.")

    def solve(
        self,
        v: Images,
        y: Measurements,
        tol: float | None = None,
        max_iter: int | None = None,
        *,
        weights: Tensor | None = None,
    ) -> Solution:
        """F(v; y). ``tol`` is on the gradient, and ``max_iter`` and the solution's ``iterations`` count rounds."""
        tol = self.tol if tol is None else positive_number("tol", tol)
        max_iter = self.max_iter if max_iter is None else whole_number("max_iter", max_iter)
        refuse_gradients(v, y, weights)
        with torch.no_grad(), full_precision():
            point = self._first_point(v, y, weights)
            rounds, active = torch.zeros(len(v), dtype=torch.long, device=v.device), ~point.is_within(tol)
            while active.any():
                rounds += active
                point, has_moved = point.after_a_round(self._preconditioner(), self.inner_steps, active)
                active = has_moved & ~point.is_within(tol) & (rounds < max_iter)
            return Solution(point.x.clone(), rounds, point.is_within(tol), no_bound(v))

    @torch.no_grad()
    def descend(self, v: Images, y: Measurements, steps: int, *, weights: Tensor | None = None) -> Images:
        """About F(v; y), by so many rounds."""
        point = self._first_point(v, y, weights)
        for _ in range(whole_number("steps", steps)):
            point, _ = point.after_a_round(self._preconditioner(), self.inner_steps)
        return point.x

    def _warm_agent(self, y: Measurements, weights: Tensor | None, steps: int) -> Callable[[Images], Images]:
        return _WarmAgent(self, y, weights, steps)

    def _start(self, v: Images, y: Measurements) -> Images | None:
        """Where the descent may begin instead of v."""
        return None

    def _first_point(self, v: Images, y: Measurements, weights: Tensor | None) -> "Point":
        y, weights = self._masked(y, weights)
        v, y = self._checked(v, y)
        at = partial(Point, self.operator, self.lam, v, y, None if weights is None else weights.to(y).sqrt())
        if not (point := at(v)).energy.isfinite().all():
            raise InputError("The operator gives NaN or infinity at v. Keep v where the function is defined.")
        if weights is not None or (start := self._start(v, y)) is None:
            return point
        is_better = (started := at(start)).energy < point.energy
        return started if is_better.all() else at(torch.where(spread(is_better, v), start, v))

    def _preconditioner(self) -> Inverse | None:
        return typical_inverse(self.operator, self.lam) if self.precondition else None


class Point:
    """An estimate x, with the objective and its Jacobian there. ``root`` is that of the weights."""

    def __init__(
        self, A: NonlinearOperator, lam: float, v: Images, y: Measurements, root: Tensor | None, x: Images
    ) -> None:
        self._A, self._lam, self._v, self._y, self._root, self.x = A, lam, v, y, root, x
        Ax, J = A.linearized(x)
        self._misfit, self._J = (y - Ax, J) if root is None else (root * (y - Ax), J.scaled(root))
        self._h = x - v
        self.energy = _squares(self._misfit) + lam * _squares(self._h)
        self._g: Images | None = None

    def gradient(self) -> Images:
        """g, which points downhill."""
        if self._g is None:
            self._g = self._J.adjoint(self._misfit) - self._lam * self._h
        return self._g

    def is_within(self, tol: float) -> Tensor:
        return norm(self.gradient()) <= tol * self._lam * norm(self._h)

    def after_a_round(
        self, precondition: Inverse | None, steps: int | None, active: Tensor | None = None
    ) -> tuple["Point", Tensor]:
        """The next point, and which of the ``active`` images found a lower objective."""
        b, length = unit_norm(self.gradient())
        descent, going = Descent(self._J, self._lam, "image", b, memory=1), active
        for _ in range(steps or _MOST_INNER_STEPS):
            descent.step(precondition, going)
            if steps is None:
                going = (norm(descent.residual()) > _INNER_REDUCTION) & (True if going is None else going)
                if not going.any():
                    break
        # Near the minimum, the objective changes by less than its own rounding.
        ceiling = self.energy * (1 + 16 * torch.finfo(self.x.dtype).eps)
        for halving in range(_MOST_HALVINGS + 2):
            x = torch.addcmul(self.x, spread(length, b), descent.h)
            point = Point(self._A, self._lam, self._v, self._y, self._root, x)
            if not (rises := ~(point.energy <= ceiling)).any():
                break
            length = torch.where(rises, length / 2 * (halving < _MOST_HALVINGS), length)
        return point, (length > 0) & (True if active is None else active)


class _WarmAgent:
    """v ↦ about F(v; y), by one round of ``steps`` steps from where the last call ended."""

    def __init__(self, F: GaussNewton, y: Measurements, weights: Tensor | None, steps: int) -> None:
        self._F, self._y, self._weights, self._steps = F, y, weights, steps
        self._root = None if weights is None else weights.sqrt()
        self._x: Images | None = None

    @torch.no_grad()
    def __call__(self, v: Images) -> Images:
        F, v = self._F, checked_start(v, self._F.operator, self._y)
        if self._x is None:
            point = F._first_point(v, self._y, self._weights)
        else:
            root = None if self._root is None else self._root.to(v)
            point = Point(F.operator, F.lam, v, self._y.to(v), root, self._x)
        self._x = point.after_a_round(F._preconditioner(), self._steps)[0].x
        return self._x.clone()


def no_bound(x: Images) -> PerImage:
    return x.new_full((len(x),), math.inf, dtype=torch.float64)


def refuse_gradients(*given: Tensor | None) -> None:
    if torch.is_grad_enabled() and any(getattr(tensor, "requires_grad", False) for tensor in given):
        raise InputError("The map of a nonlinear operator passes no gradients. Detach v and y, or use torch.no_grad().")


def _squares(a: Tensor) -> PerImage:
    return dot(a, a).double()
