"""Operators that are differentiable but not linear, and their Jacobians."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NoReturn, Self

import torch
from torch import Tensor, nn

from ppm.batched import Images, Measurements
from ppm.checks import require_batch
from ppm.errors import InputError
from ppm.operators.base import LinearOperator
from ppm.operators.general import Operator, checked_shape
from ppm.operators.inspection import home_of, working_dtypes
from ppm.precision import backward_in_full_precision, full_precision

Product = Callable[[Tensor, Tensor], Tensor]


class Jacobian(LinearOperator):
    """J(x) for one batch of images x. That of a single image serves a batch of any size."""

    def __init__(
        self, A: Operator, x: Images, times: Callable[[Tensor], Tensor], transposed: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(A.input_shape, A.output_shape)
        self.device, self.periodic, self.may_use_tf32 = x.device, A.periodic, A.may_use_tf32
        self._point, self._products = x, (times, transposed)

    def _forward(self, x: Images) -> Measurements:
        return self._each(self._products[0], x)

    def _adjoint(self, y: Measurements) -> Images:
        return self._each(self._products[1], y)

    def _each(self, product: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
        parts = [product(part) for part in batch.to(self._point.dtype).split(len(self._point))]
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).to(batch.dtype)

    def scaled(self, factors: Measurements) -> "Jacobian":
        """diag(factors) J."""
        times, transposed = self._products
        return Jacobian(self, self._point, lambda d: factors * times(d), lambda u: transposed(factors * u))


class NonlinearOperator(Operator):
    """y = A(x), for any differentiable function of batched tensors that treats each image on its own.

    The Jacobian's products, yours or autograd's, are checked against finite differences before a training.

    Args:
        forward: x ↦ A(x). If it is a module, it moves with ``.to(device)``.
        shape: the shape of x without the batch, channels first.
        jvp: (x, d) ↦ J(x) d. Without it, and likewise without ``vjp``, autograd derives the product.
        vjp: (x, u) ↦ J(x)ᵀu.
        value_range: what the values of an image usually lie between. A map trains on pictures in this range.
        initial_guess: y ↦ a first image. By default it is a step from the middle of ``value_range``.
        device: where the functions expect their input; by default where the tensors are that ``forward`` holds.
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        shape: Sequence[int],
        *,
        jvp: Product | None = None,
        vjp: Product | None = None,
        value_range: Sequence[float] = (0.0, 1.0),
        initial_guess: Callable[[Tensor], Tensor] | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        shape, (low, high) = checked_shape(shape), _checked_value_range(value_range)
        middle = torch.full((2, *shape), (low + high) / 2, device=home_of(forward) if device is None else device)
        dtypes, response = working_dtypes("forward", forward, middle)
        super().__init__(shape, response.shape[1:])
        self.device, self.value_range, self.dtypes = response.device, (low, high), dtypes
        # In a tuple, a module's weights stay out of the optimiser and the model file.
        self._functions: tuple[Any, ...] = (forward, jvp, vjp, initial_guess)

    def forward(self, x: Images) -> Measurements:
        """A(x), with gradients if the function has them."""
        require_batch("x", x, self.input_shape)
        copy = self._accepted(x).clone()
        first_step = copy.grad_fn
        with torch.autocast("cpu" if x.is_cpu else "cuda", enabled=False), full_precision():
            Ax = self._functions[0](copy)
        backward_in_full_precision(Ax, first_step)
        return Ax.to(torch.promote_types(x.dtype, torch.float32))

    def linearized(self, x: Images) -> tuple[Measurements, Jacobian]:
        """A(x) and J(x)."""
        _, jvp, vjp, _ = self._functions
        point = self._accepted(x.detach())
        if jvp is not None and vjp is not None:
            with torch.no_grad():
                return self(x), Jacobian(self, point, partial(jvp, point), partial(vjp, point))
        Ax, times, transposed = _by_autograd(self, point)
        times, transposed = partial(jvp, point) if jvp else times, partial(vjp, point) if vjp else transposed
        return Ax.to(x.dtype), Jacobian(self, point, times, transposed)

    def typical(self) -> tuple[Images, Measurements, Jacobian]:
        """A flat image in the middle of ``value_range``, with A and J there."""
        like = torch.empty(0, dtype=torch.float32, device=self.device)

        def make() -> tuple[Images, Measurements, Jacobian]:
            x = like.new_full((1, *self.input_shape), sum(self.value_range) / 2)
            return x, *self.linearized(x)

        return self.constant("typical", like, make)

    def initial_guess(self, y: Measurements) -> Images:
        require_batch("y", y, self.output_shape)
        if (guess := self._functions[3]) is not None:
            return guess(y)
        x, Ax, J = self.typical()
        return (x + J.initial_guess(y - Ax)).clamp(*self.value_range)

    def typical_gamma(self) -> float:
        low, high = self.value_range
        return 0.05 * (high - low)

    def probe(self, noise: Images) -> Measurements:
        return self(self.within_range(noise))

    def within_range(self, noise: Images) -> Images:
        """An image that stays clear of the ends of ``value_range``, where a function may have a kink."""
        low, high = self.value_range
        return (low + high) / 2 + 0.4 * (high - low) * noise.tanh()

    def adjoint(self, y: Measurements) -> NoReturn:
        raise InputError(f"{type(self).__name__} is nonlinear, so it has no adjoint. A.linearized(x) gives J(x).")

    def norm(self) -> NoReturn:
        raise InputError(f"{type(self).__name__} is nonlinear, so it has no norm. A.linearized(x) gives J(x).")

    def _accepted(self, x: Images) -> Images:
        return x if x.dtype in self.dtypes else x.to(self.dtypes[0])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        for function in self._functions:
            if isinstance(owner := getattr(function, "__self__", function), nn.Module) and owner is not self:
                owner.to(self.device)
        return self


def require_linear(A: Any, needed_by: str, instead: str) -> None:
    if isinstance(A, Operator) and not A.is_linear:
        raise InputError(f"{needed_by} needs a linear operator, but this {type(A).__name__} is nonlinear. {instead}")


def _by_autograd(A: NonlinearOperator, point: Images) -> tuple[Measurements, Callable, Callable]:
    """J d is the gradient of Jᵀu in u. Unlike forward-mode autograd, that works through our linear operators."""
    with torch.inference_mode(False), torch.enable_grad():
        x = point.clone().requires_grad_()
        Ax = A(x)
    if not Ax.requires_grad:
        raise InputError("autograd cannot differentiate forward. Write it in torch, or pass jvp= and vjp=.")

    def gradient(outputs: Tensor, inputs: Tensor, direction: Tensor) -> Tensor:
        with torch.inference_mode(False):
            return torch.autograd.grad(outputs, inputs, direction.clone(), retain_graph=True)[0]

    @cache
    def transposed_graph() -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            u = torch.zeros_like(Ax, requires_grad=True)
            return torch.autograd.grad(Ax, x, u, create_graph=True)[0], u

    return Ax.detach(), lambda d: gradient(*transposed_graph(), d), partial(gradient, Ax, x)


def _checked_value_range(ends: Any) -> tuple[float, float]:
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = 0.0
    if not 0 < high - low < float("inf"):
        raise InputError(f"value_range must be two finite numbers, (low, high), but it is {ends!r}.")
    return low, high
