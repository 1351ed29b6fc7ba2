"""Finding the tensors that a user's function holds, which ``.to(device)`` may not reach."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn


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
