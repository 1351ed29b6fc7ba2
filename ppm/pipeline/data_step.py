"""The data step of a reconstruction: its map, how hard it works, and a check of how well it did."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from ppm.batched import Images, residual_nrmse
from ppm.operators import Operator
from ppm.pipeline import volumes
from ppm.pipeline.data import WeightedData
from ppm.pipeline.maps import find_map
from ppm.pipeline.options import Options
from ppm.pipeline.settings import Settings
from ppm.prox import ProximalMap

_REFERENCE_TOL, _REFERENCE_STEPS = 0.01, 60
# A given network may suit this operator badly, and a tolerance holds whatever the network.
_TOL_OF_A_GIVEN_MAP = 0.05


def batch_values(device: torch.device) -> int:
    """A GPU needs many to be busy. On a CPU, an image that has settled would only wait for the others of its batch."""
    return 2**18 if device.type == "cpu" else 2**22


@dataclass(frozen=True)
class DataStep:
    """A map at the reconstruction's σ/γ, where it came from, and either its warm steps or its tolerance."""

    F: ProximalMap
    origin: str
    steps: int | None
    tol: float | None

    def effort(self) -> str:
        if self.steps is None and self.tol is None:
            return "one exact call"
        return (
            f"solved to {100 * self.tol:g} %" if self.tol else f"{self.steps} refinement step{'s' * (self.steps != 1)}"
        )


def choose_data_step(
    A: Operator, settings: Settings, options: Options, is_weighted: bool, gammas: Sequence[float] = ()
) -> DataStep:
    """``gammas`` are the two ends of a range that the map should serve as well."""
    ratio, (low, high) = settings.sigma / settings.gamma, gammas or (settings.gamma, settings.gamma)
    F, origin = find_map(A, settings.sigma / math.sqrt(low * high * settings.weight), options, span=high / low)
    F = F.with_parameters(sigma=ratio, gamma=1.0)
    steps, tol = options.steps, options.tol
    if steps is None and tol is None:
        if options.map is not None:
            tol = _TOL_OF_A_GIVEN_MAP
        else:
            steps = 1 if F.inverts_exactly() and settings.weight == 1 and not is_weighted else F.warm_steps
            if volumes.is_volume(A):
                steps = volumes.warm_steps(F, is_weighted or settings.weight != 1)
    return DataStep(F, origin, steps, tol)


class DataAgent:
    """F's agent. The channels of a large picture go one at a time, which takes a third of the memory."""

    def __init__(self, step: DataStep, data: WeightedData) -> None:
        F = step.F
        self._F, self._planes = F, data.planes(F.operator)
        self._count = max(1, batch_values(F.operator.device) // math.prod(F.operator.input_shape))
        parts = (self._planes[first : first + self._count] for first in range(0, len(self._planes), self._count))
        self._agents = [F.agent(part.y, steps=step.steps, tol=step.tol, weights=part.weights) for part in parts]

    def __call__(self, v: Images) -> Images:
        parts = v.reshape(-1, *self._F.operator.input_shape).split(self._count)
        answers = [agent(part) for agent, part in zip(self._agents, parts, strict=True)]
        self._last_call = (parts[0][:1].clone(), answers[0][:1])
        return torch.cat(answers).view(v.shape)

    def accuracy(self) -> str:
        """How far the last answer for the first image was from a certified one."""
        (v, answer), first = self._last_call, self._planes[:1]
        reference = self._F.solve(v, first.y, _REFERENCE_TOL, _REFERENCE_STEPS, weights=first.weights)
        error, bound = float(residual_nrmse(answer, reference.value, v)), float(reference.error_bound)
        if not math.isfinite(error):
            return "it had nothing left to correct"
        certainty = f"certified to {100 * bound:.2g} %" if bound < 1 else "that could not be certified"
        return f"the last was {100 * error:.2g} % (Res-NRMSE) from a solution {certainty}"
