"""How far one network call is from the proximal map, on the noise that it trains on."""

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, residual_nrmse
from ppm.operators import NonlinearOperator, Operator
from ppm.operators.base import seeded_noise
from ppm.prox import ProximalMap
from ppm.prox.deep import LearnedMap
from ppm.training.losses import measurement, noise_residual
from ppm.training.scenes import scenes

# Where so many steps fall short, the map is poor by any measure.
_TOL, _MOST_STEPS = 1e-3, 300


def noise_problem(A: Operator, eps: Images, w: Measurements, sigma: float, gamma: float) -> tuple[Images, Measurements]:
    """v and y for this noise. A linear map does not depend on v, which is then zero."""
    if isinstance(A, NonlinearOperator):
        v = scenes(A, 0, range(-len(eps), 0))
        return v, measurement(A, eps, w, sigma=sigma, gamma=gamma, v=v)
    return torch.zeros_like(eps), noise_residual(A, eps, w, sigma=sigma, gamma=gamma)  # type: ignore[arg-type]


@torch.no_grad()
def measured(F: LearnedMap) -> LearnedMap:
    """F, with its ``one_call_error`` recorded: against its own refined answer, at the middle and ends of its range."""
    low, high = F.ratios
    sigmas = {F.sigma} if low == high else {low * F.gamma, F.sigma, high * F.gamma}
    F.one_call_error = max(float(_error(F.with_parameters(sigma=sigma))) for sigma in sigmas)
    return F


def _error(F: ProximalMap) -> Tensor:
    A = F.operator
    eps, w = seeded_noise(A.input_shape, 15, A.device), seeded_noise(A.output_shape, 16, A.device)
    v, y = noise_problem(A, eps, w, F.sigma, F.gamma)
    return residual_nrmse(F(v, y), F.solve(v, y, _TOL, _MOST_STEPS).value, v)
