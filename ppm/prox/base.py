"""The interface that every way of computing the proximal map shares."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from ppm.batched import Images, Measurements, spread, unit_norm
from ppm.checks import positive_number, require_batch, require_finite, whole_number
from ppm.errors import InputError
from ppm.krylov import Descent
from ppm.operators import LinearOperator
from ppm.operators.general import Operator, require_operator
from ppm.operators.nonlinear import require_linear
from ppm.prox.agents import WarmAgent
from ppm.prox.certificate import certify
from ppm.prox.draws import APPROXIMATE, ApproximationWarning, normal_like, perturbed
from ppm.prox.solver import KrylovMethod, Solution, enough_steps, iterate
from ppm.prox.stopping import ErrorBound, Goal
from ppm.prox.weights import Weighted, checked_weights


class ConvergenceWarning(UserWarning):
    """A solver stopped short, in a call that returns only the image."""


class ProximalMap(nn.Module):
    """F(v; y) = argmin_x ‖y − A x‖² / (2σ²) + ‖x − v‖² / (2γ²). It depends on σ and γ only through λ = σ²/γ².

    All maps share these calls. v is (batch, *A.input_shape*), y is (batch, *A.output_shape*), and each image of a batch
    converges on its own.

    Gradients reach v and y through ``F(v, y)`` and `solve`: through the network for a plain call, and by one more solve
    for an iterated one. `descend` and warm agents pass none.

    Args:
        A: The operator.
        sigma: The standard deviation of the noise in y.
        gamma: How far F may move from v, in the units of v.

    Raises:
        InputError: If σ or γ is not positive. From a call, if v or y has the wrong shape or is not finite.
    """

    needs_no_network: ClassVar[bool] = False
    """Whether a network that is only set up, and not trained, would add nothing to this kind of map."""
    description: ClassVar[str] = "a proximal map"
    """What a result's account calls it."""
    warm_steps: int = 3
    """How many steps in each call keep a warm agent up with MACE, unless it `inverts_exactly`."""
    _default_tol = 1e-2
    """What a direct method iterates to where it does not apply, as under weights."""

    def __init__(self, A: LinearOperator, *, sigma: float, gamma: float) -> None:
        super().__init__()
        self._require_suitable(A)
        self.operator = A
        self.sigma, self.gamma = positive_number("sigma", sigma), positive_number("gamma", gamma)

    @property
    def lam(self) -> float:
        """λ = σ²/γ²."""
        return (self.sigma / self.gamma) ** 2

    def inverts_exactly(self) -> bool:
        """Whether, without weights, one warm step is already the solution."""
        return False

    def forward(self, v: Images, y: Measurements) -> Images:
        """F(v; y), with a `ConvergenceWarning` if the solver stops short."""
        return self._value(self.solve(v, y))

    def solve(
        self,
        v: Images,
        y: Measurements,
        tol: float | None = None,
        max_iter: int | None = None,
        *,
        weights: Tensor | None = None,
    ) -> Solution:
        """F(v; y) with its error bound.

        Args:
            tol: iterate until the Res-NRMSE of each image is certainly at most this.
            max_iter: the most steps to take. With ``tol`` the default is as many as the conditioning can call for.
            weights: W ≥ 0 in the shape of y, for the data term Σ W (y − A x)² / (2σ²). Zero masks a reading, even NaN.
        """
        y, weights = self._masked(y, weights)
        v, y = self._checked(v, y)
        max_iter = None if max_iter is None else whole_number("max_iter", max_iter)
        if tol is None and weights is None and (solution := self._direct(v, y)):
            return solution
        goal, most_steps = self._default_goal() if tol is None else (ErrorBound(positive_number("tol", tol)), None)
        A, data = self._data_term(y, weights)
        most_steps = max_iter or most_steps or enough_steps(A, self.lam, goal.level)
        solution = iterate(A, self.lam, v, data, self._method(A), goal, most_steps)
        if torch.is_grad_enabled() and any(given is not None and given.requires_grad for given in (v, y, weights)):
            return replace(solution, value=_ImplicitGradient.apply(self, A, solution.value, v, y, weights))
        return solution

    @torch.no_grad()
    def descend(self, v: Images, y: Measurements, steps: int, *, weights: Tensor | None = None) -> Images:
        """About F(v; y), by a fixed number of steps and with no certificate: for ``steps`` + ½ pairs of A and Aᵀ."""
        y, weights = self._masked(y, weights)
        v, y = self._checked(v, y)
        A, data = self._data_term(y, weights)
        method = self._method(A)
        b, size = unit_norm(method.right_hand_side(A, data.to(v.dtype) - A(v)))
        descent = Descent(A, self.lam, method.side, b, method.memory)
        for _ in range(whole_number("steps", steps)):
            descent.step(method.precondition)
        return torch.addcmul(v, descent.h, spread(size, v))

    def sample(
        self,
        v: Images,
        y: Measurements,
        generator: torch.Generator | None = None,
        *,
        tol: float | None = None,
        weights: Tensor | None = None,
    ) -> Images:
        """For each image, a draw from the Gaussian with mean F(v; y) and covariance σ²(AᵀWA + λI)⁻¹.

        It is F(v + γε; y + σW^(−½)w) for standard normal ε and w, so it has the cost and the accuracy of ``F(v, y)``.
        Unlike the map, it depends on σ and γ themselves. Repeat v and y along the batch for several draws.

        Args:
            generator: The source of ε and w, on any device. By default it is torch's global one.
            tol, weights: As for `solve`.

        Warns:
            ApproximationWarning: For a nonlinear operator. The same formula is then randomised maximum likelihood,
                which follows the posterior only as far as the operator is linear over the spread of the draws.
        """
        if not isinstance(generator, torch.Generator | None):
            raise InputError(f"generator must be like torch.Generator().manual_seed(0), but it is {generator!r}.")
        y, weights = self._masked(y, weights)
        noise = partial(normal_like, generator=generator)
        v, y = perturbed(*self._checked(v, y), weights, self.sigma, self.gamma, noise)
        if not self.operator.is_linear:
            warnings.warn(APPROXIMATE, ApproximationWarning, stacklevel=2)
        return self(v, y) if tol is None and weights is None else self._solved(v, y, tol, weights)

    def agent(
        self, y: Measurements, steps: int | None = None, tol: float | None = None, *, weights: Tensor | None = None
    ) -> Callable[[Images], Images]:
        """v ↦ F(v; y), for MACE.

        Args:
            steps: take this many steps in each call, from where the last call ended. Such an agent has a state, so make
                a new one for each reconstruction.
            tol: solve to this tolerance in each call instead.
            weights: as for `solve`.
        """
        y, weights = self._masked(y, weights)
        require_batch("y", y, self.operator.output_shape)
        require_finite("y", y)
        if steps is not None and tol is not None:
            raise InputError("Give an agent either steps or tol, not both.")
        if steps is not None:
            return self._warm_agent(y, weights, whole_number("steps", steps))
        if tol is None and weights is None:
            return self._plain_agent(y)
        return partial(self._solved, y=y, tol=None if tol is None else positive_number("tol", tol), weights=weights)

    def with_parameters(self, *, sigma: float | None = None, gamma: float | None = None) -> Self:
        """The same operator and solver at another σ or γ. Nothing is copied or trained."""
        other = copy.copy(self)
        other.sigma = positive_number("sigma", self.sigma if sigma is None else sigma)
        other.gamma = positive_number("gamma", self.gamma if gamma is None else gamma)
        return other

    def extra_repr(self) -> str:
        return f"sigma={self.sigma:g}, gamma={self.gamma:g}"

    def require_unchanged_operator(self) -> None:
        """Refuse to go on if the map was fitted to the operator, and the functions behind it have changed since."""

    def takes_one_call(self) -> bool:
        """Whether ``F(v, y)`` at this σ and γ is one pass through a network."""
        return False

    def _require_suitable(self, A: Operator) -> None:
        require_operator(A)
        require_linear(A, type(self).__name__, "Use GaussNewton, or ppm.fit.")

    def _warm_agent(self, y: Measurements, weights: Tensor | None, steps: int) -> Callable[[Images], Images]:
        A, data = self._data_term(y, weights)
        return WarmAgent(A, self.lam, data, self._method(A), steps)

    def _method(self, A: LinearOperator) -> KrylovMethod:
        """How to descend for the map's operator, or for that with weights."""
        return KrylovMethod()

    def _direct(self, v: Images, y: Measurements) -> Solution | None:
        """The solution without iterating, if this map has one."""
        return None

    def _default_goal(self) -> tuple[Goal, int | None]:
        """What ``solve`` iterates to without a tolerance, and any limit on its steps."""
        return ErrorBound(self._default_tol), None

    def _plain_agent(self, y: Measurements) -> Callable[[Images], Images]:
        return partial(self, y=y)

    def _solved(self, v: Images, y: Measurements, tol: float | None, weights: Tensor | None) -> Images:
        return self._value(self.solve(v, y, tol, weights=weights))

    def _masked(self, y: Measurements, weights: Tensor | None) -> tuple[Measurements, Tensor | None]:
        """y with zeros for whatever has no weight and is not finite, and the checked weights."""
        if weights is None:
            return y, None
        require_batch("y", y, self.operator.output_shape)
        weights = checked_weights(weights, y)
        return torch.where((weights > 0) | y.isfinite(), y, 0), weights

    def _data_term(self, y: Measurements, weights: Tensor | None) -> tuple[LinearOperator, Measurements]:
        if weights is None:
            return self.operator, y
        A = Weighted(self.operator, weights)
        return A, A.whitened(y)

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
    """The gradient of the exact map, by one more solve.

    With q = (AᵀWA + λI)⁻¹g, it is λq for v, W ⊙ A q for y, and (y − A x) ⊙ A q for W.
    """

    @staticmethod
    def forward(
        ctx: Any, F: ProximalMap, A: LinearOperator, x: Images, v: Images, y: Measurements, weights: Tensor | None
    ) -> Images:
        ctx.F, ctx.A = F, A
        ctx.misfit = y - F.operator(x) if weights is not None and weights.requires_grad else None
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, g: Images) -> tuple[Tensor | None, ...]:
        F, A = ctx.F, ctx.A
        # λq = F(g; 0). A q magnifies its error by up to the condition number, hence float64 and the tight tolerance.
        zero = g.new_zeros(len(g), *A.output_shape, dtype=torch.float64)
        goal = ErrorBound(1e-10 if g.dtype == torch.float64 else 1e-6)
        lam_q = iterate(A, F.lam, g.double(), zero, F._method(A), goal, enough_steps(A, F.lam, goal.level)).value
        Aq = (F.operator(lam_q) / F.lam).to(g.dtype)
        for_y = Aq * A.weights if isinstance(A, Weighted) else Aq
        return None, None, None, lam_q.to(g.dtype), for_y, None if ctx.misfit is None else Aq * ctx.misfit
