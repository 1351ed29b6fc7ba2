"""The proximal map without a network: the closed form, CG and gradient descent."""

from dataclasses import replace
from functools import partial

import torch

from ppm.batched import Images, Measurements, PerImage
from ppm.checks import positive_number, whole_number
from ppm.errors import InputError
from ppm.krylov import Inverse, KrylovMethod
from ppm.operators import LinearOperator, Operator
from ppm.precision import full_precision
from ppm.prox.base import ProximalMap
from ppm.prox.gauss_newton import GaussNewton
from ppm.prox.preconditioning import preconditioner
from ppm.prox.solver import Solution, enough_steps
from ppm.prox.stopping import Goal, RelativeResidual


class Analytic(ProximalMap):
    """F = v + (AᵀA + λI)⁻¹Aᵀ(y − A v), by the operator's closed form. Under weights that is a preconditioner.

    The arguments are those of `ProximalMap`.

    Raises:
        InputError: If A has no closed form. Circular blur and super-resolution have one.
    """

    description = "the operator's closed form"
    needs_no_network = True
    _default_tol = 1e-3

    def __init__(self, A: LinearOperator, *, sigma: float, gamma: float) -> None:
        super().__init__(A, sigma=sigma, gamma=gamma)
        if not A.has_closed_form:
            raise InputError(f"{A} has no closed form. Use ConjugateGradient, or train a map with ppm.fit.")

    @full_precision()
    def forward(self, v: Images, y: Measurements) -> Images:
        v, y = self._checked(v, y)
        return v + self.operator.closed_form(y - self.operator(v), self.lam)

    def inverts_exactly(self) -> bool:
        return True

    def _method(self, A: LinearOperator) -> KrylovMethod:
        return KrylovMethod("image", precondition=preconditioner(A, self.lam, "image", self._inverse_at))

    def _inverse_at(self, lam: float | PerImage) -> Inverse:
        return partial(self._inverse, lam=float(lam.mean()) if isinstance(lam, torch.Tensor) else lam)

    def _inverse(self, z: Images, lam: float) -> Images:
        return (z - self.operator.closed_form(self.operator(z), lam)) / lam

    def _direct(self, v: Images, y: Measurements) -> Solution:
        solution = self._certified(self(v, y), v, y, steps=0)
        return replace(solution, converged=solution.converged.new_ones(len(v)))


class ConjugateGradient(ProximalMap):
    """CG on (AᵀA + λI) h = z, with z = Aᵀ(y − A v) and F = v + h.

    Args:
        rtol: stop an image once its true residual, computed in float64, is at most ``rtol`` ‖z‖.
        max_iter: stop after this many steps in any case.
    """

    def __init__(
        self, A: LinearOperator, *, sigma: float, gamma: float, rtol: float = 1e-6, max_iter: int = 50
    ) -> None:
        super().__init__(A, sigma=sigma, gamma=gamma)
        self.rtol, self.max_iter = positive_number("rtol", rtol), whole_number("max_iter", max_iter)

    def _default_goal(self) -> tuple[Goal, int]:
        return RelativeResidual(self.rtol), self.max_iter


class GradientDescent(ConjugateGradient):
    """Steepest descent with the exact line search, on the system and with the arguments of `ConjugateGradient`."""

    def _method(self, A: LinearOperator) -> KrylovMethod:
        return KrylovMethod(memory=0)


def classical_maps(A: Operator) -> list[type[ProximalMap]]:
    """The kinds of map without a network that serve A, the best first."""
    if not A.is_linear:
        return [GaussNewton]
    return [Analytic, ConjugateGradient, GradientDescent] if A.has_closed_form else [ConjugateGradient, GradientDescent]


def reference_map(A: Operator, *, sigma: float, gamma: float) -> ProximalMap:
    """What errors are measured against: the closed form, or else CG to a true residual of 1e-6, or Gauss–Newton."""
    F = classical_maps(A)[0](A, sigma=sigma, gamma=gamma)  # type: ignore[arg-type]
    if isinstance(F, ConjugateGradient):
        F.max_iter = enough_steps(F.operator, F.lam, F.rtol)
    return F
