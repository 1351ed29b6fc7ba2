"""Tests of an operator by random probes: is it linear, is its transpose or Jacobian true, is it the one we had?"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ppm.batched import dot
from ppm.errors import InputError
from ppm.operators.base import LinearOperator, seeded_noise
from ppm.operators.general import Operator, require_operator
from ppm.operators.nonlinear import NonlinearOperator
from ppm.precision import full_precision

# Far above float32 rounding, and far below what an unmatched backprojector gives.
TOLERANCE = 2e-4
_JACOBIAN_TOLERANCE = 0.01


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


def check_operator(A: Operator) -> None:
    """Refuse a linear operator that is not linear, or a wrong transpose, closed form or Jacobian, with the mismatch.

    Raises:
        InputError: With the check that failed, and by how much.
    """
    require_operator(A)
    if isinstance(A, NonlinearOperator):
        _check_jacobian(A)
        return
    assert isinstance(A, LinearOperator)
    linearity, transposition = defects(A)
    if not linearity <= TOLERANCE:
        raise InputError(
            f"The operator is not linear: A(ax + bx') and aAx + bAx' have a relative mismatch of {linearity:.3g}, and "
            f"{TOLERANCE:g} is allowed. Remove any offset, clipping or noise, and treat each image of a batch alone. "
            "If it is meant to be nonlinear, wrap it in NonlinearOperator."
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
def _check_jacobian(A: NonlinearOperator) -> None:
    """By central differences at the best of three steps, since a long one meets kinks and a short one rounding."""
    x, d = A.within_range(seeded_noise(A.input_shape, 1, A.device, count=4).double()).split(2)
    d = d - d.mean()
    Ax, J = A.linearized(x)
    if not Ax.isfinite().all() or not (Jd := J(d)).isfinite().all() or not Jd.any():
        raise InputError(
            f"The operator or its Jacobian gives NaN, infinity or only zeros for an image within {A.value_range}. "
            "Check the function, or set value_range."
        )
    if not (gap := float((A(x[:1]) - Ax[:1]).norm() / Ax[:1].norm())) <= TOLERANCE:
        raise InputError(
            f"The operator's response to an image changes by {gap:.3g} from one batch to another. Treat each image "
            "of a batch alone, and leave noise out."
        )
    mismatch = min(float(((A(x + t * d) - A(x - t * d)) / (2 * t) - Jd).norm() / Jd.norm()) for t in (3e-2, 1e-3, 1e-5))
    if not mismatch <= _JACOBIAN_TOLERANCE:
        raise InputError(
            f"The Jacobian is not that of the forward map: J d and finite differences have a relative mismatch of "
            f"{mismatch:.3g}, and {_JACOBIAN_TOLERANCE:g} is allowed. Correct jvp, or make forward differentiable."
        )
    if not (transposition := defects(A.linearized(x[:1])[1])[1]) <= TOLERANCE:
        raise InputError(
            f"vjp is not the transpose of the Jacobian: ⟨Jd, u⟩ and ⟨d, Jᵀu⟩ have a relative mismatch of "
            f"{transposition:.3g}, and {TOLERANCE:g} is allowed. Correct it, or let autograd derive it."
        )


@torch.no_grad()
@full_precision()
def _closed_form_defect(A: LinearOperator) -> float:
    r, lam = seeded_noise(A.output_shape, 12, A.device).double(), 0.1 * A.norm() ** 2
    h, z = A.closed_form(r, lam), A.adjoint(r)
    return float((A.normal(h) + lam * h - z).norm() / z.norm())


@torch.no_grad()
@full_precision()
def fingerprint(function: Callable[[Tensor], Tensor], shape: Sequence[int], device: torch.device) -> list[float]:
    """32 random sums over the response to a fixed image, which are few enough to store.

    The image comes from NumPy's legacy generator, whose stream is frozen; torch's may change between versions.
    """
    random = np.random.RandomState(0)
    probe = torch.from_numpy(random.standard_normal((1, *shape)).astype(np.float32))
    response = function(probe.to(device)).cpu().double().numpy().ravel()
    signed = response * random.choice([-1.0, 1.0], len(response))
    return [float(part.sum()) for part in np.array_split(signed, 32)]


def probe_response(A: Operator) -> list[float]:
    """The `fingerprint` of an operator. Unlike a config, it shows when a user's code has changed."""
    return fingerprint(A.probe, A.input_shape, A.device)


def require_response(A: Operator, expected: list[float], subject: str = "It") -> None:
    """Refuse an operator that does not have the fingerprint that was stored with ``subject``."""
    response = _first_checkpoints_response(A) if len(expected) == 64 else probe_response(A)
    if not same_response(response, expected):
        raise InputError(
            f"{subject} was trained for another operator: the response of this {type(A).__name__} to a test image is "
            f"{response_mismatch(response, expected):.1%} off. The operator's code and data must stay the same, and "
            "anything random in it needs a fixed seed. Use the one that it was trained for, or train a new map."
        )


@torch.no_grad()
@full_precision()
def _first_checkpoints_response(A: Operator) -> list[float]:
    """Checkpoints of version 1 hold 64 sums, for another image."""
    y = A.probe(seeded_noise(A.input_shape, 0, A.device)).flatten().double().cpu()
    return [float(y[first::64].sum()) for first in range(64)]


def response_mismatch(response: list[float], expected: list[float]) -> float:
    """The relative distance between two results of `probe_response`."""
    return float(np.linalg.norm(np.subtract(response, expected)) / (np.linalg.norm(expected) or 1))


def same_response(response: list[float], expected: list[float]) -> bool:
    """Whether two probe responses differ by no more than CT backends do through ASTRA's rounding."""
    return response_mismatch(response, expected) <= 2e-3


def same_operator(A: Operator, B: Operator) -> bool:
    """Whether A and B have the same shapes and respond alike to a probe."""
    same_shapes = (A.input_shape, A.output_shape) == (B.input_shape, B.output_shape)
    return same_shapes and same_response(probe_response(A), probe_response(B))
