"""Blur and super-resolution, by FFT."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len
from torch import Tensor

from ppm.batched import Images, Measurements
from ppm.checks import positive_number, require_batch, require_finite, whole_number
from ppm.errors import InputError
from ppm.operators.base import LinearOperator
from ppm.operators.general import checked_shape


def gaussian_kernel(size: int, std: float) -> Float[Tensor, "size size"]:
    """A Gaussian that peaks at index ``size // 2`` and sums to 1.

    Args:
        size: The side of the square array, in pixels.
        std: The standard deviation, in pixels.
    """
    size, std = whole_number("size", size), positive_number("std", std)
    profile = torch.exp(-0.5 * ((torch.arange(size, dtype=torch.float64) - size // 2) / std) ** 2)
    profile /= profile.sum()
    return torch.outer(profile, profile).to(torch.get_default_dtype())


class _Convolution(LinearOperator):
    """Convolve each channel with a kernel, then keep every ``factor``-th pixel."""

    may_use_tf32 = False

    def __init__(self, kernel: Tensor | ArrayLike, factor: int, shape: Sequence[int], boundary: str) -> None:
        factor, kernel = whole_number("factor", factor), _checked_kernel(kernel)
        channels, *sides = checked_shape(shape)
        if len(sides) != kernel.ndim:
            raise InputError(
                f"shape leaves the batch out and is (channel, {'slices, ' * (kernel.ndim == 3)}height, width) for a "
                f"{kernel.ndim}-D kernel, but it is {shape!r}."
                + " For a volume, give a 3-D kernel."
                * (len(sides) == 3)
            )
        if boundary == "circular":
            if any(side % factor for side in sides):
                raise InputError(
                    f"factor {factor} does not divide the image's size, {' × '.join(map(str, sides))}. "
                    f"Crop or pad each side to a multiple of {factor}."
                )
            grid, starts, stops = sides, [0] * len(sides), sides
        elif boundary == "valid":
            if any(taps > side for taps, side in zip(kernel.shape, sides, strict=True)):
                raise InputError(f"The kernel, {tuple(kernel.shape)}, is larger than the image, {tuple(sides)}.")
            grid = [next_fast_len(side, real=True) for side in sides]
            starts = [(taps - 1) // 2 for taps in kernel.shape]
            stops = [side - taps // 2 for taps, side in zip(kernel.shape, sides, strict=True)]
        else:
            raise InputError(f"boundary must be 'circular' or 'valid', but it is {boundary!r}.")
        kept = [range(start, stop, factor) for start, stop in zip(starts, stops, strict=True)]
        super().__init__(shape, (channels, *map(len, kept)))
        self.kernel, self.factor, self.boundary = kernel, factor, boundary
        self.periodic = boundary == "circular"
        if not self.periodic and type(self).closed_form is _Convolution.closed_form:
            self.has_closed_form = False
        self._whole = tuple(slice(side) for side in sides)
        self._grid, self._kept = tuple(grid), tuple(slice(part.start, part.stop, factor) for part in kept)

    # By FFT, because cuDNN's TF32 convolutions keep 10 mantissa bits, too few for a 1e-6 reference.
    def _forward(self, x: Images) -> Measurements:
        blurred = torch.fft.irfftn(torch.fft.rfftn(x, s=self._grid) * self._transfer(x), s=self._grid)
        return blurred[..., *self._kept].contiguous()

    def _adjoint(self, y: Measurements) -> Images:
        if y.shape[2:] != self._grid:
            filled = y.new_zeros(*y.shape[:2], *self._grid)
            filled[..., *self._kept] = y  # type: ignore[index]
            y = filled
        x = torch.fft.irfftn(torch.fft.rfftn(y, s=self._grid) * self._transfer(y).conj(), s=self._grid)
        return x[..., *self._whole].contiguous()

    def _transfer(self, like: Tensor) -> Tensor:
        def make() -> Tensor:
            places = (
                (torch.arange(taps) - taps // 2) % side
                for taps, side in zip(self.kernel.shape, self._grid, strict=True)
            )
            centred = torch.zeros(self._grid, dtype=torch.float64)
            centred.index_put_(torch.meshgrid(*places, indexing="ij"), self.kernel, accumulate=True)
            return torch.fft.rfftn(centred).to(like.device, like.dtype.to_complex())

        return self.constant("transfer", like, make)

    def closed_form(self, r: Measurements, lam: float) -> Images:
        """Aᵀ(AAᵀ + λI)⁻¹r, where AAᵀ is a circular convolution on the measurement's grid."""

        def eigenvalues() -> Tensor:
            power = self._transfer(r.new_empty(0, dtype=torch.float64)).abs().square()
            response = torch.fft.irfftn(power, s=self._grid)[self._kept]
            return torch.fft.rfftn(response).real.clamp_min(0).to(r.dtype)

        spectrum = torch.fft.rfftn(r, s=r.shape[2:]) / (self.constant("eigenvalues", r, eigenvalues) + lam)
        if self.factor == 1:
            return torch.fft.irfftn(spectrum * self._transfer(r).conj(), s=self._grid)
        return self.adjoint(torch.fft.irfftn(spectrum, s=r.shape[2:]))

    def initial_guess(self, y: Measurements) -> Images:
        """The blurry image, enlarged bicubically so that the measured pixels stay where they were taken."""
        require_batch("y", y, self.output_shape)
        for axis, kept in enumerate(self._kept, start=-len(self._kept)):
            pixels = torch.arange(self.input_shape[axis], device=y.device, dtype=y.dtype)
            y = _cubic_interpolation(y, axis, (pixels - kept.start) / self.factor, self.periodic)
        return y

    def visible(self, x: Images) -> Images:
        sides = zip(self._kept, self.output_shape[1:], strict=True)
        window = tuple(slice(kept.start, kept.start + side * self.factor) for kept, side in sides)
        return x[..., *window]  # type: ignore[index]

    def patch(self, size: int) -> LinearOperator:
        size = max(whole_number("patch", size), 2 * max(self.kernel.shape))
        size += -size % math.lcm(16, self.factor)  # The DRUNets halve the sides up to four times.
        shape = (1, *(min(size, side) for side in self.input_shape[1:]))
        return _Convolution(self.kernel, self.factor, shape, self.boundary).to(self.device)

    def norm(self) -> float:
        if self._norm is None and self.factor == 1 and self.periodic:
            self._norm = float(self._transfer(torch.empty(0, device=self.device)).abs().max())
        return super().norm()


class Blur(_Convolution):
    """y = k ∗ x, in each channel.

    The first guess is y itself.

    Args:
        kernel: k, a 2-D or 3-D array of any size, with its centre at index ``size // 2``. It is used as given.
        shape: (channel, height, width) of x or, for a 3-D kernel, (channel, slices, height, width).
        boundary: ``"circular"`` wraps around. ``"valid"`` keeps only the pixels that see nothing outside x, as a camera
            does, so y is smaller than x by the kernel's size less one.

    Raises:
        InputError: If the kernel is zero, not finite, has other axes than x or, for ``"valid"``, is larger than x.
    """

    def __init__(self, kernel: Tensor | ArrayLike, shape: Sequence[int], boundary: str = "circular") -> None:
        super().__init__(kernel, 1, shape, boundary)

    def normal_spectrum(self) -> tuple[tuple[int, ...], Tensor] | None:
        """That of the same blur, were it to wrap around. For a picture, probing is cheap and finds a better one."""
        if self.periodic or self.kernel.ndim == 2:
            return None
        return self._grid, self._transfer(torch.empty(0, device=self.device)).abs().square()[None]

    def settings(self) -> dict[str, Any]:
        return {"kernel": self.kernel.tolist(), "shape": self.input_shape, "boundary": self.boundary}


class SuperResolution(_Convolution):
    """y = (k ∗ x)[::factor, ::factor], in each channel. The first guess is the bicubic enlargement.

    Args:
        factor: By how much each side shrinks.
        kernel, shape, boundary: As for `Blur`. ``shape`` is that of the large image x.

    Raises:
        InputError: As `Blur` does, and if the boundary is circular and ``factor`` does not divide each side.
    """

    def __init__(
        self, kernel: Tensor | ArrayLike, factor: int, shape: Sequence[int], boundary: str = "circular"
    ) -> None:
        super().__init__(kernel, factor, shape, boundary)

    def settings(self) -> dict[str, Any]:
        kernel = self.kernel.tolist()
        return {"kernel": kernel, "factor": self.factor, "shape": self.input_shape, "boundary": self.boundary}


def _checked_kernel(kernel: Tensor | ArrayLike) -> Tensor:
    try:
        values = kernel.detach().cpu() if isinstance(kernel, Tensor) else np.array(kernel, dtype=np.float64)
        checked = torch.as_tensor(values, dtype=torch.float64).clone()
    except (TypeError, ValueError) as error:
        raise InputError(f"kernel must be an array of numbers; ppm.io.read_kernel reads files. {error}") from error
    if checked.ndim not in (2, 3):
        raise InputError(f"kernel must be 2-D or, for a volume, 3-D, but its shape is {tuple(checked.shape)}.")
    require_finite("kernel", checked)
    if not checked.any():
        raise InputError("kernel is zero everywhere, so it measures nothing.")
    return checked


def _cubic_interpolation(samples: Tensor, axis: int, positions: Tensor, wrap: bool) -> Tensor:
    """Keys' cubic convolution (a = −½) along an axis that is counted from the end."""
    count, left = samples.shape[axis], positions.floor()
    t = positions - left
    weights = (-t * (1 - t) ** 2, 2 - 5 * t**2 + 3 * t**3, t + 4 * t**2 - 3 * t**3, -(t**2) * (1 - t))
    result = samples.new_zeros(())
    for offset, weight in enumerate(weights, start=-1):
        index = left.long() + offset
        neighbours = samples.index_select(axis, index % count if wrap else index.clamp(0, count - 1))
        result = torch.addcmul(result, neighbours, weight.view(-1, *[1] * (-1 - axis)), value=0.5)
    return result
