"""The ways of taking the data step that benchmarks/data_step.py compares, each as fast as we could make it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import astra
import deepinv
import numpy as np
import pylops
import pyproximal
import torch
from torch import Tensor

import ppm
from ppm.integrations.deepinv import as_physics
from ppm.networks import build_network
from ppm.operators import FourierParallelBeam, FunctionOperator, LinearOperator, ParallelBeam
from ppm.prox import ConjugateGradient, DeepPPM, ProximalMap

GAMMA = 0.05
MOST_RAYS_TO_FACTORISE = 12_000


@dataclass(frozen=True)
class Contender:
    """``prepare(v, y)`` does what a reconstruction does once. What it returns takes a number of steps and gives x."""

    operator: LinearOperator
    prepare: Callable[[Tensor, Tensor], Callable[[int], Tensor]]
    most_steps: int = 1000
    map: ProximalMap | None = None
    first_guess: Callable[[Tensor], Tensor] | None = None


class DoesNotFit(Exception):
    """The method cannot serve a problem of this size."""


def _iterative(F: ProximalMap) -> Contender:
    return Contender(F.operator, lambda v, y: lambda steps: F.descend(v, y, steps), map=F)


def _learned(F: DeepPPM) -> Contender:
    """The plain call stands for one step, since it spares that step's line search."""
    return Contender(F.operator, lambda v, y: lambda steps: F(v, y) if steps == 1 else F.descend(v, y, steps), map=F)


def spectral(A: ParallelBeam, sigma: float) -> Contender:
    # The defaults at 128². Larger images train on fewer samples, to keep the benchmark to minutes.
    shorter = {} if A.input_shape[-1] <= 128 else {"batch": 1, "steps": 400}
    return _learned(ppm.fit(A, sigma=sigma, gamma=GAMMA, model="spectral", **shorter))


def bank(A: ParallelBeam, sigma: float) -> Contender:
    if A.input_shape[-1] > 128:
        raise DoesNotFit
    return _learned(ppm.fit(A, sigma=sigma, gamma=GAMMA, model="bank"))


def default_fit(A: LinearOperator, sigma: float) -> Contender:
    return _learned(ppm.fit(A, sigma=sigma, gamma=GAMMA))


def drunet_small(A: ParallelBeam, sigma: float) -> Contender:
    if A.input_shape[-1] > 128 or sigma != 0.01:
        raise DoesNotFit
    return _learned(ppm.fit(A, sigma=sigma, gamma=GAMMA, model="drunet_small"))


def dense(A: ParallelBeam, sigma: float) -> Contender:
    try:
        return _learned(ppm.fit(A, sigma=sigma, gamma=GAMMA, model="dense"))
    except ValueError as error:
        raise DoesNotFit from error


def cg(A: LinearOperator, sigma: float) -> Contender:
    return _iterative(ConjugateGradient(A, sigma=sigma, gamma=GAMMA))


def circulant(A: ParallelBeam, sigma: float) -> Contender:
    network = build_network("spectral", A, sigma=sigma, gamma=GAMMA, coarse=False)
    return _iterative(DeepPPM(A, network, sigma=sigma, gamma=GAMMA))


def by_fourier(make: Callable[[ParallelBeam, float], Contender]) -> Callable[[ParallelBeam, float], Contender]:
    """The same method on the same scan's `FourierParallelBeam`, whose building counts as set-up."""
    return lambda A, sigma: make(FourierParallelBeam(A.input_shape, A.angles), sigma)


def astra_projector(A: ParallelBeam) -> int:
    beam = astra.create_proj_geom("parallel", 1.0, A.detectors, A.angles.numpy())
    return astra.create_projector("linear", beam, astra.create_vol_geom(*A.input_shape[1:]))


def astra_calls(A: ParallelBeam) -> LinearOperator:
    """A through ``direct_FP`` and ``direct_BP`` on one long-lived projector, ASTRA's quickest CPU calls."""
    projector = astra_projector(A)

    def through(call: Callable, shape: tuple[int, ...]) -> Callable[[Tensor], Tensor]:
        def apply(batch: Tensor) -> Tensor:
            results = np.zeros((len(batch), *shape), np.float32)
            for item, result in zip(batch.float().numpy(), results, strict=True):
                call(projector, item[0], out=result[0])
            return torch.from_numpy(results).mul_(A.scale)

        return apply

    forward, adjoint = astra.projector.direct_FP, astra.projector.direct_BP
    return FunctionOperator(through(forward, A.output_shape), through(adjoint, A.input_shape), A.input_shape)


def astra_cg(A: ParallelBeam, sigma: float) -> Contender:
    return cg(astra_calls(A), sigma)


def deepinv_prox(A: LinearOperator, sigma: float) -> Contender:
    return Contender(A, _prox_l2(as_physics(A), sigma))


def deepinv_tomography(A: ParallelBeam, sigma: float) -> Contender:
    """On deepinv's own projector. Beside `deepinv_prox`, it shows what the projector gains."""
    physics = deepinv.physics.Tomography(angles=len(A.angles), img_width=A.input_shape[-1], normalize=True)
    own = FunctionOperator(physics.A, physics.A_adjoint, A.input_shape)
    return Contender(own, _prox_l2(physics, sigma), first_guess=physics.fbp)


def _prox_l2(physics: deepinv.physics.LinearPhysics, sigma: float) -> Callable:
    physics.implicit_backward_solver = False

    def prepare(v: Tensor, y: Tensor) -> Callable[[int], Tensor]:
        # Its CG adds eps to each denominator, and with the default it stalls short of 1 % at σ = 0.002.
        return lambda steps: physics.prox_l2(v, y, gamma=(GAMMA / sigma) ** 2, max_iter=steps, tol=1e-12, eps=1e-30)

    return prepare


def pyproximal_l2(A: LinearOperator, sigma: float) -> Contender:
    """With its CG solver, which is much faster than its default, and with our A and Aᵀ."""

    def flat(apply: Callable[[Tensor], Tensor], shape: tuple[int, ...]) -> Callable[[np.ndarray], np.ndarray]:
        return lambda values: apply(torch.from_numpy(values).float().view(1, *shape)).numpy().ravel()

    sizes = math.prod(A.output_shape), math.prod(A.input_shape)
    Op = pylops.FunctionOperator(flat(A, A.input_shape), flat(A.adjoint, A.output_shape), *sizes, dtype="float32")

    def prepare(v: Tensor, y: Tensor) -> Callable[[int], Tensor]:
        start, options = v.numpy().ravel(), {"solver": "cg", "warm": False, "kwargs_solver": {"tol": 0}}
        term = pyproximal.L2(Op, y.numpy().ravel(), sigma=sigma**-2, x0=start, **options)

        def step(steps: int) -> Tensor:
            term.niter = steps
            return torch.from_numpy(term.prox(start, GAMMA**2)).view(v.shape)

        return step

    return Contender(A, prepare)


def cholesky(A: ParallelBeam, sigma: float) -> Contender:
    """The inverse of AAᵀ + λI, the smaller side, since one product with it is faster than two triangular solves."""
    if (rays := math.prod(A.output_shape)) > MOST_RAYS_TO_FACTORISE:
        raise DoesNotFit
    K = torch.eye(rays)
    for rows in K.split(64):
        rows.copy_(A(A.adjoint(rows.view(-1, *A.output_shape))).flatten(1) + (sigma / GAMMA) ** 2 * rows)
    K = torch.cholesky_inverse(torch.linalg.cholesky(K))
    return Contender(A, lambda v, y: lambda _: v + A.adjoint(((y - A(v)).flatten(1) @ K).view(y.shape)), most_steps=1)


CONTENDERS: dict[str, tuple[str, Callable[[ParallelBeam, float], Contender]]] = {
    "spectral": ("ours: spectral", spectral),
    "bank": ("ours: bank", bank),
    "dense": ("ours: dense", dense),
    "drunet_small": ("ours: drunet_small", drunet_small),
    "cg": ("our CG", cg),
    "circulant": ("circulant CG", circulant),
    "fourier": ("ours: spectral, Fourier operator", by_fourier(spectral)),
    "fourier_dense": ("ours: default, Fourier operator", by_fourier(default_fit)),
    "fourier_cg": ("our CG, Fourier operator", by_fourier(cg)),
    "fourier_circulant": ("circulant CG, Fourier operator", by_fourier(circulant)),
    "astra": ("CG through ASTRA", astra_cg),
    "deepinv": ("deepinv prox_l2", deepinv_prox),
    "tomography": ("deepinv prox_l2, its own projector", deepinv_tomography),
    "pyproximal": ("PyProximal L2", pyproximal_l2),
    "fourier_pyproximal": ("PyProximal L2, Fourier operator", by_fourier(pyproximal_l2)),
    "cholesky": ("plain factorisation", cholesky),
}
