"""Trying a user's function, to learn which precisions it takes and what it returns."""

from collections.abc import Callable

import torch
from torch import Tensor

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
