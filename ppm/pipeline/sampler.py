"""Error bars: chains of generative plug-and-play, which start from the reconstruction and share its choices."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppm.batched import Images
from ppm.checks import whole_number
from ppm.operators import Operator
from ppm.operators.general import require_operator
from ppm.pipeline.batches import batch_size, in_batches, memory_advice
from ppm.pipeline.data import WeightedData, checked_data
from ppm.pipeline.data_step import DataStep, choose_data_step
from ppm.pipeline.draw_step import DrawStep
from ppm.pipeline.iteration import Report, reporting
from ppm.pipeline.noise import is_aliased, measure_misfit
from ppm.pipeline.priors import Prior, is_learned, is_told_its_level, is_total_variation, prior_agent, suited
from ppm.pipeline.reconstructor import Reconstructor
from ppm.pipeline.result import MisfitWarning, Posterior, complaint, span
from ppm.pipeline.settings import Settings
from ppm.prox.draws import APPROXIMATE, ApproximationWarning, Noise, normal_like
from ppm.reconstruction import PlanesInTurn
from ppm.reconstruction.priors.turns import EveryOtherTurned
from ppm.reconstruction.sampling import generative_pnp

COUNT, LEVELS = 16, 48
# These were chosen on other images than those of benchmarks/sampling.py. The first and last level are multiples of the
# reconstruction's γ. A scan's are lower, since what a high level erases between its views comes back only slowly.
_ENDS, _ENDS_OF_A_SCAN, _BETA = (2.2, 0.2), (1.2, 0.15), 0.5
# The denoiser is told this share of the level. The spread grows by about 3 % for each 1 % less.
_TOLD, _TV_TOLD = 0.95, 0.52
# In pictures, the learned prior invents too much at high levels and too little at low ones. So there the share follows
# a power of γ, which is taken over the image's contrast.
_USUAL_GAMMA, _TOLD_POWER, _TOLD_LIMITS = 0.115, 0.1, (0.9, 1.05)


def sample(
    A: Operator,
    y: Any,
    count: int = COUNT,
    seed: int = 0,
    *,
    levels: int = LEVELS,
    sigma: float | None = None,
    weights: Any = None,
    prior: Prior | None = None,
    progress: bool | Report = False,
    **options: Any,
) -> Posterior:
    """Draws from the posterior p(x | y) ∝ p(y | x) p(x), with their mean and standard deviation.

    The spread covers the noise and what A does not see. It leaves out a wrong operator, and the prior's own bias.

    Args:
        A, y, sigma, weights, prior, progress: As for `ppm.reconstruct`.
        count: How many samples to draw for each image, at least 2. They are independent.
        seed: The same seed gives the same samples, and a larger ``count`` only adds to them.
        levels: The steps of each chain. Each takes one data step and one call of the prior.
        options: The other keywords of `ppm.reconstruct`. ``iterations`` is that of the reconstruction from which the
            chains start, and ``steps`` or ``tol`` also holds for each draw.

    Raises:
        InputError: As `ppm.reconstruct` does, and for a ``count``, ``seed`` or ``levels`` that is out of range.

    Warns:
        MisfitWarning: If the mean does not explain the data. The spread then says nothing of the error.
        ApproximationWarning: If A is nonlinear.
    """
    options |= {"count": count, "seed": seed, "levels": levels, "sigma": sigma, "prior": prior}
    return Sampler(A, y, weights=weights, **options)(y, weights=weights, progress=progress)


class Sampler(Reconstructor):
    """``ppm.sample`` with its choices and its map made once. The other arguments are those of `Reconstructor`."""

    def __init__(
        self,
        A: Operator,
        sample: Any = None,
        *,
        count: int = COUNT,
        seed: int = 0,
        levels: int = LEVELS,
        **options: Any,
    ) -> None:
        self.count, self.seed = whole_number("count", count, minimum=2), whole_number("seed", seed, minimum=0)
        require_operator(A)
        ends = _ENDS_OF_A_SCAN if A.measures_projections else _ENDS
        self._shares = np.geomspace(*ends, whole_number("levels", levels, minimum=2))
        super().__init__(A, sample, **options)

    @torch.no_grad()
    def __call__(self, y: Any, *, weights: Any = None, progress: bool | Report = False) -> Posterior:
        """The posterior for y. An image's samples depend on its place in the batch, and not on the other images."""
        A = self.operator
        data, head = checked_data(A, y, weights), 1 / (self.count + 1)
        if not A.is_linear:
            warnings.warn(APPROXIMATE, ApproximationWarning, stacklevel=4)
        with reporting(progress) as report, memory_advice(A):
            with warnings.catch_warnings(action="ignore", category=MisfitWarning):  # It is the mean's fit that counts.
                start = super().__call__(y, weights=weights, progress=lambda share: report(head * share))
            x = torch.as_tensor(start.value).reshape(len(data), -1, *A.input_shape[1:])
            step = DrawStep(self.map, self.options)
            samples = self._samples(x, data, step, lambda share: report(head + (1 - head) * share))
            std, mean = torch.std_mean(samples, dim=0)
            sigma, aliased = self.settings.sigma, is_aliased(A, self.options)
            misfit, explained = measure_misfit(A, mean.to(A.device), data.to(A.device), sigma, aliased)
        if not explained.all():
            warnings.warn(complaint(misfit, explained), MisfitWarning, stacklevel=4)
        step.warn_if_inaccurate(stacklevel=5)

        def like_y(values: Tensor) -> Any:
            return values.to(y.device) if isinstance(y, Tensor) else values.cpu().numpy()

        shape = start.value.shape
        account = {
            "fit": f"the residual is {span(misfit.tolist(), '.2f')} times the noise",
            "samples": f"{self.count} chains of {len(self._shares)} draws, seed {self.seed}; each draw {step.effort()}",
            "error bars": self._caveat(),
        }
        return Posterior(
            samples=like_y(samples.view(self.count, *shape)),
            value=like_y(mean.view(shape)),
            std=like_y(std.view(shape)),
            misfit=like_y(misfit),
            explained=like_y(explained),
            iterations=start.iterations,
            settled=start.settled,
            settings=self.settings,
            assumed=start.assumed | account,
        )

    def _choose_data_step(self, settings: Settings, sample: WeightedData | None) -> DataStep:
        first, *_, last = (math.sqrt(_BETA) * self._shares).tolist()
        gammas = (settings.gamma * last, settings.gamma * max(1, first))
        return choose_data_step(self.operator, settings, self.options, sample, gammas)

    def _samples(self, start: Images, data: WeightedData, step: DrawStep, report: Report) -> Tensor:
        """(count, image, …). All chains of all images go through in batches, so that a GPU is busy with few images."""
        samples, device = start.new_empty(self.count, *start.shape), self.operator.device

        def run(chains: range, report: Report) -> None:
            pairs = [divmod(chain, len(start)) for chain in chains]
            images = [image for _, image in pairs]
            noise = _noise_of_chains([(self.seed, *pair) for pair in pairs], device)
            ends = self._chains(start[images].to(device), data[images].to(device), step, noise, report)
            samples.flatten(0, 1)[chains.start : chains.stop] = ends

        in_batches(self.count * len(start), batch_size(self.operator, data), run, report)
        return samples

    def _chains(self, start: Images, data: WeightedData, step: DrawStep, noise: Noise, report: Report) -> Images:
        unit = self.operator.unit_for(self.settings.contrast)
        data, sigma = data.in_units_of(unit), self.settings.sigma / unit
        states = generative_pnp(
            draw=lambda v, gamma: step(v, data, sigma, gamma, noise),
            denoise=self._denoiser(unit),
            start=start / unit,
            levels=(self._shares * self.settings.gamma / unit).tolist(),
            beta=_BETA,
            noise=noise,
        )
        for done, x in enumerate(states, start=1):  # noqa: B007
            report(done / len(self._shares))
        return x * unit

    def _denoiser(self, unit: float) -> Callable[[Images, float], Images]:
        """D(x, t). It is not damped, which would narrow the spread: fresh noise keeps patterns from growing."""
        prior, level = suited(self._prior, blindness=0), self.settings.prior_sigma / unit
        told = self.options.strength * self._told_share()
        agent_at = partial(prior_agent, prior, unit=unit, nonnegative=self.options.nonnegative, A=self.operator)
        if is_told_its_level(prior):
            return lambda x, t: agent_at(told * t)(x)
        views = PlanesInTurn if self._fuses_planes else EveryOtherTurned if is_learned(prior) else None
        agent = agent_at(level, views=views)
        # Shrinking its input is the same as raising its level.
        return lambda x, t: (scale := told * t / level) * agent(x / scale)

    def _told_share(self) -> float:
        if is_total_variation(self._prior):
            return _TV_TOLD
        if not is_learned(self._prior) or self.operator.measures_projections or self._fuses_planes:
            return _TOLD
        gamma = self.settings.gamma / self.settings.contrast
        return float(np.clip(_TOLD * (gamma / _USUAL_GAMMA) ** _TOLD_POWER, *_TOLD_LIMITS))

    def _caveat(self) -> str:
        is_usual = is_learned(self._prior) and self.options.strength == 1 and self.options.gamma is None
        unchecked = ", and are calibrated only for the learned prior at its defaults" * (not is_usual)
        return f"leave out a wrong operator and the prior's own bias{unchecked}"


def _noise_of_chains(keys: Sequence[tuple[int, ...]], device: torch.device) -> Noise:
    """Each chain has its own stream, so that it does not matter which others share its batch."""
    seeds = (int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0]) for key in keys)
    generators = [torch.Generator(device).manual_seed(seed) for seed in seeds]
    return lambda like: torch.stack([normal_like(*pair) for pair in zip(like, generators, strict=True)])
