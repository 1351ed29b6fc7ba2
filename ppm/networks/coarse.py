"""A dense layer on the smoothest cosine modes, where the borders part an inverse furthest from a convolution."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ppm.batched import PerImage
from ppm.networks.base import drifted, new_drift

_MOST_MODES = 256


def mode_counts(sides: Sequence[int]) -> tuple[int, ...]:
    """How many modes to take along each axis."""
    most = int(_MOST_MODES ** (1 / len(sides)) + 1e-9)
    return tuple(min(most, side) for side in sides)


class CoarseLayer(nn.Module):
    """b ↦ Uᵀ D (C + Cᵀ) D U b in each channel. U holds the modes, D is a fixed scale, and C is learned from zero."""

    scale: Tensor

    def __init__(self, sides: Sequence[int], modes: Sequence[int], span: float = 1.0) -> None:
        super().__init__()
        self.modes = tuple(modes)
        for axis, (side, count) in enumerate(zip(sides, modes, strict=True)):
            self.register_buffer(f"basis{axis}", _cosine_basis(side, count))
        self.register_buffer("scale", torch.ones(math.prod(modes)))
        self.coupling = nn.Parameter(torch.zeros(math.prod(modes), math.prod(modes)))
        self.drift = new_drift(self.coupling, span)

    def scale_like(self, multiplier: Tensor, sides: Sequence[int], grid: Sequence[int]) -> None:
        """Size D after the multiplier at each mode's frequency, so that Adam's steps are relative here too."""
        for axis, (count, side, length) in enumerate(zip(self.modes, sides, grid, strict=True)):
            frequencies = torch.arange(count, device=multiplier.device) * length // (2 * side)
            multiplier = multiplier.index_select(axis, frequencies)
        self.scale.copy_((multiplier.flatten() / math.sqrt(multiplier.numel())).sqrt())

    def largest_gain(self) -> Tensor:
        """The largest multiplier at any of the modes, from which D was made."""
        return self.scale.max().square() * math.sqrt(len(self.scale))

    def factors(self) -> tuple[Tensor, ...]:
        """D (C + Cᵀ) D, and then U for each axis."""
        return self._factors(self.scale, self.coupling)

    def factors_at(self, change: PerImage, t: PerImage) -> tuple[Tensor, ...]:
        """The same for each image, where λ is ``change`` from the middle of the range, at the place t."""
        assert self.drift is not None
        gains = self.scale.square() * math.sqrt(len(self.scale))
        scale = self.scale * (1 + change[:, None] * gains).clamp_min(1e-6).rsqrt()
        return self._factors(scale.squeeze(0), (self.coupling + drifted(self.drift, t)).squeeze(0))

    def _factors(self, D: Tensor, C: Tensor) -> tuple[Tensor, ...]:
        bases = (getattr(self, f"basis{axis}") for axis in range(len(self.modes)))
        return (D[..., None] * (C + C.mT) * D[..., None, :], *bases)


def apply_coarse(b: Tensor, coupling: Tensor, *bases: Tensor) -> Tensor:
    """The layer with these `CoarseLayer.factors`. Each product also rotates the axes, so that nothing is copied."""
    c = b
    for U in reversed(bases):
        c = torch.mm(U, c.reshape(-1, U.shape[1]).t())
    if coupling.ndim == 2:
        c = torch.mm(coupling, c.view(len(coupling), -1))
    else:
        c = (coupling @ c.view(coupling.shape[1], len(b), -1).transpose(0, 1)).transpose(0, 1).contiguous()
    for U in bases:
        c = torch.mm(c.view(len(U), -1).t(), U)
    return c.view(b.shape)


def _cosine_basis(side: int, count: int) -> Tensor:
    """The first rows of the orthonormal DCT-II."""
    rows = torch.cos(torch.outer(torch.arange(count), torch.arange(side) + 0.5) * (math.pi / side))
    return rows / rows.norm(dim=1, keepdim=True)
