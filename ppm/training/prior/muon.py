"""The Muon optimiser (Jordan et al. 2024): momentum, with the singular values of each layer's update made equal.

torch's own takes only matrices, and works in bf16, which most processors emulate slowly.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_QUINTIC = (3.4445, -4.775, 2.0315)  # Steep at zero: five rounds take all but the least singular values near 1.


class Muon(torch.optim.Optimizer):
    """Each step moves a parameter by about ``lr`` in root mean square. Only convolutions' weights decay."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    state = self.state[parameter]
                    if not state:
                        state["momentum"] = torch.zeros_like(parameter)
                    ahead = parameter.grad.lerp(state["momentum"].lerp_(parameter.grad, 1 - _MOMENTUM), _MOMENTUM)
                    rows = len(parameter) if parameter.ndim == 4 else 1
                    update = orthogonalized(ahead.reshape(rows, -1))
                    if parameter.ndim == 4:
                        parameter.mul_(1 - group["lr"] * group["weight_decay"])
                    parameter.sub_(update.view(parameter.shape), alpha=group["lr"] * math.sqrt(max(update.shape)))
        return loss


def orthogonalized(matrix: Tensor) -> Tensor:
    """About UVᵀ of ``matrix`` = USVᵀ. The Newton–Schulz iteration runs on the Gram matrix, which is much smaller."""
    a, b, c = _QUINTIC
    matrix = matrix / (matrix.norm() + 1e-12)
    gram = matrix @ matrix.T
    product = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    for _ in range(5):
        factor = torch.addmm(gram, gram, gram, beta=b, alpha=c)
        factor.diagonal().add_(a)
        product, gram = factor @ product, factor @ gram @ factor
    return product @ matrix
