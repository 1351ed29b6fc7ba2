"""A proximal map as deepinv's data fidelity, and conversions between its physics and our operators."""

import contextlib
import copy
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, nrmse
from ppm.checks import positive_number
from ppm.errors import InputError
from ppm.integrations.data_step import Tolerance, checked_tolerance, data_step
from ppm.operators import FunctionOperator, LinearOperator
from ppm.operators.inspection import held_tensors
from ppm.operators.nonlinear import require_linear
from ppm.precision import full_precision
from ppm.prox import ProximalMap

try:
    from deepinv.optim.data_fidelity import L2
    from deepinv.physics import LinearPhysics
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}. Install it with: pip install 'deep-ppm[deepinv]'", name=error.name) from error


class LearnedL2(L2):
    """deepinv's ``L2(sigma)``, ‖Ax − y‖² / (2σ²), with its proximal step taken by ``F`` at any step size.

    Gradients reach the image, the measurement and a trainable step size, so it can sit in an unfolded network.

    Args:
        F: A map for the same operator as the solver's physics. It is quickest near the step size γ².
        tol: The certified Res-NRMSE of each step. None makes one network call where the step size is γ², or in
            the map's range. By default it is None for a good map of a range, and otherwise 0.01.
        sigma: The σ of the data term; by default F's. deepinv's own default is 1.
    """

    def __init__(self, F: ProximalMap, *, tol: Tolerance = "auto", sigma: float | None = None) -> None:
        tol = checked_tolerance(F, tol)
        sigma = F.sigma if sigma is None else positive_number("sigma", sigma)
        super().__init__(sigma=sigma)
        self.F, self.tol, self.sigma = F, tol, sigma

    def prox(
        self, x: Images, y: Measurements, physics: Any = None, *args: Any, gamma: float | Tensor = 1.0, **kwargs: Any
    ) -> Images:
        """The proximal step of size ``gamma``, which is one number or one for each image."""
        if physics is not None:
            _require_same_operator(self.F, physics, x, y)
        steps = _step_sizes(gamma, x)
        if len(steps) == 1:
            return self._step(x, y, steps[0])
        return torch.cat([self._step(x[k : k + 1], y[k : k + 1], step) for k, step in enumerate(steps)])

    def _step(self, v: Images, y: Measurements, step: Tensor) -> Images:
        size = step.item()
        if step.requires_grad and torch.is_grad_enabled():
            # The answer x at step t is also the answer at a fixed step t₀ from x + (t₀/t)(v − x). At t = t₀ that
            # point is v, so this changes no value, and carries the derivative in t through the derivative in v.
            with torch.no_grad():
                x = data_step(self.F, v, y, sigma=self.sigma, step=size, tol=self.tol)
            v = x + (size / step).to(v) * (v - x)
        return data_step(self.F, v, y, sigma=self.sigma, step=size, tol=self.tol)


def _step_sizes(gamma: float | Tensor, x: Images) -> Tensor:
    """One step size, or one for each image. As in deepinv, a flat tensor runs over images and any other broadcasts."""
    steps = torch.as_tensor(gamma, dtype=torch.float64)
    by_image = steps.reshape(len(steps) if steps.ndim in (1, x.ndim) else 1, -1)
    if len(by_image) not in (1, len(x)):
        raise InputError(f"There are {len(by_image)} step sizes for {len(x)} images. Give one, or one for each.")
    if by_image.shape[1] > 1 and (steps.requires_grad or (by_image != by_image[:, :1]).any()):
        raise InputError(
            f"gamma has shape {tuple(steps.shape)}, a step size for each channel or pixel, which this map does not "
            f"take. Give one number, or one for each image in shape {(len(x), *[1] * (x.ndim - 1))}."
        )
    return by_image[:, 0]


def as_operator(
    physics: LinearPhysics, shape: Sequence[int], *, device: torch.device | str | None = None
) -> LinearOperator:
    """A deepinv physics, as it is now, as an operator on images of ``shape``, which leaves the batch out.

    It adds no noise, and by default is on the device of the physics' tensors.
    """
    if not isinstance(physics, LinearPhysics):
        raise InputError(f"physics must be a deepinv LinearPhysics, but {type(physics).__name__} is not one.")
    # A call such as physics(x, filter=other) changes a physics for good. What no copy keeps, a probe catches.
    with contextlib.suppress(RuntimeError, TypeError):
        physics = copy.deepcopy(physics)
    return FunctionOperator(physics.A, physics.A_adjoint, shape=tuple(shape), device=device)


def as_physics(A: LinearOperator) -> LinearPhysics:
    """One of our operators as a deepinv physics."""
    require_linear(A, "as_physics", "Use deepinv.physics.Physics(A=A).")
    return LinearPhysics(A=lambda x, **_: A(x), A_adjoint=lambda y, **_: A.adjoint(y))


# For each physics, its state, the operator and the measurement when it was last compared.
_compared: weakref.WeakKeyDictionary[Any, tuple[list, list[weakref.ref]]] = weakref.WeakKeyDictionary()


@full_precision()
def _require_same_operator(F: ProximalMap, physics: Any, x: Images, y: Measurements) -> None:
    """Compare the two on a probe, for each new y and whenever a tensor of the physics is replaced or changed."""
    A, tensors = F.operator, list(held_tensors(physics.A).values())
    watched, versions = [A, y, *tensors], [None if tensor.is_inference() else tensor._version for tensor in tensors]
    last = _compared.get(physics)
    if last and last[0] == versions and all(old() is new for old, new in zip(last[1], watched, strict=True)):
        return
    F.require_unchanged_operator()
    probe = torch.randn(1, *x.shape[1:], generator=torch.Generator().manual_seed(0)).to(x)
    with torch.no_grad():
        ours, theirs = A(probe), physics.A(probe.expand_as(x).contiguous())
    if theirs.shape[1:] != ours.shape[1:]:
        difference = f"its measurements have shape {tuple(theirs.shape[1:])}, not {tuple(ours.shape[1:])}"
    elif (mismatch := float(nrmse(theirs, ours).max())) > 1e-3:
        difference = f"their responses differ by {mismatch:.1%}"
    else:
        _compared[physics] = versions, [weakref.ref(item) for item in watched]
        return
    raise InputError(
        f"The physics is not the operator of this map: {difference}. "
        "Train the map on as_operator(physics, shape), or give the solver as_physics(F.operator)."
    )
