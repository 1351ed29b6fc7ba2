"""The deep pseudo-proximal map, of a linear or a nonlinear operator."""

import copy
import math
import os
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, norm
from ppm.errors import InputError
from ppm.krylov import PLAIN, KrylovMethod
from ppm.networks import Network
from ppm.networks.catalogue import Model, require_suitable
from ppm.networks.trial import Trial
from ppm.operators import LinearOperator, NonlinearOperator, Operator
from ppm.operators.verification import probe_response, response_mismatch, same_response
from ppm.prox.agents import ConvolvingAgent, WarmAgent
from ppm.prox.base import ProximalMap
from ppm.prox.gauss_newton import GaussNewton, Point, no_bound, refuse_gradients
from ppm.prox.model_file import StoredMap, read_model, write_model
from ppm.prox.preconditioning import preconditioner
from ppm.prox.solver import Solution
from ppm.prox.weights import Weighted

POOR = 0.2
"""The Res-NRMSE on noise above which a map is poor. The publication's are at 6 to 12 % on real images."""


class PoorMapWarning(UserWarning):
    """One network call is far from the proximal map."""


class LearnedMap(ProximalMap):
    """A map that keeps a frozen copy of a network."""

    network: Network
    one_call_error: float | None = None
    """The Res-NRMSE of one call on noise, the worst in its range, as measured when training ended."""
    preconditions: bool = True
    """False if the network proved no better than plain CG, which ``solve``, ``descend`` and agents then use."""

    def _keep(self, network: Network) -> None:
        require_suitable(network, A := self.operator)
        # Weights that are made in inference mode could take no part in a later backward pass.
        with torch.inference_mode(False):
            self.network = copy.deepcopy(network).eval().requires_grad_(False).to(A.device)
        self.network.zero_grad()
        # An operator without settings may rest on a user's tensors, which can be changed behind our back.
        self._response = probe_response(A) if A.record()["settings"] is None else None

    @property
    def ratios(self) -> tuple[float, float]:
        """The lowest and highest σ/γ at which ``F(v, y)`` is one network call."""
        lam, span = self.network.lam, self.network.span
        return math.sqrt(lam / span), math.sqrt(lam * span)

    @property
    def is_poor(self) -> bool:
        """Whether one call is known to be too far off for plain calls."""
        return self.one_call_error is not None and self.one_call_error > POOR

    def try_against_cg(self) -> None:
        """Set `preconditions` by the true error on noise."""

    def warn_if_poor(self, stacklevel: int = 2) -> None:
        if self.is_poor:
            where = " at the worst σ/γ of its range" * (self.network.span > 1)
            warnings.warn(
                f"One call of this {self.network.name} map is {self.one_call_error:.0%} off on noise{where}, too much "
                "for plain calls F(v, y). F.solve(v, y, tol=…) and warm agents, F.agent(y, steps=…), are right all the "
                f"same{'' if self.preconditions else ', by plain CG, which this network does not speed up'}.",
                PoorMapWarning,
                stacklevel=stacklevel,
            )

    def takes_one_call(self) -> bool:
        return self.network.serves(self.lam)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file that `ppm.load` opens."""
        self.require_unchanged_operator()
        findings = self.one_call_error, self.preconditions
        write_model(path, StoredMap(self.operator, self.network, self.sigma, self.gamma, *findings))

    def require_unchanged_operator(self) -> None:
        if self._response is not None and not same_response(now := probe_response(self.operator), self._response):
            raise InputError(
                "The operator has changed since this map was made: its response to a test image is "
                f"{response_mismatch(now, self._response):.1%} off. Fit a new map, or undo the change."
            )

    def _plain_agent(self, y: Measurements) -> Callable[[Images], Images]:
        self.require_unchanged_operator()
        return super()._plain_agent(y)

    def extra_repr(self) -> str:
        low, high = self.ratios
        reach = f", for σ/γ from {low:.3g} to {high:.3g}" * (low < high)
        error = "" if self.one_call_error is None else f", one call {100 * self.one_call_error:.2g} % off on noise"
        unused = "" if self.preconditions else ", refined by plain CG"
        return f"{super().extra_repr()}, model={self.network.name}{reach}{error}{unused}"


class DeepPPM(LearnedMap):
    """F(v; y) ≈ v + H(Aᵀ(y − A v)), for one A, one Aᵀ and one pass through a network trained on noise.

    ``solve(tol=…)`` and ``agent(steps=…)`` use the network as a preconditioner, which is right at any σ and γ.

    Get one from `ppm.fit` or `ppm.load`. Its weights are frozen.

    Args:
        network: H, from `ppm.networks.build_network`. It is copied.
        A, sigma, gamma: As for `ProximalMap`.
    """

    def __init__(self, A: LinearOperator, network: Network, *, sigma: float, gamma: float) -> None:
        super().__init__(A, sigma=sigma, gamma=gamma)
        self._keep(network)

    def forward(self, v: Images, y: Measurements) -> Images:
        """One network call. At a σ/γ outside its ``ratios`` that would be wrong, so it refines to 1 % instead."""
        if not self.takes_one_call():
            return super().forward(v, y)
        A, (v, y) = self.operator, self._checked(v, y)
        return v + self.network.correction(A, y - A(v), self.lam)

    def inverts_exactly(self) -> bool:
        return self.network.exact_at(self.lam)

    def try_against_cg(self) -> None:
        """Keep the network only if it reaches a true 1 % in fewer steps than plain CG, and is no worse after three."""
        if not self.network.exact:
            trial = Trial(self.operator, self.lam, effort=60)
            self.preconditions = trial.is_beaten_by(self._with_network(self.operator))

    def _method(self, A: LinearOperator) -> KrylovMethod:
        return self._with_network(A) if self.preconditions else PLAIN

    def refinement(self, weights: Tensor | None = None) -> tuple[LinearOperator, KrylovMethod]:
        """The operator under these weights, and how the network preconditions its system."""
        A = self.operator if weights is None else Weighted(self.operator, weights)
        return A, self._with_network(A)

    def _warm_agent(self, y: Measurements, weights: Tensor | None, steps: int) -> Callable[[Images], Images]:
        if self.preconditions:
            return super()._warm_agent(y, weights, steps)
        # On the image side, a few plain steps would never carry a change of v into the null space of A.
        A, data = self._data_term(y, weights)
        return WarmAgent(A, self.lam, data, KrylovMethod("measurement"), steps)

    def _with_network(self, A: LinearOperator) -> KrylovMethod:
        side, memory = self.network.side, 1 if self.network.symmetric else 4
        return KrylovMethod(side, memory, preconditioner(A, self.lam, side, self.network.at))

    def _plain_agent(self, y: Measurements) -> Callable[[Images], Images]:
        agent = super()._plain_agent(y)
        needs_only_z = self.network.side == "image" and not self.network.both_sides
        convolves = self.takes_one_call() and needs_only_z and self.operator.normal_is_convolution
        return ConvolvingAgent(self.operator, self.network, self.lam, y) if convolves else agent

    def _direct(self, v: Images, y: Measurements) -> Solution | None:
        if not self.takes_one_call():
            return None
        A, r = self.operator, y - self.operator(v)
        if self.network.side == "image":
            return self._certified(v + self.network.correction(A, r, self.lam), v, y, steps=1)
        u = self.network.at(self.lam)(r)
        h = self.network.dual_correction(A, A.adjoint(u), self.lam)
        return self._certified(v + h, v, y, steps=1, u=u)


class NonlinearPPM(LearnedMap, GaussNewton):
    """F(v; y) ≈ v + H(v, J(v)ᵀ(y − A(v))), by a network trained on generated pictures.

    ``solve(tol=…)`` and ``agent(steps=…)`` go on from its answer by preconditioned `GaussNewton` rounds.

    A warm agent makes one round of ``steps`` CG steps in each call. The arguments are those of `DeepPPM`.
    """

    def __init__(self, A: NonlinearOperator, network: Network, *, sigma: float, gamma: float) -> None:
        super().__init__(A, sigma=sigma, gamma=gamma, tol=self._default_tol, precondition=True)
        self._keep(network)

    def forward(self, v: Images, y: Measurements) -> Images:
        """One network call. At a σ/γ outside its ``ratios`` that would be wrong, so it goes on to 1 % instead."""
        refuse_gradients(v, y)
        start = self._start(*self._checked(v, y))
        return super().forward(v, y) if start is None else start

    def solve(
        self,
        v: Images,
        y: Measurements,
        tol: float | None = None,
        max_iter: int | None = None,
        *,
        weights: Tensor | None = None,
    ) -> Solution:
        """Without ``tol`` and weights it is ``F(v, y)``, which counts as converged if it has halved the gradient."""
        if tol is not None or weights is not None or not self.takes_one_call():
            return super().solve(v, y, tol, max_iter, weights=weights)
        x, (v, y) = self(v, y), self._checked(v, y)
        before, after = (norm(Point(self.operator, self.lam, v, y, None, at).gradient()) for at in (v, x))
        return Solution(x, torch.ones_like(after, dtype=torch.long), after <= before / 2, no_bound(x))

    @torch.no_grad()
    def _start(self, v: Images, y: Measurements) -> Images | None:
        return v + self.network.answer(self.operator, v, y, self.lam) if self.takes_one_call() else None


def learned_map(A: Operator, network: Network, *, sigma: float, gamma: float) -> LearnedMap:
    return (DeepPPM if A.is_linear else NonlinearPPM)(A, network, sigma=sigma, gamma=gamma)  # type: ignore[arg-type]


def load(path: str | os.PathLike[str], operator: Operator | None = None, network: Model | None = None) -> LearnedMap:
    """Open a saved map or a checkpoint. A file never names code, so what is your own must be passed.

    Args:
        path: A model file, or a checkpoint of ``ppm train`` or of a Trainer.
        operator: The operator that the map was trained for. A built-in one is rebuilt without this.
        network: Your own module, built with the arguments that it was trained with. It is copied, and left as it is.

    Raises:
        InputError: If the file is damaged, or the operator or network is missing or not the one that was trained.
    """
    with torch.inference_mode(False):
        stored = read_model(path, operator, network)
    F = learned_map(stored.operator, stored.network, sigma=stored.sigma, gamma=stored.gamma)
    F.one_call_error, F.preconditions = stored.one_call_error, stored.preconditions
    return F
