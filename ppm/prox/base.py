"""The interface that every way of computing the proximal map shares."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from ppm.batched import Images, Measurements, spread, unit_norm
from ppm.checks import positive_number, require_batch, require_finite, whole_number
from ppm.errors import InputError
from ppm.operators import LinearOperator
from ppm.prox.agents import WarmAgent
from ppm.prox.certificate import certify
from ppm.prox.krylov import Descent
from ppm.prox.solver import Method, Solution, enough_steps, iterate


class ConvergenceWarning(UserWarning):
    """A solver stopped short, in a call that returns only the image."""


class ProximalMap(nn.Module):
    """F(v; y) = argmin_x ‖y − A x‖² / (2σ²) + ‖x − v‖² / (2γ²). It depends on σ and γ only through λ = σ²/γ²."""

    def __init__(self, A: LinearOperator, *, sigma: float, gamma: float) -> None:
        super().__init__()
        if not isinstance(A, LinearOperator):
            raise InputError(f"{type(A).__name__} is no LinearOperator. Wrap it in FunctionOperator or MatrixOperator.")
        self.operator = A
        self.sigma, self.gamma = positive_number("sigma", sigma), positive_number("gamma", gamma)

    @property
    def lam(self) -> float:
        """λ = σ²/γ²."""
        return (self.sigma / self.gamma) ** 2

    def forward(self, v: Images, y: Measurements) -> Images:
        """F(v; y), with a `ConvergenceWarning` if the solver stops short."""
        return self._value(self.solve(v, y))

    def solve(self, v: Images, y: Measurements, tol: float | None = None, max_iter: int | None = None) -> Solution:
        """F(v; y) with its error bound.

        Args:
            tol: iterate until the Res-NRMSE of each image is certainly at most this.
            max_iter: the most steps to take. With ``tol`` the default is as many as the conditioning can call for.
        """
        v, y = self._checked(v, y)
        max_iter = None if max_iter is None else whole_number("max_iter", max_iter)
        if tol is None:
            return self._solve(v, y, max_iter)
        return self._refine(v, y, positive_number("tol", tol), max_iter)

    @torch.no_grad()
    def descend(self, v: Images, y: Measurements, steps: int) -> Images:
        """About F(v; y), by a fixed number of steps and with no certificate: for ``steps`` + ½ pairs of A and Aᵀ."""
        v, y = self._checked(v, y)
        A, method = self.operator, self._method()
        b, size = unit_norm(method.right_hand_side(A, y - A(v)))
        descent = Descent(A, self.lam, method.side, b, method.memory)
        for _ in range(whole_number("steps", steps)):
            descent.step(method.precondition)
        return torch.addcmul(v, descent.h, spread(size, v))

    def agent(self, y: Measurements, steps: int | None = None, tol: float | None = None) -> Callable[[Images], Images]:
        """v ↦ F(v; y), for MACE.

        Args:
            steps: take this many steps in each call, from where the last call ended. Such an agent has a state, so make
                a new one for each reconstruction.
            tol: solve to this tolerance in each call instead.
        """
        require_batch("y", y, self.operator.output_shape)
        require_finite("y", y)
        if steps is not None and tol is not None:
            raise InputError("Give an agent either steps or tol, not both.")
        if steps is not None:
            return WarmAgent(self.operator, self.lam, y, self._method(), whole_number("steps", steps))
        if tol is not None:
            positive_number("tol", tol)
            return lambda v: self._value(self.solve(v, y, tol))
        return lambda v: self(v, y)

    def with_parameters(self, *, sigma: float | None = None, gamma: float | None = None) -> Self:
        """The same operator and solver at another σ or γ. Nothing is copied or trained."""
        other = copy.copy(self)
        other.sigma = positive_number("sigma", self.sigma if sigma is None else sigma)
        other.gamma = positive_number("gamma", self.gamma if gamma is None else gamma)
        return other

    def extra_repr(self) -> str:
        return f"sigma={self.sigma:g}, gamma={self.gamma:g}"

    def _method(self) -> Method:
        return Method()

    def _solve(self, v: Images, y: Measurements, max_iter: int | None) -> Solution:
        """What ``solve`` does without a tolerance."""
        raise NotImplementedError

    def _refine(self, v: Images, y: Measurements, tol: float, max_iter: int | None) -> Solution:
        A, lam = self.operator, self.lam
        solution = iterate(A, lam, v, y, self._method(), max_iter or enough_steps(A, lam, tol), tol=tol)
        return self._differentiable(solution, v, y)

    def _certified(self, x: Images, v: Images, y: Measurements, steps: int, u: Tensor | None = None) -> Solution:
        """The `Solution` of a direct method, which counts as converged if anything can be said of its error."""
        bound = certify(self.operator, self.lam, v, y, x, u).bound
        if not self.operator.exact_adjoint:
            bound = torch.full_like(bound, torch.inf)
        iterations = torch.full_like(bound, steps, dtype=torch.long)
        if (unmoved := (x == v).flatten(1).all(1)).any():
            at_rest = unmoved & (self.operator.adjoint(y - self.operator(v)) == 0).flatten(1).all(1)
            bound, iterations = bound.masked_fill(at_rest, 0), iterations.masked_fill(at_rest, 0)
        return Solution(x, iterations, bound.isfinite(), bound)

    def _differentiable(self, solution: Solution, v: Images, y: Measurements) -> Solution:
        if not (torch.is_grad_enabled() and (v.requires_grad or y.requires_grad)):
            return solution
        return replace(solution, value=_ImplicitGradient.apply(self, solution.value, v, y))

    def _checked(self, v: Images, y: Measurements) -> tuple[Images, Measurements]:
        A = self.operator
        require_batch("v", v, A.input_shape)
        require_batch("y", y, A.output_shape)
        if v.shape[0] != y.shape[0]:
            raise InputError(f"v holds {len(v)} images but y holds {len(y)}. Give one measurement for each image.")
        if v.device != y.device:
            raise InputError(f"v is on {v.device} but y is on {y.device}. Move them to one device.")
        require_finite("v", v)
        require_finite("y", y)
        if v.dtype == y.dtype == torch.float32:
            return v, y
        dtype = torch.float64 if torch.float64 in (v.dtype, y.dtype) else torch.float32
        return v.to(dtype), y.to(dtype)

    def _value(self, solution: Solution) -> Images:
        if not solution.converged.all():
            warnings.warn(
                f"{type(self).__name__} stopped short of its tolerance. Raise max_iter, or use float64 for a tolerance "
                "near 1e-6 or below; solve() reports each image's error bound.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return solution.value


class _ImplicitGradient(torch.autograd.Function):
    """The gradient of the exact map, by one more solve: with q = (AᵀA + λI)⁻¹g, it is λq for v and A q for y."""

    @staticmethod
    def forward(ctx: Any, F: ProximalMap, x: Images, v: Images, y: Measurements) -> Images:
        ctx.F = F
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, g: Images) -> tuple[None, None, Images, Measurements]:
        F, A = ctx.F, ctx.F.operator
        # λq = F(g; 0). A q magnifies its error by up to the condition number, hence float64 and the tight tolerance.
        zero = g.new_zeros(len(g), *A.output_shape, dtype=torch.float64)
        tol = 1e-10 if g.dtype == torch.float64 else 1e-6
        lam_q = iterate(A, F.lam, g.double(), zero, F._method(), enough_steps(A, F.lam, tol), tol=tol).value
        return None, None, lam_q.to(g.dtype), (A(lam_q) / F.lam).to(g.dtype)
