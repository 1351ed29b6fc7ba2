"""The course of the iteration with the learned prior: levels that fall, and the mean of its two views."""

from dataclasses import replace

from ppm.batched import Images
from ppm.pipeline.data import WeightedData
from ppm.pipeline.data_step import DataAgent, DataStep
from ppm.pipeline.iteration import Course
from ppm.reconstruction.mace import Agent, Round, mace_in_turn, running_mean

# Chosen on degraded crops of DIV2K, on simulated scans of LIDC-IDRI slices, and on TomoPy's tooth.
_SCALES_IF_EXACT, _SCALES_OF_A_SCAN, _RHO = (2.5, 2.1, 1.8, 1.5, 1.25), (1.6, 1.25), 0.85
_PATIENCE = 0.9
_FEWEST = 4  # The third estimate may lie near the first by chance, and the mean of two would seem to rest.


def two_view_course(
    step: DataStep, data: WeightedData, agent: Agent, prior: Agent, start: Images, iterations: int | None
) -> Course:
    """``agent`` is that of ``step`` for ``data``, and ``prior`` turns every other picture.

    If the data step is exact, its γ and the prior's level begin higher, which sharpens a poor start sooner. A warm one
    would lose more, by starting anew at each γ, than it gained. For a scan the level alone falls, to clear the streaks.
    """
    is_exact = data.weights is None and all(_at(step, scale).F.inverts_exactly() for scale in _SCALES_IF_EXACT)
    is_scan = step.F.operator.measures_projections
    scales: tuple[float, ...] = _SCALES_IF_EXACT if is_exact else _SCALES_OF_A_SCAN if is_scan else ()
    if iterations is not None:  # The last is at the stated levels.
        scales = scales[max(0, len(scales) + 1 - iterations) :]

    def round_at(scale: float) -> Round:
        if is_exact:
            return Round(scale, DataAgent(_at(step, scale), data), _raised(prior, scale))
        return Round(1.0, agent, _raised(prior, scale))

    estimates = running_mean(mace_in_turn(agent, prior, start, _RHO, map(round_at, scales)), 2)
    return Course(estimates, max(_FEWEST, len(scales) + 1), _PATIENCE, foresees=True)


def _at(step: DataStep, scale: float) -> DataStep:
    return replace(step, F=step.F.with_parameters(gamma=scale * step.F.gamma))


def _raised(prior: Agent, scale: float) -> Agent:
    """Shrinking a prior's input is the same as raising its level."""
    return lambda v: prior(v / scale) * scale
