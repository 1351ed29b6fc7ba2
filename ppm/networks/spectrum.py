"""Estimates of the spectrum of AᵀA or AAᵀ, as if it were a convolution, from products with it alone.

A spectrum is real, (channel or 1, *frequencies), where channels do not mix, and otherwise complex and Hermitian,
(channel, channel, *frequencies).
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ppm.operators.base import seeded_noise

Gram = Callable[[Tensor], Tensor]

# Beyond this many channels, a matrix for each frequency would cost more than the operator.
_MOST_MIXED_CHANNELS = 4


def transform(x: Tensor, grid: Sequence[int]) -> Tensor:
    """The real FFT over the last axes, padded with zeros to ``grid``."""
    return torch.fft.rfftn(x, s=tuple(grid))


def point_spectrum(
    gram: Gram, shape: Sequence[int], grids: Sequence[Sequence[int]], device: torch.device
) -> list[Tensor]:
    """For each grid, the transform of the response to one central point: exact for a circular convolution."""
    point = _lively_point(gram, shape, device)
    impulse = torch.zeros(1, *shape, dtype=torch.float64, device=device)
    impulse[(0, slice(None), *point)] = 1
    if _channels_mix(gram, shape, device):
        selectors = torch.eye(shape[0], device=device).view(shape[0], shape[0], *[1] * len(point))
        response = gram(impulse * selectors).transpose(0, 1)
    else:
        response = gram(impulse)[0]
        response = response[:1] if torch.equal(response, response[:1].expand_as(response)) else response

    def spectrum(grid: Sequence[int]) -> Tensor:
        padding = [gap for side, size in zip(shape[:0:-1], grid[::-1], strict=True) for gap in (0, size - side)]
        centred = torch.nn.functional.pad(response, padding).roll([-i for i in point], list(range(-len(grid), 0)))
        values = transform(centred, grid)
        return values if response.ndim > len(shape) else values.real

    return [spectrum(grid) for grid in grids]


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
    values, vectors = torch.linalg.eigh((matrices + matrices.mH) / 2)
    return ((vectors / (values.clamp_min(0) + lam)[..., None, :]) @ vectors.mH).movedim((-2, -1), (0, 1))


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
