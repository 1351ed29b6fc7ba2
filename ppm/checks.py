"""Checks of arguments. Each raises an ``InputError`` that names the argument."""

import math
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ppm.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor


def positive_number(name: str, value: Any) -> float:
    """Return ``value`` as a float if it is finite and above zero."""
    try:
        number = math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be a finite number above zero, but it is {value!r}.")
    return number


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Return ``value`` as an int if it is a whole number of at least ``minimum``."""
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or number < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, but it is {value!r}.")
    return number


def require_batch(name: str, tensor: "Tensor", shape: Sequence[int]) -> None:
    """Require a real floating-point tensor of shape (batch, *shape)."""
    import torch  # not above, so that a command can check its numbers without waiting for it

    if not isinstance(tensor, torch.Tensor):
        raise InputError(f"{name} must be a torch tensor, not {type(tensor).__name__}. Use torch.as_tensor({name}).")
    if tensor.shape[1:] != shape:
        expected = ", ".join(["batch", *map(str, shape)])
        advice = f" Add the batch axis with {name}[None]." if tensor.shape == shape else ""
        raise InputError(f"{name} has shape {tuple(tensor.shape)}, but the operator needs ({expected}).{advice}")
    if not tensor.is_floating_point():
        raise InputError(
            f"{name} has dtype {tensor.dtype}, but must be real floating point. "
            "Convert integers with .float(), and put real and imaginary parts in channels."
        )


def require_finite(name: str, tensor: "Tensor") -> None:
    """Refuse NaN and infinity. On a GPU this waits for the device."""
    # A sum is several times cheaper than isfinite, and only overflow gives it a false alarm.
    if not math.isfinite(tensor.sum().item()) and (count := int((~tensor.isfinite()).sum())):
        raise InputError(f"{name} holds {count} NaN or infinite values. Replace them first, as torch.nan_to_num does.")
