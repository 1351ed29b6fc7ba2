"""The base class of all linear operators, and their products."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, PerImage, dot, ratio, spread
from ppm.checks import require_batch
from ppm.errors import InputError
from ppm.operators.general import Operator, rebuilt
from ppm.operators.rotations import Rotations
from ppm.precision import full_precision


def seeded_noise(shape: Sequence[int], seed: int, device: torch.device, count: int = 1) -> Tensor:
    """Standard normal float32 probes that leave the global generator alone."""
    return torch.randn(count, *shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float32).to(device)


class LinearOperator(Operator):
    """A real linear map A from images to measurements, with its transpose Aᵀ.

    A subclass implements ``_forward`` and ``_adjoint`` on batches. Results take the dtype and device of the input, and
    gradients flow through the transpose, so neither method needs to be differentiable. Both run without autocast and
    TF32. ``A @ B`` applies B and then A, and ``2 * A`` scales.
    """

    is_linear = True
    adjoint_is_approximate: bool = False
    """Whether ``adjoint`` is knowingly not the transpose, so that training accepts it."""
    normal_is_convolution: bool = False
    """Whether ``normal`` is one convolution, so much quicker than A and then Aᵀ that the iteration keeps to it."""
    is_shift_invariant: bool = False
    """Whether AᵀA is one convolution but for aliasing, and weighs all directions alike, so that one filter suits it."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        parent = next(base for base in cls.__bases__ if issubclass(base, LinearOperator))
        if cls.closed_form is not parent.closed_form and "has_closed_form" not in vars(cls):
            cls.has_closed_form = True
        rewritten = any(getattr(cls, name) is not getattr(parent, name) for name in ("_forward", "_adjoint", "_normal"))
        if rewritten and "may_use_tf32" not in vars(cls):
            cls.may_use_tf32 = True

    def __init__(self, input_shape: Sequence[int], output_shape: Sequence[int]) -> None:
        super().__init__(input_shape, output_shape)
        self._norm: float | None = None

    @property
    def exact_adjoint(self) -> bool:
        """Whether ``adjoint`` is the true transpose. Without that there is no error bound."""
        return not self.adjoint_is_approximate

    @property
    def rounding(self) -> float:
        """A bound on the error of A x and Aᵀy for float64 input, relative to ‖A‖‖x‖ and ‖A‖‖y‖."""
        return 1e-15

    def _forward(self, x: Images) -> Measurements:
        raise NotImplementedError

    def _adjoint(self, y: Measurements) -> Images:
        raise NotImplementedError

    def _normal(self, x: Images) -> Images:
        return self._adjoint(self._forward(x))

    def forward(self, x: Images) -> Measurements:
        """A x."""
        require_batch("x", x, self.input_shape)
        return _apply_linear(x, self._forward, self._adjoint, self.may_use_tf32)

    def adjoint(self, y: Measurements) -> Images:
        """Aᵀy."""
        require_batch("y", y, self.output_shape)
        return _apply_linear(y, self._adjoint, self._forward, self.may_use_tf32)

    def normal(self, x: Images) -> Images:
        """AᵀA x."""
        if not self.normal_is_convolution:
            return self.adjoint(self(x))
        require_batch("x", x, self.input_shape)
        return _apply_linear(x, self._normal, self._normal, self.may_use_tf32)

    def linearized(self, x: Images) -> tuple[Measurements, LinearOperator]:
        """A x and A, since a linear operator is its own Jacobian."""
        return self(x), self

    def typical(self) -> tuple[Images, Measurements, LinearOperator]:
        """The zero image, its zero measurement, and A."""
        zero = torch.zeros((), dtype=torch.float32, device=self.device)
        return zero.new_zeros(1, *self.input_shape), zero.new_zeros(1, *self.output_shape), self

    def initial_guess(self, y: Measurements) -> Images:
        """A cheap first reconstruction: by default, the multiple of Aᵀy that fits y best."""
        x = self.adjoint(y)
        Ax = self(x)
        return spread(ratio(dot(x, x), dot(Ax, Ax)), x) * x

    def closed_form(self, r: Measurements, lam: float) -> Images:
        """(AᵀA + λI)⁻¹ Aᵀr, where ``has_closed_form``."""
        raise NotImplementedError

    def normal_spectrum(self) -> tuple[tuple[int, ...], Tensor] | None:
        """A grid, and on it the real FFT of a convolution that is close to AᵀA, if theory gives one.

        The spectral network then starts from that, and spares the dozens of products by which it would probe A.
        """
        return None

    def symmetries(self) -> list[tuple[Tensor, Tensor]]:
        """Mirrorings and quarter turns of the image that only reorder the measurement, if any are known.

        Each is a 2 × 2 matrix, and for each entry of the flattened measurement the entry that it becomes.
        """
        return []

    def unit_for(self, contrast: float) -> float:
        return contrast

    def pixel_weights(self, weights: Measurements) -> tuple[Images, PerImage]:
        """A pixel meets AᵀW / Aᵀ1 (after Fessler and Booth 1999).

        That is a mean of weights only if A has no negative entries; where it proves to be none, all pixels count alike.
        """
        W = weights
        met, coverage = self.adjoint(W), self.constant("coverage", W, lambda: self.adjoint(torch.ones_like(W[:1])))
        slack = 0.02 * coverage.abs().max()
        is_mean = (coverage.min() > -slack) & (met.flatten(1).amin(1) > -slack * W.flatten(1).amax(1))
        mean = torch.where(is_mean, ratio(met.flatten(1).sum(1), coverage.sum()), W.flatten(1).mean(1))
        mean = mean.masked_fill(mean <= 0, 1)
        local = met.clamp_min(0) / (coverage * spread(mean, met))
        return torch.where(spread(is_mean, met) & (coverage > slack), local, 1), mean

    def norm(self) -> float:
        """‖A‖, estimated from below by power iteration."""
        if self._norm is None:
            self._norm = self._power_iteration(seeded_noise(self.input_shape, 0, self.device), rtol=1e-3)
        return self._norm

    @torch.no_grad()
    @full_precision()
    def _power_iteration(self, x: Images, rtol: float) -> float:
        estimate = 0.0
        for _ in range(50):
            Ax = self(x / x.double().norm().item())
            previous, estimate = estimate, Ax.double().norm().item()
            if not abs(estimate - previous) > rtol * estimate:
                break
            x = self.adjoint(Ax / estimate)
        return estimate

    def __matmul__(self, other: LinearOperator) -> LinearOperator:
        if isinstance(other, Operator) and not isinstance(other, LinearOperator):
            raise InputError("A @ B needs linear operators, but B is nonlinear. Wrap x ↦ A(B(x)) in NonlinearOperator.")
        if not isinstance(other, LinearOperator):
            raise InputError(f"A @ B takes two operators, but B is a {type(other).__name__}. To apply A, call A(x).")
        return Composition(self, other)

    def __mul__(self, factor: float) -> LinearOperator:
        return Scaled(factor, self)

    __rmul__ = __mul__
    # Without this NumPy would make an array of its scalar times an operator.
    __array_ufunc__ = None

    def __truediv__(self, divisor: float) -> LinearOperator:
        return Scaled(1 / _checked_factor(divisor), self)

    def __neg__(self) -> LinearOperator:
        return Scaled(-1, self)


class Scaled(LinearOperator):
    """c A. Whatever is known of A carries over."""

    may_use_tf32 = False

    def __init__(self, factor: float, operator: LinearOperator | dict[str, Any]) -> None:
        A = operator if isinstance(operator, LinearOperator) else rebuilt(operator)
        super().__init__(A.input_shape, A.output_shape)
        self.factor, self.operator, self.device = _checked_factor(factor), A, A.device
        self.has_closed_form, self.normal_is_convolution = A.has_closed_form, A.normal_is_convolution
        self.adjoint_is_approximate, self.periodic = A.adjoint_is_approximate, A.periodic
        self.subject, self.measures_projections = A.subject, A.measures_projections
        self.is_shift_invariant = A.is_shift_invariant

    @property
    def exact_adjoint(self) -> bool:
        return self.operator.exact_adjoint

    @property
    def rounding(self) -> float:
        return self.operator.rounding + super().rounding

    def _forward(self, x: Images) -> Measurements:
        return self.factor * self.operator(x)

    def _adjoint(self, y: Measurements) -> Images:
        return self.factor * self.operator.adjoint(y)

    def _normal(self, x: Images) -> Images:
        return self.factor**2 * self.operator.normal(x)

    def initial_guess(self, y: Measurements) -> Images:
        return self.operator.initial_guess(y) / self.factor

    def closed_form(self, r: Measurements, lam: float) -> Images:
        return self.operator.closed_form(r, lam / self.factor**2) / self.factor

    def normal_spectrum(self) -> tuple[tuple[int, ...], Tensor] | None:
        known = self.operator.normal_spectrum()
        return known and (known[0], self.factor**2 * known[1])

    def patch(self, size: int) -> LinearOperator:
        return self.factor * self.operator.patch(size)

    def visible(self, x: Images) -> Images:
        return self.operator.visible(x)

    def support(self, like: Tensor) -> Tensor | None:
        return self.operator.support(like)

    def symmetries(self) -> list[tuple[Tensor, Tensor]]:
        return self.operator.symmetries()

    def rotations(self) -> Rotations | None:
        rotations = self.operator.rotations()
        if rotations is None or (coupling := rotations.coupling) is None:
            return rotations
        return replace(rotations, coupling=lambda apart: self.factor**2 * coupling(apart))

    def norm(self) -> float:
        return abs(self.factor) * self.operator.norm()

    def settings(self) -> dict[str, Any] | None:
        record = self.operator.record()
        return None if record["settings"] is None else {"factor": self.factor, "operator": record}

    def __repr__(self) -> str:
        return f"{self.factor:g} * {self.operator!r}"


class Composition(LinearOperator):
    """x ↦ outer(inner(x))."""

    may_use_tf32 = False

    def __init__(self, outer: LinearOperator | dict[str, Any], inner: LinearOperator | dict[str, Any]) -> None:
        A, B = (part if isinstance(part, LinearOperator) else rebuilt(part) for part in (outer, inner))
        if A.input_shape != B.output_shape:
            raise InputError(f"In A @ B, B gives shape {B.output_shape}, but A takes {A.input_shape}. B acts first.")
        super().__init__(B.input_shape, A.output_shape)
        self.outer, self.inner, self.device = A, B, A.device if B.device.type == "cpu" else B.device
        self.adjoint_is_approximate = A.adjoint_is_approximate or B.adjoint_is_approximate
        self.periodic = A.periodic and B.periodic
        self.subject = "ct" if "ct" in (A.subject, B.subject) else B.subject
        keeps_axes = len(A.input_shape) == len(A.output_shape)
        self.measures_projections = A.measures_projections or (B.measures_projections and keeps_axes)

    @property
    def exact_adjoint(self) -> bool:
        return self.outer.exact_adjoint and self.inner.exact_adjoint

    @property
    def rounding(self) -> float:
        """Each part rounds relative to its own norm, and the product's may be far smaller than theirs."""
        return (self.outer.rounding + self.inner.rounding) * self.outer.norm() * self.inner.norm() / self.norm()

    def _forward(self, x: Images) -> Measurements:
        return self.outer(self.inner(x))

    def _adjoint(self, y: Measurements) -> Images:
        return self.inner.adjoint(self.outer.adjoint(y))

    def initial_guess(self, y: Measurements) -> Images:
        """Each part's guess in turn, in the multiple that fits y best."""
        x = self.inner.initial_guess(self.outer.initial_guess(y))
        Ax = self(x)
        return spread(ratio(dot(Ax, y), dot(Ax, Ax)), x) * x

    def visible(self, x: Images) -> Images:
        seen = self.inner.visible(x)
        return self.outer.visible(seen) if seen.shape[-2:] == self.outer.input_shape[-2:] else seen

    def support(self, like: Tensor) -> Tensor | None:
        return self.inner.support(like)

    def settings(self) -> dict[str, Any] | None:
        records = {"outer": self.outer.record(), "inner": self.inner.record()}
        return None if any(record["settings"] is None for record in records.values()) else records

    def __repr__(self) -> str:
        return f"({self.outer!r} @ {self.inner!r})"


def _apply_linear(
    x: Tensor, linear: Callable[[Tensor], Tensor], transpose: Callable[[Tensor], Tensor], may_use_tf32: bool
) -> Tensor:
    """``linear(x)`` in full precision, with ``transpose`` as its gradient."""
    if x.element_size() < 4:
        x = x.float()
    if x.requires_grad and torch.is_grad_enabled():
        return _Linear.apply(x, linear, transpose, may_use_tf32)
    with full_precision() if may_use_tf32 else nullcontext():
        if x.device.type in ("cpu", "cuda") and torch.is_autocast_enabled(x.device.type):
            with torch.autocast(x.device.type, enabled=False):
                return linear(x)
        return linear(x)


class _Linear(torch.autograd.Function):
    """The gradient of a linear map is its transpose, so the forward pass keeps nothing."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, linear: Any, transpose: Any, may_use_tf32: bool) -> Tensor:
        ctx.transposed = (transpose, linear, may_use_tf32)
        return _apply_linear(x, linear, transpose, may_use_tf32)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return _apply_linear(gradient, *ctx.transposed), None, None, None


def _checked_factor(factor: Any) -> float:
    number = factor.item() if isinstance(factor, Tensor) and factor.ndim == 0 else factor
    if not isinstance(number, numbers.Real) or not 0 < abs(float(number)) < math.inf:
        shown = repr(number) if isinstance(number, numbers.Number) else f"a {type(number).__name__}"
        raise InputError(
            f"An operator is scaled by one finite real number other than zero, not {shown}. "
            "Compose operators as A @ B, and wrap a mask in FunctionOperator."
        )
    return float(number)
