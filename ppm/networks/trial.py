"""Judging a network by its true error against CG's solutions, on noise.

The energy ½ hᵀKh − zᵀh is no judge: it weighs an error where A sees nothing by only λ.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import torch
from torch import Tensor

from ppm.batched import Images, norm, nrmse, unit_norm
from ppm.krylov import PLAIN, Descent, KrylovMethod, Side
from ppm.networks.base import Network
from ppm.operators import LinearOperator
from ppm.operators.base import seeded_noise
from ppm.operators.filtering import coloured

_SOLVED = 1e-5
_GOAL, _FEW_STEPS = 0.01, 3
# A scan's measurement side leads for three steps, and then takes two to four times as long as its image side.
_TELLING_STEPS = 6


class Trial:
    """One right-hand side r, of noise halfway between white and 1/f, and its solution h.

    CG takes at most ``effort`` steps, and what it leaves is taken off r. So h is exact for r, however early CG ends.
    On the image ``side`` it has only Aᵀr, and so can try only steps on that side, but it may be much quicker.
    """

    def __init__(self, A: LinearOperator, lam: float, effort: int = 30, side: Side = "measurement") -> None:
        self._A, self._lam, self._effort, self._side = A, lam, effort, side

    @cached_property
    @torch.no_grad()
    def solved(self) -> tuple[Tensor, Images]:
        A, lam = self._A, self._lam
        eps, w = coloured(seeded_noise(A.input_shape, 8, A.device), 0.5), seeded_noise(A.output_shape, 9, A.device)
        b, _ = unit_norm(KrylovMethod(self._side).right_hand_side(A, A(eps) + lam**0.5 * w))
        descent = Descent(A, lam, self._side, b, memory=1)
        for _ in range(self._effort):
            descent.step(None)
            if norm(descent.residual()) < _SOLVED:
                break
        return b - descent.residual(), descent.h

    @torch.no_grad()
    def one_call_error(self, network: Network) -> float:
        r, h = self.solved
        return _or_infinite(float(nrmse(network.correction(self._A, r, self._lam), h)))

    def errors(self, method: KrylovMethod = PLAIN) -> Iterator[float]:
        """The Res-NRMSE after each step."""
        r, h = self.solved
        b, size = unit_norm(r if self._side == "image" else method.right_hand_side(self._A, r))
        descent = Descent(self._A, self._lam, method.side, b, method.memory)
        while True:
            with torch.no_grad():
                descent.step(method.precondition)
            yield _or_infinite(float(nrmse(size * descent.h, h)))

    def is_beaten_by(self, method: KrylovMethod) -> bool:
        """Whether plain CG is beaten: to a true 1 %, or as far as it gets, and after a few steps as well."""
        plain = [next(errors := self.errors())]
        while plain[-1] > _GOAL and len(plain) < 2 * self._effort:
            plain.append(next(errors))
        goal, own = max(_GOAL, plain[-1]), []
        for error in islice(self.errors(method), max(1, len(plain) - 1)):
            own.append(error)
            if len(own) == _FEW_STEPS and error > plain[_FEW_STEPS - 1]:
                return False
            if error <= goal:
                return True
        return False

    def slowness(self, network: Network, most_steps: int = _TELLING_STEPS) -> tuple[int, float]:
        """Orders preconditioners: by their steps to a true 1 %, up to so many, and then by the error that is left."""
        errors = self.errors(KrylovMethod(network.side, 1, network.at(self._lam)))
        return next((n, error) for n, error in enumerate(errors, start=1) if error <= _GOAL or n == most_steps)


@torch.no_grad()
def is_inverse(network: Network, A: LinearOperator, lam: float) -> bool:
    """Whether one call leaves no residual, on one draw of noise."""
    eps, w = seeded_noise(A.input_shape, 8, A.device), seeded_noise(A.output_shape, 9, A.device)
    r = (A(eps) + lam**0.5 * w) / A.norm()
    z, h = A.adjoint(r).double(), network.correction(A, r, lam).double()
    return bool(norm(A.normal(h) + lam * h - z) < _SOLVED * norm(z))


def _or_infinite(error: float) -> float:
    return math.inf if math.isnan(error) else error
