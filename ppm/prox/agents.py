"""Data agents that carry their work from one call to the next."""

import math

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, PerImage, dot, norm, spread, unit_norm
from ppm.checks import require_batch, require_finite
from ppm.errors import InputError
from ppm.krylov import Descent, KrylovMethod
from ppm.networks import Network
from ppm.operators import LinearOperator, Operator
from ppm.prox.solver import condition_number

# Directions are kept from call to call, as many as fit in about 400 MB, and never so many that they outweigh a step.
_KEPT_VALUES, _MOST_DIRECTIONS = 50_000_000, 8


def checked_start(v: Images, A: Operator, y: Measurements) -> Images:
    require_batch("v", v, A.input_shape)
    require_finite("v", v)
    if len(v) != len(y):
        raise InputError(f"v holds {len(v)} images, but this agent has {len(y)} measurements.")
    if v.device != y.device:
        raise InputError(f"v is on {v.device} but y is on {y.device}. Move them to one device.")
    return v.to(torch.promote_types(v.dtype, torch.float32))


class ConvolvingAgent:
    """v ↦ v + H(z) by one network call, where AᵀA is a convolution: z = Aᵀ(y − A v₀) − AᵀA (v − v₀).

    Starting from the first v, not from zero, keeps the convolution's rounding small beside z.
    """

    def __init__(self, A: LinearOperator, network: Network, lam: float, y: Measurements) -> None:
        self._A, self._network, self._lam, self._y = A, network, lam, y
        self._first: tuple[Images, Images] | None = None

    def __call__(self, v: Images) -> Images:
        A, v = self._A, checked_start(v, self._A, self._y)
        if torch.is_grad_enabled() and (v.requires_grad or self._y.requires_grad):
            z = A.adjoint(self._y - A(v))
        elif self._first is None:
            self._first = (v.clone(), z := A.adjoint(self._y - A(v)))
        else:
            z = self._first[1] - A.normal(v - self._first[0])
        return v + self._network.image_correction(A, z, self._lam)


class WarmAgent:
    """v ↦ about F(v; y), by ``steps`` steps from where the last call ended, each for one A and one Aᵀ, or one AᵀA.

    If v settles, the answer settles on the exact F(v; y), so MACE keeps its true fixed point.

    It keeps x and Aᵀ(y − A x), which makes the next residual free. On the image side it first projects onto up to 8
    earlier directions, also for free. Where the network's direction is nearly at right angles to the residual, the step
    follows the residual instead, so that a poor network cannot stall it.
    """

    def __init__(self, A: LinearOperator, lam: float, y: Measurements, method: KrylovMethod, steps: int) -> None:
        self._A, self._lam, self._y, self._method, self._steps = A, lam, y, method, steps
        # The exact inverse never turns a residual so far that the cosine falls below twice this.
        self._least_cosine = math.sqrt(kappa := condition_number(A, lam)) / (1 + kappa)
        self._last: Descent | None = None
        self._kept: tuple[Tensor, Tensor] | None = None

    @torch.no_grad()
    def __call__(self, v: Images) -> Images:
        v = checked_start(v, self._A, self._y)
        return self._on_images(v) if self._method.side == "image" else self._on_measurements(v)

    def _on_images(self, v: Images) -> Images:
        """Keep x and g = Aᵀ(y − A x). The residual for a new v is then free, as is a step along old directions."""
        A, lam = self._A, self._lam
        x, g = self._kept or (v, A.adjoint(self._y.to(v.dtype) - A(v)))
        descent, size = self._descend(g - lam * (x - v))
        x = x + descent.h * spread(size, x)
        self._kept = (x.clone(), descent.residual() * spread(size, x) + lam * (x - v))
        return x

    def _on_measurements(self, v: Images) -> Images:
        """Keep u and h = Aᵀu. The residual for a new v takes the A that the last step left out."""
        h, u = self._kept or (torch.zeros_like(v), torch.zeros_like(self._y, dtype=v.dtype))
        descent, size = self._descend(self._y.to(v.dtype) - self._A(v + h) - self._lam * u)
        self._kept = (h + descent.h * spread(size, h), u + descent.w * spread(size, u))
        return v + self._kept[0]

    def _descend(self, b: Tensor) -> tuple[Descent, PerImage]:
        b, size = unit_norm(b)
        side = self._method.side
        memory = self._method.memory and max(1, min(_MOST_DIRECTIONS, _KEPT_VALUES // b.numel()))
        descent = Descent(self._A, self._lam, side, b, memory)
        if side == "image" and self._last is not None:
            descent.recycle(self._last)
        for _ in range(self._steps):
            descent.step(self._direction)
        self._last = descent
        return descent, size

    def _direction(self, residual: Tensor) -> Tensor:
        """The network's, unless it is nearly at right angles to the residual, where the descent would stall."""
        if self._method.precondition is None:
            return residual
        p = self._method.precondition(residual)
        descends = dot(p, residual).abs() > self._least_cosine * norm(p) * norm(residual)
        return torch.where(spread(descends, p), p, residual)
