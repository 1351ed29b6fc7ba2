"""The data step of a sampler: how hard the map works on each draw, and a check of how well it did."""

import warnings

from ppm.batched import Images, residual_nrmse
from ppm.operators import same_operator
from ppm.pipeline.data import WeightedData
from ppm.pipeline.options import Options
from ppm.prox import ConvergenceWarning, ProximalMap
from ppm.prox.draws import Noise, perturbed

# The certificate is cautious: this leaves 2 to 6 % of true error, which no figure of the calibration shows.
_TOL = 0.25
_REFERENCE_TOL, _MOST_ERROR = 0.05, 0.3


class DrawStep:
    """Draws at any γ from one map. Each has fresh noise, so unlike MACE's data steps none can go on from the last."""

    def __init__(self, F: ProximalMap, options: Options) -> None:
        self._F, self._steps, self._tol = F, options.steps, options.tol
        # A network that was set up for another operator is exact only for that one.
        self._is_own = options.map is None or same_operator(F.operator, options.map.operator)
        self._most_steps, self._converged = 0, True
        self._first_error: float | None = None

    def __call__(self, v: Images, data: WeightedData, sigma: float, gamma: float, noise: Noise) -> Images:
        F = self._F.with_parameters(sigma=sigma, gamma=gamma)
        v, y = perturbed(v, data.y, data.weights, sigma, gamma, noise)
        planes = WeightedData(y, data.weights).planes(F.operator)
        return self._solved(F, v.reshape(-1, *F.operator.input_shape), planes).view(v.shape)

    def _solved(self, F: ProximalMap, v: Images, data: WeightedData) -> Images:
        if self._steps is not None:
            x = F.descend(v, data.y, self._steps, weights=data.weights)
            if self._first_error is None:  # The first γ is the largest, and its system the hardest.
                first = data[:1]
                reference = F.solve(v[:1], first.y, _REFERENCE_TOL, weights=first.weights).value
                self._first_error = float(residual_nrmse(x[:1], reference, v[:1]))
            return x
        if self._tol is None and data.weights is None and self._is_own and F.inverts_exactly():
            return F(v, data.y)
        solution = F.solve(v, data.y, self._tol or _TOL, weights=data.weights)
        self._most_steps = max(self._most_steps, int(solution.iterations.max()))
        self._converged &= bool(solution.converged.all())
        return solution.value

    def effort(self) -> str:
        if self._first_error is not None:
            steps = f"{self._steps} step{'s' * (self._steps != 1)}"
            return f"took {steps}, which left the hardest {100 * self._first_error:.2g} % off (Res-NRMSE)"
        if not self._most_steps:
            return "was one exact call"
        return f"was solved to {100 * (self._tol or _TOL):g} %, in at most {self._most_steps} steps"

    def warn_if_inaccurate(self, stacklevel: int) -> None:
        if (self._first_error or 0) > _MOST_ERROR:
            problem = f"Each draw {self.effort()}, so the spread may be wrong. Raise steps, or leave it out."
        elif not self._converged:
            problem = "Some draws stopped short of their tolerance, so the spread may be wrong. Raise tol or sigma."
        else:
            return
        warnings.warn(problem, ConvergenceWarning, stacklevel=stacklevel)
