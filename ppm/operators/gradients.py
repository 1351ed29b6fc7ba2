"""Applying a linear map at full width, with its transpose as the gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def apply_linear(x: Tensor, linear: Callable[[Tensor], Tensor], transpose: Callable[[Tensor], Tensor]) -> Tensor:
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
        return apply_linear(x, linear, transpose)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return apply_linear(gradient, *ctx.transposed), None, None
