"""Convolution as a product of spectra, on a grid that may be padded."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ppm.operators.memory import count_pieces, in_pieces


def filtered(x: Tensor, multiplier: Tensor, grid: Sequence[int], mixing: bool = False) -> Tensor:
    """ifft(multiplier ⊙ fft(pad(x))), cropped, over the last axes, with neither transform scaled.

    Going axis by axis spares the rows that are padding, or will be cropped.

    Args:
        multiplier: it broadcasts against (image, channel, *frequencies), where the halved last axis comes first.
        mixing: the multiplier ends in (channel, channel, *frequencies), a matrix at each frequency.
    """
    axes, sides = len(grid), x.shape[2:]

    def along_other_axes(half: Tensor, m: Tensor) -> Tensor:
        for axis in range(axes - 1):
            half = torch.fft.fft(half.transpose(axis + 2, -1) if axis else half, grid[axis])
        half = (m * half[:, None]).sum(2) if mixing else half.mul_(m)
        for axis in reversed(range(axes - 1)):
            half = torch.fft.ifft(half, norm="forward").narrow(-1, 0, sides[axis])
            half = half.transpose(axis + 2, -1) if axis else half
        return half

    def back(half: Tensor) -> Tensor:
        return torch.fft.irfft(half, grid[-1], norm="forward").narrow(-1, 0, sides[-1])

    pieces = count_pieces(x) if axes > 1 else 1
    half = in_pieces(lambda rows: torch.fft.rfft(rows, grid[-1]), pieces, -axes, x).transpose(2, -1)
    half = in_pieces(along_other_axes, pieces, -axes, half, multiplier).transpose(2, -1)
    return in_pieces(back, pieces, -axes, half)


def coloured(white: Tensor, exponent: float | Tensor) -> Tensor:
    """Noise of mean square 1, whose amplitude falls as 1 / f to the ``exponent``: one number, or one for each image."""
    sides = white.shape[2:] or white.shape[1:]
    axes = [torch.fft.fftfreq(side, device=white.device) for side in sides[:-1]]
    frequencies = torch.meshgrid(*axes, torch.fft.rfftfreq(sides[-1], device=white.device), indexing="ij")
    f = torch.stack(frequencies).square().sum(0).sqrt().clamp_min(0.5 / max(sides))
    power = torch.as_tensor(exponent, device=white.device).view(-1, *[1] * (white.ndim - 1))
    x = torch.fft.irfftn(torch.fft.rfftn(white, s=sides) * f**-power, s=sides)
    return (x / x.square().mean(tuple(range(1, x.ndim)), keepdim=True).sqrt()).to(white.dtype)


def spectrum_of(kernel: Tensor) -> Tensor:
    """The multiplier with which `filtered` convolves by a 2-D kernel that is even about index (0, 0)."""
    real = torch.fft.rfft2(kernel, norm="forward").real.mT.contiguous()
    # A product of two complex tensors is quicker than a mixed one.
    return real.to(real.dtype.to_complex())
