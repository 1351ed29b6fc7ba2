"""A proximal map at whatever step size a solver asks for."""

import math
import warnings
from typing import Literal

from ppm.batched import Images, Measurements
from ppm.checks import positive_number
from ppm.errors import InputError
from ppm.operators.nonlinear import require_linear
from ppm.prox import DeepPPM, ProximalMap

DEFAULT_TOL = 0.01
Tolerance = float | Literal["auto"] | None


def checked_tolerance(F: ProximalMap, tol: Tolerance) -> float | None:
    """``auto`` is None for a map that was trained for a range and is not known to be poor, and otherwise 1 %."""
    if not isinstance(F, ProximalMap):
        raise InputError(f"F must be a proximal map, such as ppm.fit returns, not {type(F).__name__}.")
    require_linear(F.operator, "LearnedL2", "Use F.agent(y) in ppm.reconstruction.mace, or ppm.reconstruct.")
    F.require_unchanged_operator()
    if tol == "auto":
        return None if isinstance(F, DeepPPM) and F.network.span > 1 and not F.is_poor else DEFAULT_TOL
    return None if tol is None else positive_number("tol", tol)


def data_step(F: ProximalMap, v: Images, y: Measurements, *, sigma: float, step: float, tol: float | None) -> Images:
    """argminₓ ‖y − Ax‖² / (2σ²) + ‖x − v‖² / (2 step), to a Res-NRMSE of ``tol``. The step size is our γ².

    With ``tol=None`` it is one plain call where σ/γ is F's own or in its range, and refined to the default elsewhere.
    """
    gamma = math.sqrt(positive_number("The step size", step))
    if not (is_own := math.isclose(sigma / gamma, F.sigma / F.gamma, rel_tol=1e-6)):
        F = F.with_parameters(sigma=sigma, gamma=gamma)
    if tol is None and (is_own or F.takes_one_call()):
        return F(v, y)
    solution = F.solve(v, y, tol=tol or DEFAULT_TOL)
    if not solution.converged.all():
        warnings.warn(
            f"The data step could not be certified to tol={tol or DEFAULT_TOL:g}. "
            "Use float64, a smaller step size, or a larger tol.",
            RuntimeWarning,
            stacklevel=3,
        )
    return solution.value
