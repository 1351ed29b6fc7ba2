"""A whole reconstruction: choose the settings, find the map, run MACE in batches, and judge the fit."""

import difflib
import warnings
from dataclasses import fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ppm.batched import Images, PerImage
from ppm.errors import InputError
from ppm.operators import Operator
from ppm.operators.general import require_operator
from ppm.pipeline import schedule, volumes
from ppm.pipeline.batches import batch_size, in_batches, memory_advice
from ppm.pipeline.data import WeightedData, checked_data, shaped_like
from ppm.pipeline.data_step import DataAgent, DataStep, choose_data_step
from ppm.pipeline.initial_guess import initial_guess
from ppm.pipeline.iteration import UNSETTLED, Course, Report, converge, reporting
from ppm.pipeline.noise import is_aliased, measure_misfit
from ppm.pipeline.options import Options
from ppm.pipeline.priors import Prior, Views, is_learned, name_of, or_default, prior_agent, suited
from ppm.pipeline.result import MisfitWarning, Result, complaint, span
from ppm.pipeline.sensitivity import Sensitivity
from ppm.pipeline.settings import Settings, choose_settings
from ppm.prox import ConvergenceWarning
from ppm.reconstruction.mace import Agent, mace_in_turn
from ppm.reconstruction.priors.turns import EveryOtherTurned
from ppm.reconstruction.priors.volumes import DIRECTIONS, PlanesInTurn

RHO = 0.7


def reconstruct(
    A: Operator,
    y: Any,
    *,
    sigma: float | None = None,
    weights: Any = None,
    prior: Prior | None = None,
    strength: float = 1.0,
    iterations: int | None = None,
    progress: bool | Report = False,
    **options: Any,
) -> Result:
    """The image x behind y = A x + noise, as the consensus of the data-fitting map and a prior.

    It runs on the device of ``A``, prints nothing, and warns if the result does not explain the data.

    Args:
        A: Any operator, linear or not. One with a single channel serves each channel of a colour picture.
        y: A tensor or an array, with or without the batch axis.
        sigma: The standard deviation of the noise in y. By default it is estimated.
        weights: Inverse variances W of the shape of y, for the data term Σ W (y − A x)² / 2σ². Zero masks a reading.
        prior: ``"learned"``, ``"bm3d"``, ``"tv"``, a prior itself, or your own ``denoiser(x, sigma)``.
        strength: Above 1 is smoother, below 1 sharper and noisier.
        iterations: Of MACE. By default each image stops when it has settled.
        progress: Show a bar on standard error, or call this function with the share of the work that is done.
        options: The rarer keywords of `Options`, and ``settings`` as for `Reconstructor`.

    Returns:
        A `Result`, whose ``value`` has the form of y: tensor or array, batched or not. For a linear operator it does
        not depend on the data's units, but for rounding.

    Raises:
        InputError: If y or the weights do not suit A, or an option is unknown.

    Warns:
        MisfitWarning: If the residual is over 3 times the noise, or over 2 times for a scan with a ``least_noise``.
        ConvergenceWarning: If an image is still changing after 100 iterations.
    """
    options |= {"sigma": sigma, "prior": prior, "strength": strength, "iterations": iterations}
    return Reconstructor(A, y, weights=weights, **options)(y, weights=weights, progress=progress)


class _Batch(NamedTuple):
    value: Images
    iterations: Tensor
    settled: Tensor
    misfit: PerImage
    explained: Tensor


class Reconstructor:
    """``ppm.reconstruct`` with its choices and its map made once, for data that come in blocks.

    Calling it gives each image the same pixels, to rounding, whatever else is in the batch. On CUDA, sparse products
    add in no fixed order, so the last bits of a scan's result may differ from one call to the next.

    Args:
        sample: Measurements, with their ``weights``, from which to choose the settings.
        settings: Those of an earlier reconstructor or result, instead of a sample.
        options: The keywords of `Options`.
    """

    def __init__(
        self,
        A: Operator,
        sample: Any = None,
        *,
        weights: Any = None,
        settings: Settings | None = None,
        **options: Any,
    ) -> None:
        require_operator(A)
        self.operator, self.options = A, _checked_options(options)
        self._prior = or_default(self.options.prior, A.input_shape)
        self._fuses_planes = volumes.fuses_planes(A, name_of(self._prior))
        if not isinstance(settings, Settings | None):
            raise InputError("settings must be a ppm.pipeline.Settings. Make one from JSON by Settings(**values).")
        source = "as before"
        with torch.no_grad(), memory_advice(A):
            self._sensitivity = Sensitivity.of(A)
            data = None if sample is None and settings is not None else checked_data(A, sample, weights)
            if settings is None:
                assert data is not None
                settings, source = choose_settings(A, self._sensitivity, data, self._prior, self.options)
            self._data_step = self._choose_data_step(settings, data)
        self.settings, self.map = self._data_step.settings, self._data_step.F
        self.assumed = {
            "noise": f"sigma = {settings.sigma:.3g}, {source}; gamma = {settings.gamma:.3g}",
            "prior": f"{name_of(self._prior)} at noise level {settings.prior_sigma:.3g}"
            + ", across each of three axes in turn" * self._fuses_planes,
            "map": self._data_step.origin,
        }

    @torch.no_grad()
    def __call__(self, y: Any, *, weights: Any = None, progress: bool | Report = False) -> Result:
        """The result for y, which depends on nothing that came before."""
        A = self.operator
        data = checked_data(A, y, weights)
        with reporting(progress) as report, memory_advice(A):
            whole, accuracy = self._solve_all(data, report)
        if not whole.explained.all():
            warnings.warn(complaint(whole.misfit, whole.explained), MisfitWarning, stacklevel=4)
        if self.options.iterations is None and not whole.settled.all():
            warnings.warn(UNSETTLED, ConvergenceWarning, stacklevel=4)
        per_image = {name: part if isinstance(y, Tensor) else part.numpy() for name, part in whole._asdict().items()}
        return Result(
            **per_image | {"value": shaped_like(y, A, whole.value)},
            settings=self.settings,
            assumed=self.assumed | self._account(whole, accuracy),
        )

    def _choose_data_step(self, settings: Settings, sample: WeightedData | None) -> DataStep:
        return choose_data_step(self.operator, settings, self.options, sample)

    def _prior_agent(self, level: float, unit: float, views: Views | None = None) -> Agent:
        prior = suited(self._prior, self._sensitivity.blindness, is_aliased(self.operator, self.options))
        return prior_agent(prior, level, unit, self.options.nonnegative, self.operator, views)

    def _solve_all(self, data: WeightedData, report: Report) -> tuple[_Batch, str]:
        def solve(images: range, report: Report) -> tuple[_Batch, str]:
            part = data[images.start : images.stop].to(self.operator.device)
            batch, accuracy = self._solve(part, report, certify=self.options.certify and images.stop == len(data))
            return _Batch(*(field.to(data.y.device) for field in batch)), accuracy

        batches, accuracies = zip(*in_batches(len(data), batch_size(self.operator, data), solve, report), strict=True)
        whole = _Batch(*(parts[0] if len(parts) == 1 else torch.cat(parts) for parts in zip(*batches, strict=True)))
        return whole, accuracies[-1]

    def _solve(self, data: WeightedData, report: Report, certify: bool) -> tuple[_Batch, str]:
        # In units of the image's contrast, the result does not depend on the data's, and a denoiser is at home.
        A = self.operator
        unit = A.unit_for(self.settings.contrast)
        data, level = data.in_units_of(unit), self.settings.prior_sigma / unit
        agent = DataAgent(self._data_step, data)
        start = initial_guess(A, self._sensitivity, data)
        if self._fuses_planes:
            prior = self._prior_agent(level, unit, PlanesInTurn)
            estimates = volumes.volume_estimates(A, agent, prior, start, level, self.options)
            course = Course(estimates, DIRECTIONS, volumes.PATIENCE)
            del estimates
        elif is_learned(self._prior):
            prior = self._prior_agent(level, unit, EveryOtherTurned)
            course = schedule.two_view_course(self._data_step, data, agent, prior, start, self.options.iterations)
        else:
            course = Course(mace_in_turn(agent, self._prior_agent(level, unit), start, RHO))
        del start
        course = course._replace(fewest=max(course.fewest, self.settings.fewest_iterations))
        x, iterations, settled = converge(course, level, self.options.iterations, report)
        accuracy = f"; {agent.accuracy()}" if certify else ""
        del course, agent
        misfit, explained = measure_misfit(A, x, data, self.settings.sigma / unit, is_aliased(A, self.options))
        return _Batch(x * unit, iterations, settled, misfit, explained), accuracy

    def _account(self, whole: _Batch, accuracy: str) -> dict[str, str]:
        ending = "as given" if self.options.iterations else "until settled" if whole.settled.all() else "still changing"
        return {
            "MACE": f"{span(whole.iterations.tolist(), 'd')} iterations, {ending}",
            "data step": f"{self._data_step.effort()} in each iteration{accuracy}",
            "fit": f"the residual is {span(whole.misfit.tolist(), '.2f')} times the noise",
        }


def _checked_options(options: dict[str, Any]) -> Options:
    known = [field.name for field in fields(Options)]
    if unknown := sorted(options.keys() - known):
        guess = "".join(f" Did you mean {name!r}?" for name in difflib.get_close_matches(unknown[0], known, n=1))
        raise InputError(f"There is no option {unknown[0]!r}.{guess} The options are {', '.join(known)}.")
    return Options(**options)
