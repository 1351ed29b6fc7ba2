"""The base class of all linear operators."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor, nn

from ppm.batched import Images, Measurements, dot, ratio, spread
from ppm.checks import require_batch, whole_number
from ppm.errors import InputError

T = TypeVar("T")


def checked_shape(shape: Sequence[int], axes: int | None = None) -> tuple[int, ...]:
    """``shape`` as a tuple of positive ints, with ``axes`` entries if that is given."""
    sides = tuple(shape) if hasattr(shape, "__iter__") else ()
    if not sides or len(sides) != (axes or len(sides)):
        raise InputError(f"shape leaves the batch out and is (channel, height, width), but it is {shape!r}.")
    return tuple(whole_number("Each side of shape", side) for side in sides)


def seeded_noise(shape: Sequence[int], seed: int, device: torch.device, count: int = 1) -> Tensor:
    """Standard normal float32 probes that leave the global generator alone."""
    return torch.randn(count, *shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float32).to(device)


class LinearOperator(nn.Module):
    """A real linear map A from images to measurements, with its transpose Aᵀ.

    A subclass implements ``_forward`` and ``_adjoint`` on batches. Results take the dtype and device of the input, and
    gradients flow through the transpose, so neither method needs to be differentiable.
    """

    has_closed_form: bool = False
    """Whether ``closed_form`` exists."""
    adjoint_is_approximate: bool = False
    """Whether ``adjoint`` is knowingly not the transpose, so that training accepts it."""
    normal_is_convolution: bool = False
    """Whether ``normal`` is one convolution, so much quicker than A and then Aᵀ that the iteration keeps to it."""
    periodic: bool = False
    """Whether A wraps around the image's edges."""
    subject: str = "picture"
    """What A usually images, "picture" or "ct": it chooses the sample images of an evaluation."""
    measures_projections: bool = False
    """Whether the last two axes of a measurement are views and detectors."""

    kinds: ClassVar[dict[str, type[LinearOperator]]] = {}
    """The imported subclasses that a model file may name."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "settings" in vars(cls):
            LinearOperator.kinds.setdefault(cls.__name__, cls)

    def __init__(self, input_shape: Sequence[int], output_shape: Sequence[int]) -> None:
        super().__init__()
        self.input_shape = checked_shape(input_shape)
        self.output_shape = checked_shape(output_shape)
        self.device = torch.device("cpu")
        self._constants: dict[tuple[str, torch.device, torch.dtype], Any] = {}
        self._norm: float | None = None
        _keep_freed_memory()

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
        return _apply_linear(x, self._forward, self._adjoint)

    def adjoint(self, y: Measurements) -> Images:
        """Aᵀy."""
        require_batch("y", y, self.output_shape)
        return _apply_linear(y, self._adjoint, self._forward)

    def normal(self, x: Images) -> Images:
        """AᵀA x."""
        require_batch("x", x, self.input_shape)
        return _apply_linear(x, self._normal, self._normal) if self.normal_is_convolution else self.adjoint(self(x))

    def initial_guess(self, y: Measurements) -> Images:
        """A cheap first reconstruction: by default, the multiple of Aᵀy that fits y best."""
        x = self.adjoint(y)
        Ax = self(x)
        return spread(ratio(dot(x, x), dot(Ax, Ax)), x) * x

    def closed_form(self, r: Measurements, lam: float) -> Images:
        """(AᵀA + λI)⁻¹ Aᵀr, where ``has_closed_form``."""
        raise NotImplementedError

    def patch(self, size: int) -> LinearOperator:
        """A single-channel copy of about ``size`` pixels a side that trains the same network, or else A itself."""
        return self

    def visible(self, x: Images) -> Images:
        """The part of x that lines up with the measurement."""
        return x

    def support(self, like: Tensor) -> Tensor | None:
        """Where A confines the image: ones there and zeros elsewhere, in the dtype and on the device of ``like``."""
        return None

    def symmetries(self) -> list[tuple[Tensor, Tensor]]:
        """Mirrorings and quarter turns of the image that only reorder the measurement, if any are known.

        Each is a 2 × 2 matrix, and for each entry of the flattened measurement the entry that it becomes.
        """
        return []

    def settings(self) -> dict[str, Any] | None:
        """JSON values from which the constructor rebuilds this operator, or None if there are none."""
        return None

    def norm(self) -> float:
        """‖A‖, estimated from below by power iteration."""
        if self._norm is None:
            self._norm = self._power_iteration(seeded_noise(self.input_shape, 0, self.device), rtol=1e-3)
        return self._norm

    @torch.no_grad()
    def _power_iteration(self, x: Images, rtol: float) -> float:
        estimate = 0.0
        for _ in range(50):
            Ax = self(x / x.double().norm().item())
            previous, estimate = estimate, Ax.double().norm().item()
            if not abs(estimate - previous) > rtol * estimate:
                break
            x = self.adjoint(Ax / estimate)
        return estimate

    def constant(self, name: str, like: Tensor, make: Callable[[], T]) -> T:
        """The result of ``make``, built once for each device and dtype of ``like``.

        These are not buffers: sparse buffers break DDP and ``deepcopy``, and ``.float()`` would round away the
        precision that a later float64 call needs.
        """
        key = (name, like.device, like.dtype)
        if key not in self._constants:
            with torch.inference_mode(False):
                self._constants[key] = make()
        return self._constants[key]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = fn(torch.empty(0, device=self.device)).device
        if device != self.device:
            self.device = device
            self._constants = {}
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_constants": {}}

    def extra_repr(self) -> str:
        return f"{self.input_shape} -> {self.output_shape}"


def _keep_freed_memory() -> None:
    """glibc returns freed arrays to the system, and faulting them in again takes longer than an FFT of their size.

    It stops doing so for arrays up to the largest that it has seen freed, if that is under 32 MiB.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def _apply_linear(x: Tensor, linear: Callable[[Tensor], Tensor], transpose: Callable[[Tensor], Tensor]) -> Tensor:
    if x.element_size() < 4:
        x = x.float()
    if x.requires_grad and torch.is_grad_enabled():
        return _Linear.apply(x, linear, transpose)
    if x.device.type in ("cpu", "cuda") and torch.is_autocast_enabled(x.device.type):
        with torch.autocast(x.device.type, enabled=False):
            return linear(x)
    return linear(x)


class _Linear(torch.autograd.Function):
    """The gradient of a linear map is its transpose, so the forward pass keeps nothing."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, linear: Any, transpose: Any) -> Tensor:
        ctx.transposed = (transpose, linear)
        return _apply_linear(x, linear, transpose)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _apply_linear(gradient, *ctx.transposed), None, None
