"""A proximal map at whatever step size a solver asks for."""

import math
import warnings

from ppm.batched import Images, Measurements
from ppm.checks import positive_number
from ppm.errors import InputError
from ppm.prox import ProximalMap

DEFAULT_TOL = 0.01


def check_map(F: ProximalMap, tol: float | None) -> None:
    if not isinstance(F, ProximalMap):
        raise InputError(f"F must be a proximal map, such as ppm.fit returns, not {type(F).__name__}.")
    F.require_unchanged_operator()
    if tol is not None:
        positive_number("tol", tol)


def data_step(F: ProximalMap, v: Images, y: Measurements, *, sigma: float, step: float, tol: float | None) -> Images:
    """argminₓ ‖y − Ax‖² / (2σ²) + ‖x − v‖² / (2 step), to a Res-NRMSE of ``tol``. The step size is our γ².

    With ``tol=None`` it is one plain call of F where σ/γ is F's own, and refined to the default elsewhere.
    """
    gamma = math.sqrt(positive_number("The step size", step))
    if not math.isclose(sigma / gamma, F.sigma / F.gamma, rel_tol=1e-6):
        F = F.with_parameters(sigma=sigma, gamma=gamma)
    elif tol is None:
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
