"""The base class of all networks."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from ppm.batched import Images, Measurements, PerImage
from ppm.networks.drift import MARGIN
from ppm.operators import LinearOperator

Side = Literal["image", "measurement"]
Inverse = Callable[[Tensor], Tensor]


class Network(nn.Module):
    """An approximate inverse, on either side of

        h = (AᵀA + λI)⁻¹ Aᵀr = Aᵀ (AAᵀ + λI)⁻¹ r,        r = y − A v.

    On the image side ``forward`` stands in for the first inverse, and on the measurement side for the second.

    A network serves each λ from ``lam / span`` to ``lam * span``. If that is a range, ``forward`` is also told λ.
    """

    name: str
    side: Side = "image"
    symmetric: bool = True
    """Whether it is linear and symmetric, so that CG needs to remember only its last direction."""
    exact: bool = False
    """Whether set-up alone has made the network exact, so that training could only harm it."""

    def __init__(self, lam: float, span: float = 1.0) -> None:
        super().__init__()
        self.lam, self.span = lam, span

    @classmethod
    def restored(cls, settings: dict[str, Any]) -> "Network":
        """The network of these `settings`, without its weights."""
        return cls(**settings)

    def exact_at(self, lam: float) -> bool:
        """Whether ``at(lam)`` is the true inverse."""
        return self.exact and self.serves(lam)

    @property
    def learns(self) -> bool:
        """Whether training has anything to add."""
        return not self.exact

    def serves(self, lam: float) -> bool:
        return abs(math.log(lam / self.lam)) <= math.log(self.span) + 1e-6

    def correction(self, A: LinearOperator, r: Measurements, lam: float | PerImage | None = None) -> Images:
        """h, for one Aᵀ and one pass through the network."""
        if self.side == "image":
            return self.image_correction(A, A.adjoint(r), lam)
        return A.adjoint(self.at(self.lam if lam is None else lam)(r))

    def image_correction(self, A: LinearOperator, z: Images, lam: float | PerImage | None = None) -> Images:
        """h from z = Aᵀr, on the image side."""
        h = self.at(self.lam if lam is None else lam)(z)
        return h if (support := A.support(h)) is None else h * support

    def at(self, lam: float | PerImage) -> Inverse:
        """``solve``, brought as near to the inverse at another λ as the network allows."""
        return partial(self.solve, lam=lam) if self.span > 1 else self.solve

    def solve(self, b: Tensor, **told: Any) -> Tensor:
        """``forward`` in the precision of the weights, with the result in that of ``b``."""
        return self(b, **told) if b.dtype == self.dtype else self(b.to(self.dtype), **told).to(b.dtype)

    def each(self, lam: float | PerImage | None) -> PerImage:
        """λ as a tensor beside the weights, with one entry or one for each image."""
        device = next(self.parameters()).device
        return torch.as_tensor(self.lam if lam is None else lam, dtype=self.dtype, device=device).view(-1)

    def place(self, lam: float | PerImage | None) -> PerImage:
        """Where λ lies in the range, from −1 to 1."""
        return ((self.each(lam) / self.lam).log() / math.log(self.span)).clamp(-MARGIN, MARGIN)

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

    def ratio_settings(self) -> dict[str, Any]:
        return {"lam": self.lam, "span": self.span} if self.span > 1 else {"lam": self.lam}
