"""What a user's function takes, returns and holds: its precisions, and tensors that ``.to(device)`` may not reach."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ppm.errors import InputError

USE_CHANNELS = "Put the real and imaginary parts in separate channels."


@torch.no_grad()
def working_dtypes(name: str, function: Callable[[Tensor], Tensor], batch: Tensor) -> tuple[list[torch.dtype], Tensor]:
    """The dtypes that a function accepts, since one that holds weights often takes only theirs, and a result."""
    results, errors = {}, []
    for dtype in (torch.float32, torch.float64):
        try:
            results[dtype] = function(batch.to(dtype, copy=True))
        except (RuntimeError, TypeError, ValueError, IndexError, AssertionError) as error:
            errors.append(error)
    if not results:
        raise InputError(f"{name} fails on a batch of shape {tuple(batch.shape)}: {errors[0]}") from errors[0]
    result = next(iter(results.values()))
    if not isinstance(result, Tensor) or result.ndim < 2 or len(result) != len(batch):
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise InputError(f"{name} must return a tensor that keeps the batch axis, but for 2 items it returns {found}.")
    if result.is_complex():
        raise InputError(f"{name} returns complex values. {USE_CHANNELS}")
    return list(results), result


def held_tensors(function: Callable[..., Any] | None) -> dict[str, Tensor]:
    """By name: those of its closure, the globals that it uses, its bound arguments, and its owner's."""
    if isinstance(function, functools.partial):
        bound = {f"argument {k}": value for k, value in enumerate(function.args)} | function.keywords
        return held_tensors(function.func) | _tensors_among(bound)
    if inspect.isfunction(function):
        variables = inspect.getclosurevars(function)
        return _tensors_among({**variables.globals, **variables.nonlocals})
    owner = getattr(function, "__self__", function)
    return _tensors_among(
        {type(owner).__name__: owner} if isinstance(owner, nn.Module) else getattr(owner, "__dict__", {})
    )


def home_of(function: Callable[..., Any]) -> torch.device:
    """The accelerator that holds any of a function's tensors, or else the CPU."""
    devices = (tensor.device for tensor in held_tensors(function).values())
    return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))


def _tensors_among(values: dict[str, Any]) -> dict[str, Tensor]:
    found = {}
    for name, value in values.items():
        if isinstance(value, Tensor) and value.ndim:  # One without axes mixes with any device.
            found[name] = value
        elif isinstance(value, nn.Module):
            for path, module in value.named_modules(prefix=name):
                own = {**vars(module), **module._parameters, **module._buffers}
                found |= _tensors_among({f"{path}.{key}": t for key, t in own.items() if isinstance(t, Tensor)})
    return found
