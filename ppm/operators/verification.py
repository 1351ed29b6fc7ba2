"""Tests of an operator by random probes: is it linear, is its transpose true, is it the one we had before?"""

import numpy as np
import torch

from ppm.batched import dot
from ppm.errors import InputError
from ppm.operators.base import LinearOperator, seeded_noise
from ppm.precision import full_precision

# Far above float32 rounding, and far below what an unmatched backprojector gives.
TOLERANCE = 2e-4


@torch.no_grad()
@full_precision()
def defects(A: LinearOperator) -> tuple[float, float]:
    """Relative errors of A(ax + bx') = aAx + bAx' and of ⟨Ax, y⟩ = ⟨x, Aᵀy⟩."""
    x = seeded_noise(A.input_shape, 1, A.device, count=2).double()
    Ax = A(x)
    if not Ax.isfinite().all() or not Ax.any():
        raise InputError("The operator returns NaN, infinity or only zeros for a random image. Check its forward map.")
    combined = 1.7 * Ax[:1] - 0.6 * Ax[1:]
    linearity = (A(1.7 * x[:1] - 0.6 * x[1:]) - combined).norm() / combined.norm()

    y = seeded_noise(A.output_shape, 2, A.device, count=2).double()
    Aty = A.adjoint(y)
    # Every x against every y. For white y, ⟨Ax, y⟩ is about ‖Ax‖ in size, so this does not shrink with the image.
    gaps = torch.cat([dot(Ax, y) - dot(x, Aty), dot(Ax, y.flip(0)) - dot(x, Aty.flip(0))])
    return float(linearity), float(gaps.square().mean().sqrt() / dot(Ax, Ax).mean().sqrt())


def check_operator(A: LinearOperator) -> None:
    """Refuse an operator that is not linear, or whose transpose or closed form is wrong, with the measured mismatch."""
    if not isinstance(A, LinearOperator):
        raise InputError(f"{type(A).__name__} is not a LinearOperator. Wrap it in FunctionOperator or MatrixOperator.")
    linearity, transposition = defects(A)
    if not linearity <= TOLERANCE:
        raise InputError(
            f"The operator is not linear: A(ax + bx') and aAx + bAx' have a relative mismatch of {linearity:.3g}, and "
            f"{TOLERANCE:g} is allowed. Remove any offset, clipping or noise, and treat each image of a batch alone."
        )
    if not transposition <= TOLERANCE and not A.adjoint_is_approximate:
        raise InputError(
            f"The adjoint is not the transpose of the forward map: ⟨Ax, y⟩ and ⟨x, Aᵀy⟩ have a relative mismatch of "
            f"{transposition:.3g}, and {TOLERANCE:g} is allowed. Correct it, or let autograd derive it."
        )
    if A.has_closed_form and not (mismatch := _closed_form_defect(A)) <= 10 * TOLERANCE:
        raise InputError(
            f"closed_form(r, lam) is not (AᵀA + λI)⁻¹Aᵀr: it leaves a relative residual of {mismatch:.3g}. "
            "Correct it, or set has_closed_form = False."
        )


@torch.no_grad()
@full_precision()
def _closed_form_defect(A: LinearOperator) -> float:
    r, lam = seeded_noise(A.output_shape, 12, A.device).double(), 0.1 * A.norm() ** 2
    h, z = A.closed_form(r, lam), A.adjoint(r)
    return float((A.normal(h) + lam * h - z).norm() / z.norm())


@torch.no_grad()
@full_precision()
def probe_response(A: LinearOperator) -> list[float]:
    """32 random sums over A's response to a fixed image: a fingerprint that is small enough to store.

    The probe comes from NumPy's legacy generator, whose stream is frozen; torch's may change between versions.
    """
    random = np.random.RandomState(0)
    probe = torch.from_numpy(random.standard_normal((1, *A.input_shape)).astype(np.float32))
    response = A(probe.to(A.device)).cpu().double().numpy().ravel()
    signed = response * random.choice([-1.0, 1.0], len(response))
    return [float(part.sum()) for part in np.array_split(signed, 32)]


def response_mismatch(response: list[float], expected: list[float]) -> float:
    """The relative distance between two results of `probe_response`."""
    return float(np.linalg.norm(np.subtract(response, expected)) / np.linalg.norm(expected))


def same_response(response: list[float], expected: list[float]) -> bool:
    """Whether two probe responses differ by no more than CT backends do through ASTRA's rounding."""
    return response_mismatch(response, expected) <= 2e-3


def same_operator(A: LinearOperator, B: LinearOperator) -> bool:
    """Whether A and B have the same shapes and respond alike to a probe."""
    same_shapes = (A.input_shape, A.output_shape) == (B.input_shape, B.output_shape)
    return same_shapes and same_response(probe_response(A), probe_response(B))
