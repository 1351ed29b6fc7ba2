"""The deep pseudo-proximal map."""

import copy
import math
import os

import torch
from torch import Tensor

from ppm.batched import Images, Measurements
from ppm.networks import Network
from ppm.operators import LinearOperator
from ppm.prox.base import ProximalMap
from ppm.prox.model_file import read_model, write_model
from ppm.prox.solver import Method, Solution

# What a call solves to at a λ that the network was not trained for.
_UNTRAINED_TOL = 1e-2


class DeepPPM(ProximalMap):
    """F(v; y) ≈ v + H(Aᵀ(y − A v)), for one A, one Aᵀ and one pass through a network trained on noise.

    ``solve(tol=…)`` and ``agent(steps=…)`` use the network as a preconditioner, which is right at any σ and γ. The
    map keeps a frozen copy of ``network``.
    """

    def __init__(self, A: LinearOperator, network: Network, *, sigma: float, gamma: float) -> None:
        super().__init__(A, sigma=sigma, gamma=gamma)
        self.network = copy.deepcopy(network).eval().requires_grad_(False).to(A.device)
        self.network.zero_grad()
        self._trained_lam = network.lam

    def forward(self, v: Images, y: Measurements) -> Images:
        """One network call. At a σ/γ other than the trained one that would be wrong, so it refines to 1 % instead."""
        if not self._at_trained_ratio():
            return super().forward(v, y)
        A, (v, y) = self.operator, self._checked(v, y)
        return v + self.network.correction(A, y - A(v))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file that `ppm.load` opens."""
        write_model(path, self.operator, self.network, self.sigma, self.gamma)

    def _at_trained_ratio(self) -> bool:
        return math.isclose(self.lam, self._trained_lam, rel_tol=1e-6)

    def _method(self) -> Method:
        return Method(self.network.side, memory=1 if self.network.symmetric else 4, precondition=self._precondition)

    def _precondition(self, b: Tensor) -> Tensor:
        if self.network.side == "measurement" or (support := self.operator.support(b)) is None:
            return self.network.solve(b)
        # Outside the support the system is just λ, and a filter that reached across its edge would spoil both parts.
        return torch.lerp(b / self.lam, self.network.solve(b * support), support)

    def _solve(self, v: Images, y: Measurements, max_iter: int | None) -> Solution:
        if not self._at_trained_ratio():
            return self._refine(v, y, _UNTRAINED_TOL, max_iter)
        A, r = self.operator, y - self.operator(v)
        if self.network.side == "image":
            return self._certified(v + self.network.correction(A, r), v, y, steps=1)
        u = self.network.solve(r)
        return self._certified(v + A.adjoint(u), v, y, steps=1, u=u)


def load(path: str | os.PathLike[str], operator: LinearOperator | None = None) -> DeepPPM:
    """Open a saved map. A built-in operator is rebuilt from the file; pass ``operator`` for one of your own."""
    A, network, sigma, gamma = read_model(path, operator)
    return DeepPPM(A, network, sigma=sigma, gamma=gamma)
