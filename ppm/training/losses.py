"""Training losses. For a linear A, all need only noise, A and Aᵀ, and have one minimiser: the true proximal map.

For a nonlinear A they also need v, and the published loss's minimiser is not the map. σ may differ from
sample to sample.
"""

from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, PerImage, dot, nrmse, spread, unit_norm
from ppm.errors import InputError
from ppm.networks import Network, Spectral
from ppm.networks.average_jacobian import typical_inverse
from ppm.operators import LinearOperator, NonlinearOperator
from ppm.training.solutions import true_correction

Level = float | PerImage

# What the error of a network's preconditioner counts for, beside that of its call.
_PRECONDITIONER_SHARE = 0.3
_ROUNDING = 1e-7


class Loss(Protocol):
    """A number to minimise, as a mean over the batch of standard normal ``eps`` and ``w``.

    ``network.answer(A, v, y, lam)`` is the network's h for the y of `measurement`. ``v`` is None for a linear operator.
    A loss with weights or other state is an ``nn.Module``, or has ``state_dict`` and ``load_state_dict``.
    """

    def __call__(
        self, network: Any, A: Any, eps: Images, w: Measurements, *, sigma: Level, gamma: float, v: Any = None
    ) -> Tensor: ...


def noise_residual(A: LinearOperator, eps: Images, w: Measurements, *, sigma: Level, gamma: float) -> Measurements:
    """y − A v for x = v + γε and y = A x + σw."""
    return gamma * A(eps) + _times(sigma, w)


@torch.no_grad()
def measurement(
    A: Any, eps: Images, w: Measurements, *, sigma: Level, gamma: float, v: Images | None = None
) -> Measurements:
    """y = A(v + γε) + σw. For a linear A, a v of None stands for zero."""
    return noise_residual(A, eps, w, sigma=sigma, gamma=gamma) if v is None else A(v + gamma * eps) + _times(sigma, w)


def published_loss(
    network: Network, A: Any, eps: Images, w: Measurements, *, sigma: Level, gamma: float, v: Images | None = None
) -> Tensor:
    """mean (γε − H(z))², with z = Aᵀ(γAε + σw). Its floor is the posterior variance."""
    h = network.answer(A, v, measurement(A, eps, w, sigma=sigma, gamma=gamma, v=v), (sigma / gamma) ** 2)
    return (gamma * eps - h).square().mean()


def energy_loss(
    network: Network, A: Any, eps: Images, w: Measurements, *, sigma: Level, gamma: float, v: Images | None = None
) -> Tensor:
    """½ pᵀKp − bᵀp at p = network(b), for the system K p = b on the network's side.

    On the image side that is ½ hᵀ(AᵀA + λI)h − zᵀh. Its gradient vanishes at the solution for every draw, not only on
    average. It is divided by its natural scale, so that the optimiser meets the same numbers whatever ‖A‖ is.
    """
    if v is not None:
        return _proximal_objective(network, A, v, measurement(A, eps, w, sigma=sigma, gamma=gamma, v=v), sigma, gamma)
    r, lam = noise_residual(A, eps, w, sigma=sigma, gamma=gamma), (sigma / gamma) ** 2
    B, Bt = (A, A.adjoint) if network.side == "image" else (A.adjoint, A)
    b, scale = (Bt(r), gamma**2 * A.norm() ** 2) if network.side == "image" else (r, gamma**2)
    p = network.at(lam)(b)
    with torch.set_grad_enabled(torch.is_grad_enabled() and network.span == 1):
        Bp = B(p)
        energy = ((dot(Bp, Bp) + lam * dot(p, p)) / 2 - dot(b, p)).mean() / (scale * p[0].numel())
    if network.span == 1 or not p.requires_grad:
        return energy
    with torch.no_grad():
        gradient = Bt(Bp) + _times(lam, p) - b
        if not network.symmetric:
            gradient = _nearer_the_error(network, A, r, p, gradient, lam)
    return _with_unit_gradients(energy, p, gradient)


def error_loss(
    network: Network, A: Any, eps: Images, w: Measurements, *, sigma: Level, gamma: float, v: Images | None = None
) -> Tensor:
    """mean log(‖h − h*‖ / ‖h*‖), where h* = F(v; y) − v comes from the closed form, CG or Gauss–Newton.

    Unlike the energy, it weighs an error alike whether A sees it or not. The logarithm gives each sample, and each σ/γ
    of a range, the same say.
    """
    y = measurement(A, eps, w, sigma=sigma, gamma=gamma, v=v)
    return log_error(network, A, v, y, true_correction(A, v, y, sigma, gamma), (sigma / gamma) ** 2)


def log_error(network: Network, A: Any, v: Images | None, y: Measurements, h: Images, lam: Level) -> Tensor:
    """`error_loss` for samples whose solutions h are known. A network that is set up as a preconditioner stays one."""
    if v is None and network.symmetric and network.side == "measurement":
        # h does not show the part of u that Aᵀ removes, but CG's step lengths depend on it. The dual error has both.
        u = network.at(lam)(y)
        alone, misfit = A.adjoint(u), y - A(h)
        call = network.dual_correction(A, alone, lam)
        dual = misfit - _times(lam, u)
        gap = dot(alone - h, alone - h) + dot(dual, dual) / lam
        return _mean_log(nrmse(call, h)) + _PRECONDITIONER_SHARE * _mean_log(gap / dot(h, h)) / 2
    if v is None and network.both_sides and network.side == "image":
        twice = lam.repeat(2) if isinstance(lam, Tensor) else lam
        call, alone = network.image_correction(A, A.adjoint(torch.cat([network.other_side(y, lam), y])), twice).chunk(2)
        return _mean_log(nrmse(call, h)) + _PRECONDITIONER_SHARE * _mean_log(nrmse(alone, h))
    return _mean_log(nrmse(network.answer(A, v, y, lam), h))


def _mean_log(errors: PerImage) -> Tensor:
    return (errors + _ROUNDING).log().mean()


def _nearer_the_error(
    network: Network, A: LinearOperator, r: Measurements, h: Images, gradient: Images, lam: Level
) -> Images:
    """About K⁻¹ times the gradient, which is h's error. The gradient itself hides errors where A sees little.

    An untrained spectral network stands in for K⁻¹. That leaves the minimiser where it is.
    """
    make = partial(Spectral.for_operator, A, network.lam, coarse=False, span=network.span)
    guide = A.constant(f"guide for {network.ratio_settings()}", r, lambda: make().to(A.device).requires_grad_(False))
    if guide.exact:
        return h - guide.correction(A, r, lam)
    return guide.at(lam)(gradient) if guide.side == "image" else gradient


def _proximal_objective(
    network: Network, A: NonlinearOperator, v: Images, y: Measurements, sigma: Level, gamma: float
) -> Tensor:
    """½ ‖y − A(v + h)‖² + ½ λ‖h‖² at the network's h.

    It needs no true x, so three samples in four start from the operator's first guess or halfway to it, as in a
    reconstruction.
    """
    lam = (sigma / gamma) ** 2
    h = network.answer(A, v, y, lam)
    with torch.no_grad():
        Ax, J = A.linearized(v + h)
        energy = (dot(Ax - y, Ax - y) + lam * dot(h, h)).mean() / (
            2 * gamma**2 * A.typical()[2].norm() ** 2 * h[0].numel()
        )
        if not h.requires_grad:
            return energy
        gradient = typical_inverse(A, lam)(J.adjoint(Ax - y) + _times(lam, h))
    return _with_unit_gradients(energy, h, gradient)


def _with_unit_gradients(loss: Tensor, p: Tensor, gradient: Tensor) -> Tensor:
    """``loss``, with each sample's ``gradient`` in p scaled to one size, so that no sample swamps the others."""
    slope = dot(p, unit_norm(gradient.detach())[0]).mean()
    return loss + (slope - slope.detach())


def _times(level: Level, batch: Tensor) -> Tensor:
    return (spread(level, batch) if isinstance(level, Tensor) else level) * batch


LOSSES: dict[str, Loss] = {"published": published_loss, "energy": energy_loss, "error": error_loss}


def loss_function(loss: Any) -> Loss:
    """The loss of this name, or a user's own as it is."""
    if callable(loss):
        return loss
    if not isinstance(loss, str) or loss not in LOSSES:
        raise InputError(f"loss must be one of {', '.join(LOSSES)}, or a function, but it is {loss!r}.")
    return LOSSES[loss]
