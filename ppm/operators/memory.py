"""Large arrays on a CPU, where touching fresh memory takes longer than an FFT of it."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

# glibc maps every array from this size on afresh.
_ALWAYS_FRESH = 2**25
# A piece of this many values stays in the cache from one step to the next.
_PIECE = 2**18


def keep_freed_memory() -> None:
    """glibc returns freed arrays to the system, but for those up to the largest that it has seen freed."""
    torch.empty(_ALWAYS_FRESH - 2**20, dtype=torch.uint8, device="cpu")


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """``like.new_empty(shape)``. A large one comes from NumPy, which unlike torch asks the system for huge pages."""
    if not like.is_cpu or (size := math.prod(shape) * like.element_size()) < _ALWAYS_FRESH:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(size, np.uint8)).view(like.dtype).view(*shape)


def count_pieces(x: Tensor) -> int:
    return math.ceil(x.numel() / _PIECE) if x.is_cpu else 1


def in_pieces(function: Callable[..., Tensor], pieces: int, axis: int, *tensors: Tensor) -> Tensor:
    """``function(*tensors)``, for a function that treats each index of ``axis`` on its own."""
    if pieces <= 1 or (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)):
        return function(*tensors)
    result, start = None, 0
    for parts in zip(*(tensor.chunk(pieces, axis) for tensor in tensors), strict=True):
        piece = function(*parts)
        if result is None:
            shape = list(piece.shape)
            shape[axis] = tensors[0].shape[axis]
            result = empty(shape, piece)
        result.narrow(axis, start, piece.shape[axis]).copy_(piece)
        start += piece.shape[axis]
    assert result is not None
    return result
