"""The base class of all networks."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from ppm.batched import Images, Measurements, PerImage
from ppm.operators import LinearOperator

Side = Literal["image", "measurement"]
Inverse = Callable[[Tensor], Tensor]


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
        return self.image_correction(A, A.adjoint(r)) if self.side == "image" else A.adjoint(self.solve(r))

    def image_correction(self, A: LinearOperator, z: Images) -> Images:
        """h from z = Aᵀr, on the image side."""
        h = self.solve(z)
        return h if (support := A.support(h)) is None else h * support

    def at(self, lam: float | PerImage) -> Inverse:
        """``solve``, brought as near to the inverse at another λ as the network allows."""
        return self.solve

    def solve(self, b: Tensor) -> Tensor:
        """``forward`` in the precision of the weights, with the result in that of ``b``."""
        return self(b) if b.dtype == self.dtype else self(b.to(self.dtype)).to(b.dtype)

    @cached_property
    def dtype(self) -> torch.dtype:
        return next(self.parameters()).dtype

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Weights stay in float32 at least, as operators do: an inverse magnifies rounding, and FFTs refuse less."""

        def convert(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return tensor.to(result.device) if result.is_floating_point() and result.element_size() < 4 else result

        vars(self).pop("dtype", None)
        with torch.inference_mode(False):
            return super()._apply(convert, recurse)

    def settings(self) -> dict[str, Any]:
        """JSON values from which the constructor rebuilds the network, but for its weights."""
        raise NotImplementedError
