"""A linear stand-in for the inverse in the map of a nonlinear operator."""

import math
from functools import partial

import torch
from torch import Tensor

from ppm.batched import Images, PerImage
from ppm.krylov import Inverse
from ppm.networks.spectrum import mean_spectrum, point_response
from ppm.operators import LinearOperator, NonlinearOperator
from ppm.operators.filtering import filtered

_LEAST_LAMBDA = 0.02


def typical_inverse(A: NonlinearOperator, lam: float | PerImage) -> Inverse:
    """(JᵀJ + λI)⁻¹ for the Jacobian at a flat image, as if that were a convolution in each channel.

    λ is kept above a share of ‖J‖². Below that, it would only magnify how J at a real image differs from this one.
    """
    like = torch.empty(0, dtype=torch.float32, device=A.device)
    grid, spectrum = A.constant("typical spectrum", like, partial(_spectrum, A))
    lams = torch.as_tensor(lam, dtype=like.dtype, device=like.device).view(-1, *[1] * spectrum.ndim)
    lams = lams.clamp_min(_LEAST_LAMBDA * spectrum.max())
    multiplier = (1 / (math.prod(grid) * (spectrum + lams))).to(torch.complex64)

    def inverse(z: Tensor) -> Tensor:
        with torch.autocast("cpu" if z.is_cpu else "cuda", enabled=False):
            return filtered(z.reshape(len(z), -1, *z.shape[-len(grid) :]), multiplier, grid).reshape(z.shape)

    return inverse


def local_gain(A: NonlinearOperator, J: LinearOperator, like: Images) -> Images:
    """How much more strongly J sees each pixel than the Jacobian at a flat image does: Jᵀu / J₀ᵀu, for u = J₀ 1.

    It is 1 where that says nothing, as for an operator that is blind to a constant.
    """

    def make() -> tuple[Tensor, Tensor, Tensor]:
        flat, _, J0 = A.typical()
        u = J0(torch.ones_like(flat))
        seen = J0.adjoint(u)
        return u.to(like), seen.to(like), seen > 1e-3 * J0.norm() ** 2

    u, seen, tells = A.constant("flat response", like, make)
    return torch.where(tells, J.adjoint(u.expand(len(like), *u.shape[1:])) / seen, 1).clamp_(0.25, 4)


@torch.no_grad()
def _spectrum(A: NonlinearOperator) -> tuple[tuple[int, ...], Tensor]:
    J, shape = A.typical()[2], A.input_shape if len(A.input_shape) > 1 else (1, *A.input_shape)

    def gram(x: Tensor) -> Tensor:
        return J.normal(x.reshape(-1, *A.input_shape)).reshape(x.shape)

    response = point_response(gram, shape, A.device)
    grid = shape[1:] if A.periodic else response.padded_grid()
    spectrum = response.spectrum(grid)
    # A response that reaches the borders is cut off there, and its spectrum rings.
    if spectrum.is_complex() or spectrum.min() < -1e-4 * spectrum.max():
        spectrum = mean_spectrum(gram, shape, grid, A.device, probes=max(4, min(64, 2**21 // math.prod(shape))))
    return grid, spectrum.clamp_min(0).float().movedim(-1, 1).contiguous()
