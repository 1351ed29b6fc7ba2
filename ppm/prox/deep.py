"""The deep pseudo-proximal map."""

import copy
import math
import os
from collections.abc import Callable

import torch

from ppm.batched import Images, Measurements
from ppm.errors import InputError
from ppm.networks import Network
from ppm.operators import LinearOperator
from ppm.operators.verification import probe_response, response_mismatch, same_response
from ppm.prox.agents import ConvolvingAgent
from ppm.prox.base import ProximalMap
from ppm.prox.model_file import read_model, write_model
from ppm.prox.preconditioning import preconditioner
from ppm.prox.solver import Method, Solution


class DeepPPM(ProximalMap):
    """F(v; y) ≈ v + H(Aᵀ(y − A v)), for one A, one Aᵀ and one pass through a network trained on noise.

    ``solve(tol=…)`` and ``agent(steps=…)`` use the network as a preconditioner, which is right at any σ and γ. The
    map keeps a frozen copy of ``network``.
    """

    def __init__(self, A: LinearOperator, network: Network, *, sigma: float, gamma: float) -> None:
        super().__init__(A, sigma=sigma, gamma=gamma)
        # Weights that are made in inference mode could take no part in a later backward pass.
        with torch.inference_mode(False):
            self.network = copy.deepcopy(network).eval().requires_grad_(False).to(A.device)
        self.network.zero_grad()
        self._trained_lam = network.lam
        # An operator without settings may rest on a user's tensors, which can be changed behind our back.
        self._response = probe_response(A) if A.record()["settings"] is None else None

    def forward(self, v: Images, y: Measurements) -> Images:
        """One network call. At a σ/γ other than the trained one that would be wrong, so it refines to 1 % instead."""
        if not self._at_trained_ratio():
            return super().forward(v, y)
        A, (v, y) = self.operator, self._checked(v, y)
        return v + self.network.correction(A, y - A(v))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file that `ppm.load` opens."""
        self.require_unchanged_operator()
        write_model(path, self.operator, self.network, self.sigma, self.gamma)

    def require_unchanged_operator(self) -> None:
        if self._response is not None and not same_response(now := probe_response(self.operator), self._response):
            raise InputError(
                "The operator has changed since this map was made: its response to a test image is "
                f"{response_mismatch(now, self._response):.1%} off. Fit a new map, or undo the change."
            )

    def _at_trained_ratio(self) -> bool:
        return math.isclose(self.lam, self._trained_lam, rel_tol=1e-6)

    def _method(self, A: LinearOperator) -> Method:
        side, memory = self.network.side, 1 if self.network.symmetric else 4
        return Method(side, memory, preconditioner(A, self.lam, side, self.network.at))

    def _plain_agent(self, y: Measurements) -> Callable[[Images], Images]:
        self.require_unchanged_operator()
        if self._at_trained_ratio() and self.network.side == "image" and self.operator.normal_is_convolution:
            return ConvolvingAgent(self.operator, self.network, y)
        return super()._plain_agent(y)

    def _direct(self, v: Images, y: Measurements) -> Solution | None:
        if not self._at_trained_ratio():
            return None
        A, r = self.operator, y - self.operator(v)
        if self.network.side == "image":
            return self._certified(v + self.network.correction(A, r), v, y, steps=1)
        u = self.network.solve(r)
        return self._certified(v + A.adjoint(u), v, y, steps=1, u=u)


def load(path: str | os.PathLike[str], operator: LinearOperator | None = None) -> DeepPPM:
    """Open a saved map or a checkpoint. Pass ``operator`` for one of your own; a built-in one is rebuilt."""
    with torch.inference_mode(False):
        A, network, sigma, gamma = read_model(path, operator)
    return DeepPPM(A, network, sigma=sigma, gamma=gamma)
