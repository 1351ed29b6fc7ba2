"""A measurement and its weights, in one form whatever form they came in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ppm.batched import Images, Measurements
from ppm.checks import require_finite
from ppm.errors import InputError
from ppm.operators import Operator
from ppm.prox.weights import checked_weights


@dataclass(frozen=True)
class WeightedData:
    """A batch of measurements.

    Attributes:
        y: Zero where its weight is. It may have several channels where the operator has one.
        weights: Inverse variances of the shape of y, or None if they are all 1.
    """

    y: Measurements
    weights: Measurements | None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, images: slice | list[int]) -> Self:
        return self._each(lambda values: values[images])

    def to(self, device: torch.device) -> Self:
        return self._each(lambda values: values.to(device))

    def in_units_of(self, unit: float) -> Self:
        return replace(self, y=self.y / unit)

    def planes(self, A: Operator) -> Self:
        """With the channels that A takes one by one moved into the batch."""
        return self._each(lambda values: values.reshape(-1, *A.output_shape))

    def _each(self, change: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(change(self.y), None if self.weights is None else change(self.weights))


def checked_data(A: Operator, y: Any, weights: Any) -> WeightedData:
    """y as (batch, channel, …), from an array or a tensor that may lack the batch axis, or the channel too."""
    values = _as_tensor("y", y)
    shape = _batched_shape(A, tuple(values.shape))
    if weights is None:
        require_finite("y", values)
        return WeightedData(values.reshape(shape), None)
    W = _as_tensor("weights", weights).to(values)
    if not checked_weights(W, values).any():
        raise InputError("weights is zero everywhere, which leaves no reading to reconstruct from.")
    values = values.where(W > 0, 0)
    require_finite("y, where its weight is not zero,", values)
    return WeightedData(values.reshape(shape), W.reshape(shape))


def shaped_like(y: Any, A: Operator, x: Images) -> Any:
    """x without the axes that y came without, and as an array if y was no tensor."""
    missing = len(A.output_shape) + 1 - np.ndim(y)
    if missing > 0:
        x = x[0, 0] if missing > 1 and x.shape[1] == 1 else x[0]
    return x if isinstance(y, Tensor) else x.numpy()


def _batched_shape(A: Operator, shape: tuple[int, ...]) -> tuple[int, ...]:
    wanted = A.output_shape
    by_channel = len(wanted) > 1 and wanted[0] == A.input_shape[0] == 1
    for full in (shape, (1, *shape), (1, 1, *shape)):
        fits = full[1:] == wanted or (by_channel and full[2:] == wanted[1:])
        if fits and 0 not in full:
            return full
    advice = " Channels come first: use np.moveaxis(y, -1, 0)." if shape[:-1] == wanted[1:] else ""
    raise InputError(f"y has shape {shape}, but the operator gives {wanted}, or a batch of one or more.{advice}")


def _as_tensor(name: str, values: Any) -> Tensor:
    """In float64 if it came so, and otherwise in float32."""
    if np.ma.is_masked(values):
        raise InputError(
            f"{name} is a masked array. Pass y.filled(0), and weights=~y.mask to leave those readings out."
        )
    if not isinstance(values, Tensor):
        try:
            array = np.asarray(values)
            # torch takes neither negative strides nor the other byte order.
            values = torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a tensor or an array of numbers, not {type(values).__name__}.") from error
    if values.is_complex():
        raise InputError(f"{name} is complex. Put the real and imaginary parts in separate channels.")
    return values.detach().to(torch.float64 if values.dtype == torch.float64 else torch.float32)
