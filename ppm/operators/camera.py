"""A camera: light is blurred, then encoded by the sRGB curve, and clipped at white."""

from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ppm.batched import Images, Measurements
from ppm.checks import require_batch
from ppm.operators.convolution import Blur
from ppm.operators.general import Operator, checked_shape
from ppm.operators.nonlinear import Jacobian, NonlinearOperator

# IEC 61966-2-1: a line up to the knee, and a power above it. Both go on beyond 0 and 1.
_SLOPE, _KNEE, _OFFSET, _POWER = 12.92, 0.04045, 0.055, 2.4


class Camera(NonlinearOperator):
    """y = min(encode(k ∗ decode(x)), 1), in each channel. Like y, x is in sRGB values, but a lamp may be above 1.

    The arguments are those of `Blur`.
    """

    may_use_tf32 = False

    def __init__(self, kernel: Tensor | ArrayLike, shape: Sequence[int], boundary: str = "circular") -> None:
        blur = Blur(kernel, checked_shape(shape, axes=3), boundary)
        Operator.__init__(self, blur.input_shape, blur.output_shape)
        self.blur, self.periodic = blur, blur.periodic
        self.value_range, self.dtypes, self._functions = (0.0, 1.0), [torch.float32, torch.float64], ()

    def forward(self, x: Images) -> Measurements:
        require_batch("x", x, self.input_shape)
        return encode(self.blur(decode(self._accepted(x))[0]))[0].clamp_max(1)

    @torch.no_grad()
    def linearized(self, x: Images) -> tuple[Measurements, Jacobian]:
        light, inner = decode(x)
        y, outer = encode(self.blur(light))
        outer.masked_fill_(y > 1, 0)
        J = Jacobian(
            self, x, lambda d: self.blur(inner * d).mul_(outer), lambda u: self.blur.adjoint(outer * u) * inner
        )
        return y.clamp_max_(1), J

    def initial_guess(self, y: Measurements) -> Images:
        """The blurry picture."""
        return self.blur.initial_guess(y)

    def visible(self, x: Images) -> Images:
        return self.blur.visible(x)

    def patch(self, size: int) -> "Camera":
        return Camera(self.blur.kernel, self.blur.patch(size).input_shape, self.blur.boundary).to(self.device)

    def settings(self) -> dict[str, Any]:
        return self.blur.settings()


def decode(x: Tensor) -> tuple[Tensor, Tensor]:
    """Linear light from sRGB values, and the curve's slope there."""
    base, is_dark = (x.clamp_min(_KNEE) + _OFFSET) / (1 + _OFFSET), x <= _KNEE
    power = _power(base, _POWER - 1)
    slope = (power * (_POWER / (1 + _OFFSET))).masked_fill_(is_dark, 1 / _SLOPE)
    return torch.where(is_dark, x / _SLOPE, power * base), slope


def encode(light: Tensor) -> tuple[Tensor, Tensor]:
    """sRGB values from linear light, and the curve's slope there."""
    base, is_dark = light.clamp_min(_KNEE / _SLOPE), light <= _KNEE / _SLOPE
    power = (1 + _OFFSET) * _power(base, 1 / _POWER)
    slope = (power / (_POWER * base)).masked_fill_(is_dark, _SLOPE)
    return torch.where(is_dark, light * _SLOPE, power - _OFFSET), slope


def _power(base: Tensor, exponent: float) -> Tensor:
    # On a CPU, several times quicker than pow.
    return (exponent * base.log()).exp()
