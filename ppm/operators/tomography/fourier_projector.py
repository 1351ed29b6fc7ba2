"""Parallel projection by the Fourier slice theorem: a view's spectrum is a line through the image's.

So A is a non-uniform FFT onto those lines, a factor for the square pixel and the axis, and an inverse FFT along the
detector. It is another discretisation than ASTRA's, which is why the published experiment does not use it.
"""

import math
from functools import cached_property

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ppm.batched import Images, Measurements
from ppm.operators.base import LinearOperator
from ppm.operators.filtering import filtered, spectrum_of
from ppm.operators.tomography.gridding import Gridding


class FourierProjector(LinearOperator):
    """For single-channel images: a non-uniform FFT onto each view's line, a factor, and an inverse FFT along it.

    The inverse FFT is periodic. Where the detector sees every pixel in every view, one period is the detector itself,
    nothing is cropped, and AᵀA is a convolution. Elsewhere the period is long enough that nothing wraps around.
    """

    may_use_tf32 = False

    def __init__(self, height: int, width: int, angles: Tensor, detectors: int, center: float, circle: bool) -> None:
        super().__init__((1, height, width), (1, len(angles), detectors))
        self._cos, self._sin, self._center = angles.cos(), angles.sin(), center
        near, far = sorted((center, detectors - 1 - center))
        reach = float((self._cos.abs() * (width - 1) + self._sin.abs() * (height - 1)).max()) / 2
        self._radius = near + 0.5 if circle and near + 0.5 < math.hypot(height - 1, width - 1) / 2 else None
        self.normal_is_convolution = circle or reach <= near + 1e-9
        padded = next_fast_len(max(detectors, math.ceil(far + reach) + 2), real=True)
        self._period = detectors if self.normal_is_convolution else padded
        # In cycles per detector. The one at ½ is left out: it has no phase, so it would not shift with the image.
        self._frequencies = torch.arange((self._period + 1) // 2, dtype=torch.float64) / self._period

    def support(self, like: Tensor) -> Tensor | None:
        if (radius := self._radius) is None:
            return None

        def make() -> Tensor:
            rows, columns = (torch.arange(side) - (side - 1) / 2 for side in self.input_shape[1:])
            return (rows[:, None].double() ** 2 + columns.double() ** 2 <= radius**2).to(like)

        return self.constant("support", like, make)

    def _forward(self, x: Images) -> Measurements:
        return self._project(self._confined(x))

    def _adjoint(self, y: Measurements) -> Images:
        return self._confined(self._backproject(y))

    def _normal(self, x: Images) -> Images:
        # The convolution is 1e-5 from the pair, which is too far for those who ask for float64.
        if not self.normal_is_convolution or x.dtype == torch.float64:
            return super()._normal(x)
        grid = [next_fast_len(2 * side - 1, real=True) for side in self.input_shape[1:]]
        multiplier = self.constant("multiplier", x, lambda: spectrum_of(self._normal_kernel(grid, x)))
        return self._confined(filtered(self._confined(x), multiplier, grid))

    def _normal_kernel(self, grid: list[int], like: Tensor) -> Tensor:
        """The responses to two corners hold every lag downwards, and the kernel is even."""
        height, width = self.input_shape[1:]
        kernel = like.new_zeros(grid)
        for corner in (width - 1, 0):
            impulse = like.new_zeros(1, *self.input_shape)
            impulse[..., 0, corner] = 1
            lags = (torch.arange(width, device=like.device) - corner) % grid[1]
            kernel[:height, lags] = self._backproject(self._project(impulse))[0, 0]
        kernel[grid[0] - height + 1 :] = kernel[1:height].flip(0, 1).roll(1, 1)
        return kernel

    def _confined(self, x: Images) -> Images:
        return x if (support := self.support(x)) is None else x * support

    def _project(self, x: Images) -> Measurements:
        lines = self._gridding._forward(x).view(len(x), 1, len(self._cos), -1, 2)
        spectra = torch.view_as_complex(lines.mul_(self._conjugation(x))).mul_(self._factor(x))
        return torch.fft.irfft(spectra, self._period, norm="forward")[..., : self.output_shape[-1]]

    def _backproject(self, y: Measurements) -> Images:
        spectra = torch.fft.rfft(y, self._period)[..., : len(self._frequencies)] * self._transposed_factor(y)
        lines = torch.view_as_real(spectra).mul_(self._conjugation(y))
        return self._gridding._adjoint(lines.reshape(len(y), -1, 2))

    @cached_property
    def _gridding(self) -> Gridding:
        """A line that points into the left half plane is read in the opposite direction, and conjugated."""
        vertical, horizontal = -self._sin * self._direction(), self._cos.abs()
        lines = (torch.outer(part, self._frequencies).flatten() for part in (vertical, horizontal))
        return Gridding(self.input_shape[1], self.input_shape[2], *lines)

    def _direction(self) -> Tensor:
        return torch.where(self._cos < 0, -1.0, 1.0)

    def _conjugation(self, like: Tensor) -> Tensor:
        def make() -> Tensor:
            signs = torch.stack([torch.ones(len(self._cos)), self._direction()], dim=1)
            return signs[:, None].expand(-1, len(self._frequencies), -1).to(like).contiguous()

        return self.constant("conjugation", like, make)

    def _factor(self, like: Tensor) -> Tensor:
        """The spectra of a square pixel and of a detector's width, and the shift to the first detector."""

        def make() -> Tensor:
            down, right = (side // 2 - (side - 1) / 2 for side in self.input_shape[1:])
            shift = self._center + right * self._cos - down * self._sin
            f = self._frequencies
            pixel = torch.sinc(torch.outer(self._cos, f)) * torch.sinc(torch.outer(self._sin, f))
            factor = pixel * (torch.sinc(f) / self._period) * torch.exp(-2j * math.pi * torch.outer(shift, f))
            return factor.to(like.device, like.dtype.to_complex())

        return self.constant("factor", like, make)

    def _transposed_factor(self, like: Tensor) -> Tensor:
        def make() -> Tensor:
            # irfft counts every frequency twice but for zero.
            factor = 2 * self._factor(like).conj()
            factor[:, 0] /= 2
            return factor

        return self.constant("transposed factor", like, make)


def disc_coupling(apart: Tensor, detectors: int, radius: float, scale: float) -> Tensor:
    """`Rotations.coupling` for a disc. Two frequencies of the image are coupled by its transform at their distance."""
    f = torch.arange(detectors // 2 + 1) / detectors
    # A pixel's spectrum depends little on the direction, and is taken halfway between an axis and a diagonal.
    factor = torch.sinc(f) * torch.sinc(f * math.cos(math.pi / 8)) * torch.sinc(f * math.sin(math.pi / 8)) * (f < 0.5)
    factor[0] /= math.sqrt(2)
    squares = (f[:, None] - f) ** 2 + 4 * torch.outer(f, f) * (apart / 2).sin().square().float()[:, None, None]
    phase = squares.sqrt_().mul_(2 * math.pi * radius).clamp_min_(1e-6)
    area = math.pi * radius**2
    return (
        torch.special.bessel_j1(phase).div_(phase).mul_(torch.outer(factor, factor) * (2 * area * scale**2 / detectors))
    )
