"""One dense layer that holds the exact inverse, made small by the operator's symmetries.

If a group permutes the measurement and commutes with K = AAᵀ + λI, then K is block diagonal in the basis of the group's
irreducible representations. The square's eight symmetries have four of dimension 1 and one of dimension 2, whose two
blocks are equal, so K⁻¹ takes an eighth of the numbers.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from ppm.batched import PerImage, spread
from ppm.errors import InputError
from ppm.krylov import Inverse, Side
from ppm.networks.base import LinearNetwork
from ppm.networks.blocks import MOST_BYTES, eigen, through_eigenvectors
from ppm.operators import LinearOperator
from ppm.operators.base import seeded_noise

_STRIPS = 8


class Dense(LinearNetwork):
    """b ↦ K⁻¹b, factorised once. It needs no training, and its size grows with the square of the problem's.

    Entries of b are arranged by orbit and group element. ``basis`` takes the group axis to the representations, on each
    of which one block acts. For a range of λ, a block holds eigenvectors instead of the inverse.
    """

    name = "dense"
    exact = True
    recipe = {"loss": "energy", "steps": 0, "batch": 8, "learning_rate": 1e-2}
    members: Tensor
    shares: Tensor
    basis: Tensor
    unseen: Tensor
    values: Tensor

    def __init__(
        self, lam: float, side: Side, shape: Sequence[int], orbits: int, dimensions: Sequence[int], span: float = 1.0
    ) -> None:
        super().__init__(lam, span)
        self.side, self.shape, self.orbits, self.dimensions = side, tuple(shape), orbits, list(dimensions)
        order = sum(d * d for d in dimensions)
        self.blocks = nn.ParameterList(torch.zeros(d * orbits, d * orbits) for d in dimensions)
        self.register_buffer("members", torch.zeros(order * orbits, dtype=torch.long))
        # An entry that some symmetry leaves in place appears more than once in its orbit.
        self.register_buffer("shares", torch.ones(orbits))
        self.register_buffer("basis", torch.eye(order))
        # Where K is just λ, as for a ray that misses the image, 1/λ; elsewhere 0.
        self.register_buffer("unseen", torch.zeros(math.prod(shape)))
        self.register_buffer("values", torch.zeros(sum(dimensions) * orbits) if span > 1 else None)

    @classmethod
    def if_small(cls, A: LinearOperator, lam: float, span: float, most_bytes: float) -> Self | None:
        """The network, unless it would take more memory than that, or cannot be factorised."""
        if min(4 * math.prod(A.input_shape) ** 2, math.prod(A.output_shape) ** 2 / 2) > most_bytes:
            return None
        try:
            return cls._factorised(A, lam, span, most_bytes)
        except InputError:
            return None

    @classmethod
    def for_operator(cls, A: LinearOperator, lam: float, *, span: float = 1.0) -> Self:
        """Factorise K on the side where it is smaller."""
        return cls._factorised(A, lam, span, MOST_BYTES)

    @classmethod
    def _factorised(cls, A: LinearOperator, lam: float, span: float, most_bytes: float) -> Self:
        matrices, permutations = _group(A)
        measurement_side = math.prod(A.output_shape) ** 2 / len(matrices) <= math.prod(A.input_shape) ** 2
        if not measurement_side:
            matrices, permutations = torch.eye(2).double()[None], torch.arange(math.prod(A.input_shape))[None]
        shape = A.output_shape if measurement_side else A.input_shape
        B, Bt = (A.adjoint, A) if measurement_side else (A, A.adjoint)

        def gram(flat: Tensor) -> Tensor:
            return Bt(B(flat.view(-1, *shape).to(A.device))).flatten(1).cpu()

        seen = gram(seeded_noise(shape, 10, A.device).double())[0].ne(0)[permutations].any(0)
        first = permutations.min(0).values == torch.arange(len(seen))
        members = permutations[:, seen & first]
        if 4 * (weights := members.numel() * members.shape[1]) > most_bytes:
            raise InputError(
                f"Model dense would need {4 * weights / 2**30:.1f} GiB for this operator, and "
                f"{most_bytes / 2**30:g} GiB is its limit. Use 'spectral'."
            )
        representations = _irreducible_representations(matrices)
        dimensions = [rho.shape[1] for rho in representations]
        network = cls(lam, "measurement" if measurement_side else "image", shape, members.shape[1], dimensions, span)
        shares = (members == members[0]).sum(0).double().rsqrt()
        network.members.copy_(members.flatten())
        network.shares.copy_(shares)
        network.unseen.copy_(~seen / lam)
        # Row (i, j) of a representation holds ρ(g)ᵢⱼ, so that the vectors which share a block are contiguous.
        rows = [rho.flatten(1).T * math.sqrt(rho.shape[1] / len(rho)) for rho in representations]
        network.basis.copy_(torch.cat(rows))

        couplings = _orbit_couplings(gram, members, len(seen))
        couplings *= shares[:, None, None] * shares
        for number, (block, rho) in enumerate(zip(network.blocks, representations, strict=True)):
            G = torch.einsum("agb,gij->iajb", couplings, rho).reshape(block.shape)
            if span > 1:
                values, vectors = eigen(G)
                network._values_of(number).copy_(values)
            block.copy_(vectors if span > 1 else _inverse(G, lam))
        return network

    def forward(self, b: Tensor, lam: float | PerImage | None = None) -> Tensor:
        lams = self.each(lam)[:, None] if self.span > 1 else None
        with torch.autocast(b.device.type, enabled=False):
            flat = b.flatten(1)
            by_orbit = flat.index_select(1, self.members).view(len(b), -1, self.orbits) * self.shares
            parts = (self.basis @ by_orbit).split([d * d for d in self.dimensions], dim=1)
            solved = [self._solved(number, part, lams).view(part.shape) for number, part in enumerate(parts)]
            by_orbit = (self.basis.T @ torch.cat(solved, dim=1)) * self.shares
            unseen = self.unseen if lams is None else self.unseen * (self.lam / lams)
            return (flat * unseen).index_add(1, self.members, by_orbit.flatten(1)).view(b.shape)

    def at(self, lam: float | PerImage) -> Inverse:
        """Far from its one λ, two passes: a quadratic in the inverse that is right for eigenvalues of 0 and ∞."""
        if self.span > 1:
            return partial(self.solve, lam=lam)
        if isinstance(lam, float) and self.serves(lam):
            return self.solve
        if bool((self.each(lam) / self.lam).log().abs().max() < math.log(2)):
            return self.solve
        return partial(self._two_passes, self.lam * (self.lam / self.each(lam) - 1))

    def _two_passes(self, factor: PerImage, b: Tensor) -> Tensor:
        return self.solve(torch.addcmul(b, spread(factor.to(b), b), self.solve(b)))

    def _solved(self, number: int, part: Tensor, lams: Tensor | None) -> Tensor:
        block = self.blocks[number]
        rows = part.reshape(-1, len(block))
        if lams is None:
            return _thin_product(rows, block)
        gains = 1 / (self._values_of(number) + lams)
        return through_eigenvectors(rows, block, gains.repeat_interleave(len(rows) // len(gains), dim=0))

    def _values_of(self, number: int) -> Tensor:
        return self.values.split([len(block) for block in self.blocks])[number]

    def settings(self) -> dict[str, Any]:
        return self.ratio_settings() | {name: getattr(self, name) for name in ("side", "shape", "orbits", "dimensions")}


def _thin_product(rows: Tensor, M: Tensor) -> Tensor:
    """rows @ M. For so few rows MKL would use one core, and it shares a batch of strips among all."""
    if not M.is_cpu or len(rows) > _STRIPS or (even := len(M) - len(M) % _STRIPS) == 0:
        return rows @ M
    strips = rows[:, :even].unflatten(1, (_STRIPS, -1)).transpose(0, 1) @ M[:even].unflatten(0, (_STRIPS, -1))
    return strips.sum(0).addmm_(rows[:, even:], M[even:])


def _inverse(G: Tensor, lam: float) -> Tensor:
    G.diagonal().add_(lam)
    factor, failed = torch.linalg.cholesky_ex((G + G.T) / 2)
    if failed:
        raise InputError("σ/γ is too small for the precision of this operator to factorise. Use 'spectral'.")
    return torch.cholesky_inverse(factor)


def _group(A: LinearOperator) -> tuple[Tensor, Tensor]:
    """The matrices and permutations of all eight symmetries, or else of the mirrorings, that commute with AAᵀ."""
    probe = seeded_noise(A.output_shape, 11, A.device)

    def commutes(permutation: Tensor) -> bool:
        def permuted(u: Tensor) -> Tensor:
            return u.flatten()[permutation.to(u.device)].view(u.shape)

        expected = permuted(A(A.adjoint(probe)))
        return bool((A(A.adjoint(permuted(probe))) - expected).norm() <= 1e-3 * expected.norm())

    group = [(G, permutation) for G, permutation in A.symmetries() if commutes(permutation)]
    if len(group) < 8:
        group = [(G, permutation) for G, permutation in group if G[0, 1] == 0]
    if len(group) not in (2, 4, 8):
        return torch.eye(2).double()[None], torch.arange(probe.numel())[None]
    matrices, permutations = zip(*group, strict=True)
    return torch.stack(matrices), torch.stack(permutations)


def _irreducible_representations(matrices: Tensor) -> list[Tensor]:
    """Each as (group element, d, d)."""
    determinant = torch.linalg.det(matrices).round()
    if len(matrices) == 8:
        keeps_axes = torch.where(matrices[:, 0, 1] == 0, 1.0, -1.0).double()
        characters, others = [keeps_axes, determinant, keeps_axes * determinant], [matrices]
    else:
        characters, others = [matrices[:, 0, 0], matrices[:, 1, 1], determinant], []
    distinct = torch.stack([torch.ones_like(determinant), *characters]).unique(dim=0)
    return [*distinct[..., None, None], *others]


def _orbit_couplings(gram: Callable[[Tensor], Tensor], members: Tensor, size: int) -> Tensor:
    """(a, g, b) ↦ the entry of the Gram matrix between the first member of orbit a and member g of orbit b."""
    couplings = torch.empty(members.shape[1], *members.shape, dtype=torch.float64)
    for start in range(0, members.shape[1], 64):
        impulses = nn.functional.one_hot(members[0, start : start + 64], size).double()
        couplings[start : start + 64] = gram(impulses)[:, members]
    return couplings
