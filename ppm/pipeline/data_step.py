"""The data step of a reconstruction: its map, how hard it works, and a check of how well it did."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch

from ppm.batched import Images, residual_nrmse
from ppm.operators import LinearOperator, Operator
from ppm.pipeline import volumes
from ppm.pipeline.data import WeightedData
from ppm.pipeline.effort import Effort, measured_effort
from ppm.pipeline.maps import find_map
from ppm.pipeline.options import Options
from ppm.pipeline.settings import Settings
from ppm.prox import DeepPPM, ProximalMap

_REFERENCE_TOL, _REFERENCE_STEPS = 0.01, 60
# A given network may suit this operator badly, and a tolerance holds whatever the network.
_TOL_OF_A_GIVEN_MAP = 0.05
# Training costs about 12,000 pairs of A and Aᵀ, and saves about half of each step in each of about ten iterations.
_TRAINING_STEPS, _STEPS_TO_EARN_BACK = 600, 2400
# A trained step costs two or three untrained ones, so a data step of fewer than this has no time to gain.
_FEWEST_STEPS_TO_TRAIN = 5


def batch_values(device: torch.device) -> int:
    """A GPU needs many to be busy. On a CPU, an image that has settled would only wait for the others of its batch."""
    return 2**18 if device.type == "cpu" else 2**22


@dataclass(frozen=True)
class DataStep:
    """A map at the reconstruction's σ/γ, where it came from, and either its warm steps or its tolerance.

    Its ``settings`` hold what was measured, so that a later run takes the same steps.
    """

    F: ProximalMap
    origin: str
    steps: int | None
    tol: float | None
    settings: Settings

    def effort(self) -> str:
        if self.tol:
            return f"solved to {100 * self.tol:g} %"
        if self.steps is None:
            return "one exact call"
        plural = "s" * (self.steps != 1)
        return (
            f"{self.steps} step{plural} of plain CG" if self.settings.plain else f"{self.steps} refinement step{plural}"
        )


def choose_data_step(
    A: Operator, settings: Settings, options: Options, sample: WeightedData | None, gammas: Sequence[float] = ()
) -> DataStep:
    """Without a ``sample``, the settings are those of an earlier choice.

    ``gammas`` are the two ends of a range that the map should serve as well.

    A long job trains its map, which is kept only if it needs at most half of the untrained one's steps.
    """
    ratio, (low, high) = settings.sigma / settings.gamma, gammas or (settings.gamma, settings.gamma)

    def found(training_steps: int) -> tuple[ProximalMap, str]:
        given = replace(options, training_steps=options.training_steps or training_steps)
        F, origin = find_map(A, settings.sigma / math.sqrt(low * high * settings.weight), given, span=high / low)
        return F.with_parameters(sigma=ratio, gamma=1.0), origin + ", since the job is long" * bool(training_steps)

    F, origin = found(settings.training_steps)
    if options.tol is not None or (options.map is not None and options.steps is None):
        return DataStep(F, origin, None, options.tol or _TOL_OF_A_GIVEN_MAP, settings)
    first = None if sample is None else sample[:1].to(A.device).planes(A)[:1]
    is_weighted = settings.weight != 1 or (first is not None and first.weights is not None)
    steps = 1 if F.inverts_exactly() and not is_weighted else F.warm_steps
    if volumes.is_volume(A):  # A trial would cost as much as the reconstruction.
        return DataStep(F, origin, options.steps or volumes.warm_steps(F, is_weighted), None, settings)
    if isinstance(F, DeepPPM) and not F.network.exact and settings.steps is None:
        effort = measured_effort(F, first, settings.gamma, steps)
        images = options.images or (0 if sample is None else len(sample.planes(A)))
        if not gammas and _may_train(A, options, effort) and images * effort.steps >= _STEPS_TO_EARN_BACK:
            trained, how = found(_TRAINING_STEPS)
            less = measured_effort(cast(DeepPPM, trained), first, settings.gamma, 1)
            if 2 * less.steps <= effort.steps and not less.plain:
                F, origin, effort, settings = trained, how, less, replace(settings, training_steps=_TRAINING_STEPS)
        settings = replace(settings, **effort._asdict())
    if settings.plain and isinstance(F, DeepPPM):
        F.preconditions, origin = False, f"{origin}; not used, since plain CG does better here"
    return DataStep(F, origin, options.steps or settings.steps or steps, None, settings)


def _may_train(A: Operator, options: Options, effort: Effort) -> bool:
    """Not where the user has chosen, where a data step is cheap already, or where any network would leak."""
    chosen = (options.map, options.model, options.training_steps, options.steps)
    is_cheap = cast(LinearOperator, A).normal_is_convolution or effort.steps < _FEWEST_STEPS_TO_TRAIN
    return all(choice is None for choice in chosen) and not is_cheap and not effort.fewest_iterations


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
