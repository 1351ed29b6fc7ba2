"""Finding, by probing, the axes along which AᵀA mixes no pixels. It then has one small block for each line.

Along such an axis, a different factor for each index can be applied before AᵀA or after it alike. Cartesian multi-coil
MRI has one such axis, and a mask has no other.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ppm.batched import Images
from ppm.operators import LinearOperator
from ppm.operators.base import seeded_noise

_TOLERANCE = 1e-5
_VALUES_AT_ONCE = 2**18


class Lines(NamedTuple):
    """Images of ``shape``, with one block for each index of the ``free`` axes.

    If ``paired``, the two channels are the parts of complex numbers, and complex blocks take half the memory.
    """

    shape: tuple[int, ...]
    free: tuple[int, ...]
    paired: bool

    @property
    def number(self) -> int:
        return math.prod(self.shape[axis] for axis in self.free)

    @property
    def size(self) -> int:
        return math.prod(self.shape) // self.number // (1 + self.paired)

    @property
    def bytes(self) -> int:
        return 4 * math.prod(self.shape) * self.size

    def split(self, x: Images) -> Tensor:
        """(block, image, entry)."""
        rows = x.permute(self._order()).reshape(self.number, len(x), self.size, -1)
        return torch.view_as_complex(rows.contiguous()) if self.paired else rows[..., 0]

    def merged(self, rows: Tensor) -> Images:
        order, sides = self._order(), (rows.shape[1], *self.shape)
        values = (torch.view_as_real(rows) if self.paired else rows).reshape([sides[axis] for axis in order])
        return values.permute([order.index(axis) for axis in range(len(order))]).contiguous()

    def blocks(self, A: LinearOperator) -> Tensor:
        """Those of AᵀA. One probe reads the same column of all blocks."""
        impulses = torch.eye(self.size, dtype=torch.complex128 if self.paired else torch.float64, device=A.device)
        pieces = impulses.split(max(1, _VALUES_AT_ONCE // math.prod(self.shape)))
        columns = [self.split(A.normal(self.merged(piece.expand(self.number, -1, -1)))).cpu() for piece in pieces]
        return torch.cat(columns, dim=1).mT

    def _order(self) -> list[int]:
        """The free axes, the batch, and the mixed axes, with the channels last."""
        mixed = [axis for axis in (*range(1, len(self.shape)), 0) if axis not in self.free]
        return [*(axis + 1 for axis in self.free), 0, *(axis + 1 for axis in mixed)]


def find_lines(A: LinearOperator) -> Lines | None:
    """None unless an axis other than the channels' is free."""
    shape = A.input_shape
    x = seeded_noise(shape, 13, A.device)
    response = A.normal(x)

    def commutes(change: Callable[[Tensor], Tensor]) -> bool:
        expected = change(response).double()
        return bool((A.normal(change(x)) - expected).norm() <= _TOLERANCE * expected.norm())

    def is_free(axis: int) -> bool:
        factors = seeded_noise([shape[axis]], 14, A.device).view(-1, *[1] * (len(shape) - axis - 1))
        return shape[axis] > 1 and commutes(factors.mul)

    if not (free := tuple(filter(is_free, range(len(shape) > 1, len(shape))))):
        return None
    if len(shape) > 1 and is_free(0):
        return Lines(shape, (0, *free), paired=False)
    return Lines(shape, free, len(shape) > 1 and treats_as_complex(A.normal, x))


def treats_as_complex(gram: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """Whether ``gram`` commutes with a factor i, if the two channels of the probe x are one complex number."""

    def times_i(z: Tensor) -> Tensor:
        return torch.stack([-z[:, 1], z[:, 0]], dim=1)

    if x.shape[1] != 2:
        return False
    expected = times_i(gram(x)).double()
    return bool((gram(times_i(x)) - expected).norm() <= _TOLERANCE * expected.norm())
