"""Training losses. Both need only noise, A and Aᵀ, and have the same minimiser: the true proximal map."""

from typing import Protocol

from torch import Tensor

from ppm.batched import Images, Measurements, dot
from ppm.networks import Network
from ppm.operators import LinearOperator


class Loss(Protocol):
    def __call__(
        self, network: Network, A: LinearOperator, eps: Images, w: Measurements, *, sigma: float, gamma: float
    ) -> Tensor: ...


def noise_residual(A: LinearOperator, eps: Images, w: Measurements, *, sigma: float, gamma: float) -> Measurements:
    """y − A v for x = v + γε and y = A x + σw."""
    return gamma * A(eps) + sigma * w


def published_loss(
    network: Network, A: LinearOperator, eps: Images, w: Measurements, *, sigma: float, gamma: float
) -> Tensor:
    """mean (γε − H(z))², with z = Aᵀ(γAε + σw). Its floor is the posterior variance."""
    h = network.correction(A, noise_residual(A, eps, w, sigma=sigma, gamma=gamma))
    return (gamma * eps - h).square().mean()


def energy_loss(
    network: Network, A: LinearOperator, eps: Images, w: Measurements, *, sigma: float, gamma: float
) -> Tensor:
    """½ pᵀKp − bᵀp at p = network(b), for the system K p = b on the network's side.

    On the image side that is ½ hᵀ(AᵀA + λI)h − zᵀh. Its gradient vanishes at the solution for every draw, not only on
    average. It is divided by its natural scale, so that the optimiser meets the same numbers whatever ‖A‖ is.
    """
    r = noise_residual(A, eps, w, sigma=sigma, gamma=gamma)
    b, B, scale = (A.adjoint(r), A, gamma**2 * A.norm() ** 2) if network.side == "image" else (r, A.adjoint, gamma**2)
    p = network.solve(b)
    Bp = B(p)
    energy = (dot(Bp, Bp) + (sigma / gamma) ** 2 * dot(p, p)) / 2 - dot(b, p)
    return energy.mean() / (scale * p[0].numel())


LOSSES: dict[str, Loss] = {"published": published_loss, "energy": energy_loss}
