"""AAᵀ of a scan with even views, which hardly changes when both of two views turn together.

A view splits into an even and an odd part about the axis. Over half a turn the first repeats and the second changes
its sign, so each is a Fourier series in the angle, and AAᵀ has one small block for each part and angular frequency.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor


@dataclass(frozen=True)
class Rotations:
    """Even views of a detector that has its axis at column ``center``.

    Attributes:
        turns: How many half turns the views fill, 1 or 2.
        coupling: If the image is confined to a circle, the Gram matrix between the detector's frequencies in two views
            that are so many radians apart, as (angle, frequency, frequency).
    """

    angles: Tensor
    turns: int
    detectors: int
    center: float
    coupling: Callable[[Tensor], Tensor] | None

    def detector_basis(self) -> Float[Tensor, "part frequency detector"]:
        """Cosines and sines about the axis. Together they are orthonormal, but for rows of zeros."""
        frequencies = torch.arange(self.detectors // 2 + 1, dtype=torch.float64) / self.detectors
        phases = 2 * math.pi * torch.outer(frequencies, torch.arange(self.detectors) - self.center)
        waves = torch.stack([phases.cos(), phases.sin()])
        if self.detectors % 2 == 0:  # At the highest frequency, the two are one wave.
            waves[0, -1], waves[1, -1] = (-1) ** torch.arange(self.detectors), 0
        return _unit_rows(waves)

    def view_basis(self) -> Float[Tensor, "part order 2 view"]:
        """The same over the views, for each part."""
        orders = self._orders()
        phases = orders[..., None] * (self.angles - self.angles[0])
        below_aliasing = (orders * self.turns <= len(self.angles))[..., None, None]
        return _unit_rows(torch.stack([phases.cos(), phases.sin()], dim=2), least=1e-2) * below_aliasing

    def blocks(self) -> Float[Tensor, "part order frequency frequency"]:
        assert self.coupling is not None
        apart = self.angles - self.angles[0]
        waves = (self._orders()[..., None] * apart).cos().float()
        alike, opposed = (torch.tensordot(waves, self.coupling(apart + turn), dims=1) for turn in (0, math.pi))
        return torch.stack([alike[0] + opposed[0], alike[1] - opposed[1]])

    def _orders(self) -> Tensor:
        counted = torch.arange(len(self.angles) // 2 + 1, dtype=torch.float64)
        return torch.stack([counted, counted] if self.turns == 2 else [2 * counted, 2 * counted + 1])


def even_turns(angles: Tensor) -> int | None:
    """1 or 2 if the views, in any order, are spread evenly over so many half turns."""
    for turns in (1, 2):
        places = (angles - angles[0]) * len(angles) / (turns * math.pi)
        is_even = (places - places.round()).abs().max() < 1e-3
        if is_even and len((places.round() % len(angles)).unique()) == len(angles) > 1:
            return turns
    return None


def _unit_rows(rows: Tensor, least: float = 1e-6) -> Tensor:
    size = rows.norm(dim=-1, keepdim=True)
    return torch.where(size > least * math.sqrt(rows.shape[-1]), rows / size, 0)
