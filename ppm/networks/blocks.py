"""Networks of small blocks. One eigendecomposition of each block serves every λ."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from ppm.batched import PerImage
from ppm.errors import InputError
from ppm.krylov import Inverse
from ppm.networks.base import LinearNetwork, Network
from ppm.networks.lines import Lines, find_lines
from ppm.operators import LinearOperator
from ppm.operators.rotations import Rotations

MOST_BYTES = 2**30


class Blocks(LinearNetwork):
    """b ↦ Tᵀ V diag(1 / (e + λ)) Vᴴ T b, where T sorts b into blocks, with eigenvalues e and eigenvectors V.

    `LineBlocks` and `TurningBlocks` each have their T, and this class sets up whichever suits an operator.
    """

    name = "blocks"
    recipe = {"loss": "energy", "steps": 0, "batch": 4, "learning_rate": 1e-2}
    vectors: Tensor
    values: Tensor

    @classmethod
    def for_operator(cls, A: LinearOperator, lam: float, *, span: float = 1.0) -> Network:
        if (lines := find_lines(A)) is not None and lines.bytes <= MOST_BYTES:
            return LineBlocks.of(A, lines, lam, span)
        if (rotations := A.rotations()) is not None and TurningBlocks.bytes(rotations) <= MOST_BYTES:
            return TurningBlocks.of(A, rotations, lam, span)
        raise InputError(
            f"Model blocks finds no blocks in this operator that fit in {MOST_BYTES / 2**30:g} GiB. They need an axis "
            "along which A does not mix pixels, or a FourierParallelBeam with even views and circle=true. Use 'auto'."
        )

    @classmethod
    def restored(cls, settings: dict[str, Any]) -> Network:
        return (LineBlocks if "free" in settings else TurningBlocks)(**settings)

    def at(self, lam: float | PerImage) -> Inverse:
        return partial(self.solve, lam=lam)


class LineBlocks(Blocks):
    """The exact inverse, where AᵀA treats each line on its own. The arguments after λ are those of `Lines`."""

    name = "blocks"
    exact = True

    def __init__(self, lam: float, shape: Sequence[int], free: Sequence[int], paired: bool, span: float = 1.0) -> None:
        super().__init__(lam, span)
        self.lines = Lines(tuple(shape), tuple(free), paired)
        count, size = self.lines.number, self.lines.size
        self.vectors = nn.Parameter(torch.zeros(count, size, size, *[2] * paired))
        self.register_buffer("values", torch.zeros(count, size))

    @classmethod
    def of(cls, A: LinearOperator, lines: Lines, lam: float, span: float) -> Self:
        network = cls(lam, lines.shape, lines.free, lines.paired, span)
        values, vectors = eigen(lines.blocks(A))
        network.values.copy_(values)
        network.vectors.copy_(torch.view_as_real(vectors) if lines.paired else vectors)
        return network

    def exact_at(self, lam: float) -> bool:
        return True

    def forward(self, b: Tensor, lam: float | PerImage | None = None) -> Tensor:
        V = torch.view_as_complex(self.vectors) if self.lines.paired else self.vectors
        gains = 1 / (self.values[:, None] + self.each(lam)[:, None])
        return self.lines.merged(through_eigenvectors(self.lines.split(b), V, gains))

    def settings(self) -> dict[str, Any]:
        return {**self.ratio_settings(), **self.lines._asdict()}


class TurningBlocks(Blocks):
    """The inverse of AAᵀ + λI for a scan that is the same from every side, which leaves out the circle's steps.

    It has one block for each angular frequency. It does not train: a learned weight for each ray, and a learned filter
    for each view, each removed under 1 % of its error. A square slice and ASTRA's model turn too inexactly for it.
    """

    name = "blocks"
    side = "measurement"
    learns = False
    views: Tensor
    detectors: Tensor

    def __init__(self, lam: float, shape: Sequence[int], span: float = 1.0) -> None:
        super().__init__(lam, span)
        self.shape = tuple(shape)
        orders, frequencies = (side // 2 + 1 for side in shape)
        self.register_buffer("views", torch.zeros(2, orders, 2, shape[0]))
        self.register_buffer("detectors", torch.zeros(2, frequencies, shape[1]))
        self.vectors = nn.Parameter(torch.zeros(2 * orders, frequencies, frequencies))
        self.register_buffer("values", torch.zeros(2 * orders, frequencies))

    @staticmethod
    def bytes(rotations: Rotations) -> float:
        orders, frequencies = len(rotations.angles) // 2 + 1, rotations.detectors // 2 + 1
        return math.inf if rotations.coupling is None else 8 * orders * frequencies**2

    @classmethod
    def of(cls, A: LinearOperator, rotations: Rotations, lam: float, span: float) -> Self:
        network = cls(lam, A.output_shape[1:], span)
        network.views.copy_(rotations.view_basis())
        network.detectors.copy_(rotations.detector_basis())
        network.values, network.vectors.data = eigen(rotations.blocks().flatten(0, 1))
        return network

    def forward(self, b: Tensor, lam: float | PerImage | None = None) -> Tensor:
        lams = self.each(lam).expand(len(b)).repeat_interleave(2 * b.shape[1])
        with torch.autocast(b.device.type, enabled=False):
            spectra = b.flatten(0, 1) @ self.detectors.mT[:, None]
            parts = torch.einsum("pmsv,pbvk->pmbsk", self.views, spectra)
            gains = 1 / (self.values[:, None] + lams[:, None])
            solved = through_eigenvectors(parts.flatten(0, 1).flatten(1, 2), self.vectors, gains).view(parts.shape)
            spectra = torch.einsum("pmsv,pmbsk->pbvk", self.views, solved)
            return (spectra @ self.detectors[:, None]).sum(0).view(b.shape)

    def settings(self) -> dict[str, Any]:
        return {**self.ratio_settings(), "shape": self.shape}


def eigen(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues, none below zero, and the eigenvectors. On the CPU, where no size of batch is too large."""
    values, vectors = torch.linalg.eigh(((blocks + blocks.mH) / 2).cpu())
    return values.clamp_min(0), vectors.contiguous()


def through_eigenvectors(rows: Tensor, V: Tensor, gains: Tensor) -> Tensor:
    """V diag(gains) Vᴴ b for each row b. Only the rows are conjugated, since torch would copy V to do that."""
    with torch.autocast(rows.device.type, enabled=False):
        return ((rows.conj().resolve_conj() @ V).conj() * gains) @ V.mT
