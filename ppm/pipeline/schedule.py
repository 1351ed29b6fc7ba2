"""The course of the iteration with the learned prior: levels that fall, and the mean of its two views."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ppm.batched import Images
from ppm.pipeline.data import WeightedData
from ppm.pipeline.data_step import DataAgent, DataStep
from ppm.reconstruction.mace import Agent, Round, mace_in_turn, running_mean

# Chosen on blurred, subsampled and masked crops of DIV2K, and on simulated scans of LIDC-IDRI slices.
_FALLING_SCALES, _RHO = (2.5, 1.6, 1.25), 0.85
PATIENCE, FEWEST = 1.4, 3
"""The mean of two estimates lags, so it has settled at a larger movement, which takes three of them to know."""


def falling_scales(step: DataStep, data: WeightedData, iterations: int | None) -> Sequence[float]:
    """What multiplies γ and the prior's level in the first iterations, which sharpens a poor start in fewer of them.

    Only an exact data step gets any. A warm one would lose more, by starting anew at each γ, than it gained.
    """
    if data.weights is not None or not all(_at(step, scale).F.inverts_exactly() for scale in _FALLING_SCALES):
        return ()
    return _FALLING_SCALES[max(0, len(_FALLING_SCALES) + 1 - iterations) :] if iterations else _FALLING_SCALES


def two_view_estimates(
    step: DataStep, data: WeightedData, agent: Agent, prior: Agent, start: Images, scales: Sequence[float]
) -> Iterator[Images]:
    """``agent`` is that of ``step`` for ``data``, and ``prior`` turns every other picture."""
    lead_in = (Round(scale, DataAgent(_at(step, scale), data), _raised(prior, scale)) for scale in scales)
    return running_mean(mace_in_turn(agent, prior, start, _RHO, lead_in), 2)


def _at(step: DataStep, scale: float) -> DataStep:
    return replace(step, F=step.F.with_parameters(gamma=scale * step.F.gamma))


def _raised(prior: Agent, scale: float) -> Agent:
    """Shrinking a prior's input is the same as raising its level."""
    return lambda v: prior(v / scale) * scale
