"""A proximal map as a PyProximal operator."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ppm.checks import positive_number, require_finite
from ppm.errors import InputError
from ppm.integrations.data_step import Tolerance, checked_tolerance, data_step
from ppm.prox import ProximalMap

try:
    from pyproximal import ProxOperator
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"{error}. Install it with: pip install 'deep-ppm[pyproximal]'", name=error.name
    ) from error


class LearnedL2(ProxOperator):
    """f(x) = ‖Ax − y‖² / (2σ²) on flat arrays, with its proximal step taken by ``F`` at any ``tau``.

    It stands in for ``pyproximal.L2(Op=A, b=y, sigma=1 / σ**2)``.

    Args:
        F: The map. It is quickest near ``tau`` = γ².
        y: One measurement, flat or in the operator's output shape.
        tol: The certified Res-NRMSE of each step. None makes one network call where ``tau`` is γ², or in
            the map's range. By default it is None for a good map of a range, and otherwise 0.01.
        sigma: The noise level σ, not PyProximal's weight; by default F's.
    """

    def __init__(
        self, F: ProximalMap, y: ArrayLike | Tensor, *, tol: Tolerance = "auto", sigma: float | None = None
    ) -> None:
        tol = checked_tolerance(F, tol)
        super().__init__(Op=None, hasgrad=True)
        self.F, self.tol = F, tol
        self.sigma = F.sigma if sigma is None else positive_number("sigma", sigma)
        self.y = self._batch_of_one("y", y, F.operator.output_shape)
        require_finite("y", self.y)

    def __call__(self, x: np.ndarray) -> float:
        return float(self._residual(x).square().sum()) / (2 * self.sigma**2)

    def grad(self, x: np.ndarray) -> np.ndarray:
        return _array(self.F.operator.adjoint(self._residual(x)) / self.sigma**2, like=x)

    @torch.no_grad()
    def prox(self, x: np.ndarray, tau: float | np.ndarray) -> np.ndarray:
        if np.ptp(tau) > 0:
            raise InputError("tau must be one number: this map takes no separate step size for each pixel.")
        v = self._batch_of_one("x", x, self.F.operator.input_shape)
        step = float(np.ravel(tau)[0])
        return _array(data_step(self.F, v, self.y.to(v), sigma=self.sigma, step=step, tol=self.tol), like=x)

    def _residual(self, x: np.ndarray) -> Tensor:
        image = self._batch_of_one("x", x, self.F.operator.input_shape)
        return self.F.operator(image) - self.y.to(image)

    def _batch_of_one(self, name: str, values: ArrayLike | Tensor, shape: Sequence[int]) -> Tensor:
        tensor = values.detach() if isinstance(values, Tensor) else torch.from_numpy(np.array(values, order="C"))
        if tensor.is_complex():
            raise InputError(f"{name} is complex. Put its real and imaginary parts in channels.")
        # Equal counts are not enough: a transposed sinogram has as many values.
        if tensor.squeeze().shape not in (tuple(side for side in shape if side != 1), (math.prod(shape),)):
            raise InputError(f"{name} has shape {tuple(tensor.shape)}, but must be {tuple(shape)}, or that flattened.")
        return tensor.reshape(1, *shape).to(self.F.operator.device, torch.promote_types(tensor.dtype, torch.float32))


def _array(tensor: Tensor, like: np.ndarray) -> np.ndarray:
    return tensor.detach().cpu().numpy().reshape(np.shape(like))
