"""The base class of all networks."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from ppm.batched import Images, Measurements
from ppm.operators import LinearOperator

Side = Literal["image", "measurement"]


class Network(nn.Module):
    """An approximate inverse, on either side of

        h = (AᵀA + λI)⁻¹ Aᵀr = Aᵀ (AAᵀ + λI)⁻¹ r,        r = y − A v.

    On the image side ``forward`` stands in for the first inverse, and on the measurement side for the second.
    """

    name: str
    side: Side = "image"
    symmetric: bool = True
    """Whether it is linear and symmetric, so that CG needs to remember only its last direction."""
    exact: bool = False
    """Whether set-up alone has made the network exact, so that training could only harm it."""

    def __init__(self, lam: float) -> None:
        super().__init__()
        self.lam = lam

    def correction(self, A: LinearOperator, r: Measurements) -> Images:
        """h, for one Aᵀ and one pass through the network."""
        if self.side == "image":
            h = self.solve(A.adjoint(r))
            return h if (support := A.support(h)) is None else h * support
        return A.adjoint(self.solve(r))

    def solve(self, b: Tensor) -> Tensor:
        """``forward`` in the precision of the weights, with the result in that of ``b``."""
        return self(b) if b.dtype == self.dtype else self(b.to(self.dtype)).to(b.dtype)

    @cached_property
    def dtype(self) -> torch.dtype:
        return next(self.parameters()).dtype

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        vars(self).pop("dtype", None)
        return super()._apply(fn, recurse)

    def settings(self) -> dict[str, Any]:
        """JSON values from which the constructor rebuilds the network, but for its weights."""
        raise NotImplementedError
