"""What linear and nonlinear operators share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor, nn

from ppm.batched import Images, Measurements, PerImage
from ppm.checks import whole_number
from ppm.errors import InputError
from ppm.operators.memory import keep_freed_memory
from ppm.operators.rotations import Rotations

T = TypeVar("T")


def checked_shape(shape: Sequence[int], axes: int | None = None) -> tuple[int, ...]:
    """``shape`` as a tuple of positive ints, with ``axes`` entries if that is given."""
    sides = tuple(shape) if hasattr(shape, "__iter__") else ()
    if not sides or len(sides) != (axes or len(sides)):
        names = "channel, slices, height, width" if axes == 4 else "channel, height, width"
        raise InputError(f"shape leaves the batch out and is ({names}), but it is {shape!r}.")
    return tuple(whole_number("Each side of shape", side) for side in sides)


class Operator(nn.Module):
    """A map from a batch of images to a batch of measurements.

    It is an ``nn.Module``: it takes float32 and float64, follows ``.to(device)``, and passes gradients.

    Args:
        input_shape: Of one image, channels first and without the batch axis.
        output_shape: The same for one measurement.

    Raises:
        InputError: From any call, if its argument is not (batch, *that shape*).
    """

    is_linear: ClassVar[bool] = False
    """Whether A is a `LinearOperator`. Code that works for both kinds uses ``linearized`` or ``typical`` instead."""
    has_closed_form: bool = False
    """Whether ``closed_form`` exists. Writing that method sets it."""
    may_use_tf32: bool = True
    """Whether A may hold a dense product or a ``conv2d``, so that each call has to turn TF32 off."""
    periodic: bool = False
    """Whether A wraps around the image's edges."""
    subject: str = "picture"
    """What A usually images, "picture" or "ct": it chooses the sample images of an evaluation."""
    measures_projections: bool = False
    """Whether a measurement is (channel, views, detectors), or (channel, views, rows, columns)."""

    kinds: ClassVar[dict[str, type[Any]]] = {}
    """The imported subclasses that a model file may name."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "settings" in vars(cls):
            Operator.kinds.setdefault(cls.__name__, cls)

    def __init__(self, input_shape: Sequence[int], output_shape: Sequence[int]) -> None:
        super().__init__()
        self.input_shape = checked_shape(input_shape)
        self.output_shape = checked_shape(output_shape)
        self.device = torch.device("cpu")
        self._constants: dict[tuple[str, torch.device, torch.dtype], Any] = {}
        keep_freed_memory()

    def linearized(self, x: Images) -> tuple[Measurements, Any]:
        """A(x), and the Jacobian J(x) as a `LinearOperator`."""
        raise NotImplementedError

    def typical(self) -> tuple[Images, Measurements, Any]:
        """One image x₀ with A(x₀) and J(x₀), so that A(x) ≈ A(x₀) + J(x₀)(x − x₀) for the usual images."""
        raise NotImplementedError

    def initial_guess(self, y: Measurements) -> Images:
        """A cheap first reconstruction."""
        raise NotImplementedError

    def unit_for(self, contrast: float) -> float:
        """A unit u in which to work on images of this contrast, such that A(x / u) = A(x) / u."""
        return 1.0

    def typical_gamma(self) -> float:
        """The γ at which to train a map of which only σ/γ is given."""
        return 1.0

    def pixel_weights(self, weights: Measurements) -> tuple[Images, PerImage]:
        """The weight that each pixel meets, over the mean for its image, and that mean. By default all count alike."""
        mean = weights.flatten(1).mean(1)
        return weights.new_ones(len(weights), *self.input_shape), mean.masked_fill(mean <= 0, 1)

    def rotations(self) -> Rotations | None:
        """For a scan with even views, whose model treats every direction alike."""
        return None

    def patch(self, size: int) -> Any:
        """A single-channel copy of about ``size`` pixels a side that trains the same network, or else A itself."""
        return self

    def visible(self, x: Images) -> Images:
        """The part of x that lines up with the measurement."""
        return x

    def support(self, like: Tensor) -> Tensor | None:
        """Where A confines the image: ones there and zeros elsewhere, in the dtype and on the device of ``like``."""
        return None

    def probe(self, noise: Images) -> Measurements:
        """The response to an image made of standard normal noise, by which a stored map knows its operator."""
        return self(noise)

    def settings(self) -> dict[str, Any] | None:
        """JSON values from which the constructor rebuilds this operator, or None if there are none."""
        return None

    def record(self) -> dict[str, Any]:
        """The kind and the settings, for `rebuilt`."""
        # A subclass inherits settings that would rebuild its parent instead.
        rebuildable = self.kinds.get(type(self).__name__) is type(self)
        return {"kind": type(self).__name__, "settings": self.settings() if rebuildable else None}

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


def rebuilt(record: dict[str, Any]) -> Any:
    """The operator of an `Operator.record`. Its name is only looked up among classes that are already imported."""
    kind = Operator.kinds.get(record["kind"])
    if kind is None or record["settings"] is None:
        raise InputError(f"It was trained for your own {record['kind']}. Pass that: ppm.load(path, operator=A).")
    return kind(**record["settings"])


def require_operator(A: Any) -> None:
    if not isinstance(A, Operator):
        raise InputError(
            f"{type(A).__name__} is not a LinearOperator. Wrap it in FunctionOperator or MatrixOperator, or in "
            "NonlinearOperator if it is not linear."
        )
