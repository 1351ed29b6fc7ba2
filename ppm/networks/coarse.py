"""Dense layers on the smoothest cosine modes, where an inverse is furthest from a convolution."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ppm.batched import PerImage
from ppm.networks.base import drifted, new_drift

_MOST_MODES = 256
_VALUES_AT_ONCE = 2**17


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


class Deflation(nn.Module):
    """b ↦ Uᵀ S (U K Uᵀ)⁻¹ S U b + (I − Uᵀ T U) rest((I − Uᵀ T U) b), for K = AᵀA + λI and the modes U of all channels.

    A scan's largest eigenvalues are those of its smoothest modes, so ``rest`` meets a far smaller condition number. The
    diagonals S and T are learned, and hand the last third of the modes over to it gradually.
    """

    vectors: Tensor
    values: Tensor

    def __init__(self, shape: Sequence[int], modes: Sequence[int]) -> None:
        super().__init__()
        self.modes, size, share = tuple(modes), shape[0] * math.prod(modes), torch.ones(shape[0])
        for axis, (side, count) in enumerate(zip(shape[1:], modes, strict=True)):
            self.register_buffer(f"basis{axis}", _cosine_basis(side, count))
            share = share[..., None] * (3 - 3 * torch.arange(count) / count).clamp_max(1)
        self.taken, self.given = nn.Parameter(share), nn.Parameter((1 - (1 - share) ** 2).sqrt())
        self.register_buffer("vectors", torch.zeros(size, size))
        self.register_buffer("values", torch.zeros(size))

    @staticmethod
    def counts(shape: Sequence[int], most: int) -> tuple[int, ...]:
        """How many modes to take along each axis, in proportion to its length, or nothing if there is no room."""
        share = min(0.5, (most / math.prod(shape)) ** (1 / (len(shape) - 1)))
        counts = tuple(max(1, int(share * side + 1e-9)) for side in shape[1:])
        return counts if shape[0] * math.prod(counts) <= most else ()

    def start(self, gram: Callable[[Tensor], Tensor]) -> None:
        """Probe U AᵀA Uᵀ, whose eigenvectors serve every λ."""
        bases, size = self._bases(), len(self.values)
        at_once = max(1, _VALUES_AT_ONCE // (len(self.taken) * math.prod(U.shape[1] for U in bases)))
        impulses = torch.eye(size, dtype=self.values.dtype, device=self.values.device).view(size, *self.taken.shape)
        rows = [along_axes(gram(along_axes(part, [U.T for U in bases])), bases) for part in impulses.split(at_once)]
        matrix = torch.cat(rows).flatten(1).double()
        values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
        self.values.copy_(values.clamp_min(0))
        self.vectors.copy_(vectors)

    def inverse(self, lam: float) -> Tensor:
        """(U K Uᵀ)⁻¹ as one matrix, which halves the memory that each call must read."""
        return self.vectors / (self.values + lam) @ self.vectors.T

    def forward(self, b: Tensor, lam: PerImage, rest: Callable[[Tensor], Tensor], *inverse: Tensor) -> Tensor:
        bases = self._bases()
        back, c = [U.T for U in bases], along_axes(b, bases)
        p = rest(b - along_axes(self.taken * c, back))
        rows = (self.given * c).flatten(1)
        solved = rows @ inverse[0] if inverse else rows @ self.vectors / (self.values + lam[:, None]) @ self.vectors.T
        return p + along_axes(self.given * solved.view(c.shape) - self.taken * along_axes(p, bases), back)

    def _bases(self) -> list[Tensor]:
        return [getattr(self, f"basis{axis}") for axis in range(len(self.modes))]


def along_axes(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Each of the last axes of x, multiplied by its matrix."""
    for axis, matrix in enumerate(matrices, start=-len(matrices)):
        x = matrix @ x if axis == -2 else (x.movedim(axis, -1) @ matrix.T).movedim(-1, axis)
    return x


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
