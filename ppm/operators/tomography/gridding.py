"""The spectrum of a real image at any frequencies, and its exact transpose: a non-uniform FFT by gridding.

The image is divided by a window's transform, padded to twice its size and transformed. Each wanted value is then a sum
over the nearest grid points, weighted by the window. That sum is a sparse matrix, so it runs on any device. The window
is the "exponential of a semicircle" of Barnett, Magland and af Klinteberg (2019).
"""

import math

import numpy as np
import scipy.sparse
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from ppm.batched import Images, Measurements
from ppm.operators.base import LinearOperator
from ppm.operators.memory import count_pieces, in_pieces
from ppm.operators.sparse import multiply, to_torch_csr

# Six grid points along each axis give a relative error of about 1e-5.
_WIDTH = 6
_MARGIN = _WIDTH // 2
_POINTS_AT_ONCE = 2**14


class Gridding(LinearOperator):
    """x ↦ Σ x[i, j] exp(−2πi (f (i − height // 2) + g (j − width // 2))), as (frequency, real and imaginary part).

    Args:
        vertical: each f, in cycles per pixel, from −½ to ½.
        horizontal: each g, from 0 to ½. A real image's spectrum on the other half plane is the conjugate.
    """

    may_use_tf32 = False

    def __init__(self, height: int, width: int, vertical: Tensor, horizontal: Tensor) -> None:
        super().__init__((1, height, width), (len(vertical), 2))
        self._grid = tuple(2 * next_fast_len(max(side, 2 * _WIDTH), real=True) for side in (height, width))
        self._rows, self._columns = (
            slice(length // 2 - side // 2, length // 2 - side // 2 + side)
            for side, length in zip((height, width), self._grid, strict=True)
        )
        # The half plane is stored column by column, with a margin on either side for the window to reach into.
        self._stored = (self._grid[1] // 2 + 1 + 2 * _MARGIN, self._grid[0])
        matrix = self._interpolation(vertical, horizontal)
        self.matrices = {"A": matrix, "At": matrix.T.tocsr()}

    def _interpolation(self, vertical: Tensor, horizontal: Tensor) -> scipy.sparse.csr_array:
        shape = (len(vertical), _WIDTH, _WIDTH)
        indices, values = np.empty(shape, np.int32), np.empty(shape, np.float32)
        for start in range(0, len(vertical), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            rows, row_weights = _neighbours(vertical[part] * self._grid[0], self._grid[0], shift=0)
            columns, column_weights = _neighbours(horizontal[part] * self._grid[1], self._stored[0], shift=_MARGIN)
            torch.add(self._stored[1] * columns[:, :, None], rows[:, None], out=torch.from_numpy(indices[part]))
            torch.mul(column_weights[:, :, None], row_weights[:, None], out=torch.from_numpy(values[part]))
        starts = np.arange(0, values.size + 1, _WIDTH**2, dtype=np.int32 if values.size < 2**31 else np.int64)
        entries = (values.ravel(), indices.ravel(), starts)
        return scipy.sparse.csr_array(entries, (len(vertical), math.prod(self._stored)))

    def _forward(self, x: Images) -> Measurements:
        def along_rows(rows: Tensor, correction: Tensor) -> Tensor:
            half = torch.fft.rfft(pad(rows * correction, self._padding(self._columns, 1)))
            before, after = half[..., 1 : _MARGIN + 1], half[..., -_MARGIN - 1 : -1]
            return torch.cat([before.flip(-1).conj(), half, after.flip(-1).conj()], dim=-1)

        def along_columns(columns: Tensor) -> Tensor:
            return torch.fft.fft(pad(columns, self._padding(self._rows, 0)))

        pieces = count_pieces(x)
        half = in_pieces(along_rows, pieces, -2, x[:, 0], self._correction(x))
        plane = in_pieces(along_columns, pieces, -2, half.mT)
        return self._product("A", torch.view_as_real(plane).flatten(1, 2))

    def _adjoint(self, y: Measurements) -> Images:
        def along_columns(columns: Tensor) -> Tensor:
            return torch.fft.ifft(columns, norm="forward")[..., self._rows]

        def along_rows(rows: Tensor, correction: Tensor) -> Tensor:
            half = rows[..., _MARGIN:-_MARGIN]
            # irfft counts every column twice but for the outer two, which this doubles as it folds the margins back.
            half[..., : _MARGIN + 1] += rows[..., : _MARGIN + 1].flip(-1).conj()
            half[..., -_MARGIN - 1 :] += rows[..., -_MARGIN - 1 :].flip(-1).conj()
            return (torch.fft.irfft(half, self._grid[1], norm="forward")[..., self._columns] * correction).mul_(0.5)

        plane = torch.view_as_complex(self._product("At", y)).view(len(y), *self._stored)
        pieces = count_pieces(plane[:, : self.input_shape[2], self._rows])
        half = in_pieces(along_columns, pieces, -2, plane)
        return in_pieces(along_rows, pieces, -2, half.mT, self._correction(y))[:, None]

    def _padding(self, kept: slice, axis: int) -> tuple[int, int]:
        return kept.start, self._grid[axis] - kept.stop

    def _product(self, name: str, pairs: Tensor) -> Tensor:
        """The matrix times (image, point, real and imaginary part)."""
        matrix = self.constant(name, pairs, lambda: to_torch_csr(self.matrices[name], pairs))
        product = multiply(matrix, pairs.transpose(0, 1).flatten(1))
        return product.view(-1, len(pairs), 2).transpose(0, 1).contiguous()

    def _correction(self, like: Tensor) -> Tensor:
        def make() -> Tensor:
            rows, columns = map(_window_transform, self.input_shape[1:], self._grid)
            return torch.outer(1 / rows, 1 / columns).to(like)

        return self.constant("correction", like, make)


def _window(distance: Tensor) -> Tensor:
    return distance.square().mul_(-4 / _WIDTH**2).add_(1).clamp_min_(0).sqrt_().sub_(1).mul_(2.3 * _WIDTH).exp_()


def _window_transform(side: int, length: int) -> Tensor:
    """At each pixel's distance from the centre, by Gauss–Legendre quadrature."""
    nodes, weights = (torch.from_numpy(part) * _WIDTH / 2 for part in np.polynomial.legendre.leggauss(8 * _WIDTH))
    pixels = torch.arange(side, dtype=torch.float64) - side // 2
    return torch.cos(torch.outer(pixels, nodes) * (2 * math.pi / length)) @ (weights * _window(nodes))


def _neighbours(positions: Tensor, length: int, shift: int) -> tuple[Tensor, Tensor]:
    """The indices of the grid points near each position, in rising order, and their weights."""
    first = positions.floor().int()[:, None] - (_MARGIN - 1)
    points = first + torch.arange(_WIDTH, dtype=torch.int32)
    weights = _window((first - positions[:, None]).float() + torch.arange(_WIDTH))
    # The image lies in the middle of the grid, not around its origin, which turns every other sign.
    weights *= 1 - 2 * (points & 1)
    indices = (points + shift).remainder_(length)
    wraps = indices[:, 0] > indices[:, -1]
    indices[wraps], order = indices[wraps].sort()
    weights[wraps] = weights[wraps].gather(1, order)
    return indices, weights
