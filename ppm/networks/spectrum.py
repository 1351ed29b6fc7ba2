"""Estimates of the spectrum of AᵀA or AAᵀ, as if it were a convolution, from products with it alone.

A spectrum is real, (channel or 1, *frequencies), where channels do not mix, and otherwise complex and Hermitian,
(channel, channel, *frequencies).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ppm.operators.base import seeded_noise

Gram = Callable[[Tensor], Tensor]

# Beyond this many channels, a matrix for each frequency would cost more than the operator.
_MOST_MIXED_CHANNELS = 4


def estimates(
    gram: Gram, shape: Sequence[int], periodic: bool, device: torch.device
) -> Iterator[tuple[tuple[int, ...], Tensor]]:
    """Each grid and spectrum that is worth trying, one at a time because a photograph's are large."""
    response = point_response(gram, shape, device)
    yield tuple(shape[1:]), response.spectrum(shape[1:])
    if not periodic:
        grid = response.padded_grid()
        yield grid, response.spectrum(grid)
        if (probes := min(64, 2**21 // math.prod(shape))) >= 8:
            yield grid, mean_spectrum(gram, shape, grid, device, probes)


def tapered_estimate(gram: Gram, shape: Sequence[int], device: torch.device) -> tuple[tuple[int, ...], Tensor]:
    """For a ``gram`` that is a convolution: its kernel under a triangular window, which keeps the spectrum positive.

    After the taper, a quarter more than the image is as good a grid as twice the image.
    """
    point = [side // 2 for side in shape[1:]]
    impulse = torch.zeros(1, *shape, dtype=torch.float32, device=device)
    impulse[0].movedim(0, -1)[tuple(point)] = 1
    values = gram(impulse)[0, :1]
    for axis, (side, centre) in enumerate(zip(shape[1:], point, strict=True), start=1):
        window = 1 - (torch.arange(side, device=device) - centre).abs() / (side / 2)
        values = (values.movedim(axis, -1) * window).movedim(-1, axis)
    grid = tuple(next_fast_len(side + side // 4, real=True) for side in shape[1:])
    return grid, PointResponse(values, point).spectrum(grid)


def transform(x: Tensor, grid: Sequence[int]) -> Tensor:
    """The real FFT over the last axes, padded with zeros to ``grid``."""
    return torch.fft.rfftn(x, s=tuple(grid))


class PointResponse(NamedTuple):
    """The response to an impulse at ``point``: for each channel, or for each pair of channels where they mix."""

    values: Tensor
    point: list[int]

    def spectrum(self, grid: Sequence[int]) -> Tensor:
        """Exact for a circular convolution on ``grid``."""
        sides, axes = self.values.shape[-len(grid) :], list(range(-len(grid), 0))
        padding = [gap for side, size in zip(sides[::-1], grid[::-1], strict=True) for gap in (0, size - side)]
        values = transform(torch.nn.functional.pad(self.values, padding).roll([-i for i in self.point], axes), grid)
        return values if self.values.ndim > len(grid) + 1 else values.real

    def padded_grid(self) -> tuple[int, ...]:
        """Twice the size along an axis that the response spans, as a ray does, so that nothing wraps around."""
        grid, sizes = [], self.values.abs()
        for axis, centre in enumerate(self.point, start=sizes.ndim - len(self.point)):
            side = sizes.shape[axis]
            far = (torch.arange(side, device=sizes.device) - centre).abs() > side / 4
            spans = sizes.movedim(axis, 0)[far].sum() > 0.1 * sizes.sum()
            grid.append(next_fast_len(side + (side if spans else min(side // 4, 64)), real=True))
        return tuple(grid)


def point_response(gram: Gram, shape: Sequence[int], device: torch.device) -> PointResponse:
    point = _lively_point(gram, shape, device)
    impulse = torch.zeros(1, *shape, dtype=torch.float64, device=device)
    impulse[0].movedim(0, -1)[tuple(point)] = 1
    if _channels_mix(gram, shape, device):
        selectors = torch.eye(shape[0], device=device).view(shape[0], shape[0], *[1] * len(point))
        return PointResponse(gram(impulse * selectors).transpose(0, 1), point)
    response = gram(impulse)[0]
    return PointResponse(response[:1] if torch.equal(response, response[:1].expand_as(response)) else response, point)


def mean_spectrum(gram: Gram, shape: Sequence[int], grid: Sequence[int], device: torch.device, probes: int) -> Tensor:
    """The nearest convolution (T. Chan's circulant), by regression on white noise: better where the response varies."""
    noise = seeded_noise(shape, 5, device, probes)
    before, after = transform(noise, grid), transform(gram(noise), grid)
    return ((before.conj() * after).real.sum(0) / before.abs().square().sum(0)).double()


def inverse(spectrum: Tensor, lam: float) -> Tensor:
    """(spectrum + λ)⁻¹, with any negative part of the estimate set to zero."""
    if not spectrum.is_complex():
        return 1 / (spectrum.clamp_min(0) + lam)
    matrices = spectrum.movedim((0, 1), (-2, -1))
    # On the CPU, because cuSOLVER's batched eigh fails on tens of thousands of matrices, and these are tiny.
    values, vectors = torch.linalg.eigh(((matrices + matrices.mH) / 2).cpu())
    inverses = (vectors / (values.clamp_min(0) + lam)[..., None, :]) @ vectors.mH
    return inverses.to(spectrum.device).movedim((-2, -1), (0, 1))


def _lively_point(gram: Gram, shape: Sequence[int], device: torch.device) -> list[int]:
    """The centre or, if the operator is blind there as a mask may be, a point near it."""
    energy = gram(seeded_noise(shape, 6, device))[0].square().sum(0)
    centre = [side // 2 for side in shape[1:]]
    if energy[tuple(centre)] > 1e-10 * energy.mean():
        return centre
    seen = torch.nonzero(energy > 1e-10 * energy.mean())
    return seen[(seen - seen.new_tensor(centre)).square().sum(1).argmin()].tolist()


def _channels_mix(gram: Gram, shape: Sequence[int], device: torch.device) -> bool:
    if not 1 < shape[0] <= _MOST_MIXED_CHANNELS:
        return False
    probe = seeded_noise(shape, 7, device)
    probe[:, 1:] = 0
    response = gram(probe)
    return bool(response[:, 1:].norm() > 1e-4 * response.norm())
