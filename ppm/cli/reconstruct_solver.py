"""MACE on a measured problem, with strengths that follow from the data."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from ppm.batched import Images, Measurements, residual_nrmse
from ppm.cli.messages import say
from ppm.cli.reconstruct_maps import data_step
from ppm.cli.reconstruct_problem import Problem, report
from ppm.cli.reconstruct_settings import Settings
from ppm.io.picture import Picture
from ppm.operators import LinearOperator
from ppm.preparation.levels import contrast, estimate_noise
from ppm.prox import DeepPPM, ProximalMap
from ppm.reconstruction import build_prior, mace


@dataclass(frozen=True)
class Defaults:
    """For an image of contrast 1 and σ = 0.01.

    Attributes:
        gamma: Grows as √σ.
        smoothing: The prior's noise level, over γ.
        steps: Refinement steps in each call of the data agent.
    """

    gamma: float
    smoothing: float
    iterations: int
    steps: int


# Chosen on simulated measurements of the sample pictures of scikit-image and pydicom.
DEFAULTS = {
    ("deblur", "bm3d"): Defaults(gamma=0.08, smoothing=1.0, iterations=6, steps=3),
    ("deblur", "tv"): Defaults(gamma=0.05, smoothing=0.6, iterations=12, steps=2),
    ("sr", "bm3d"): Defaults(gamma=0.12, smoothing=1.0, iterations=8, steps=3),
    ("sr", "tv"): Defaults(gamma=0.07, smoothing=0.45, iterations=12, steps=2),
    ("ct", "bm3d"): Defaults(gamma=0.11, smoothing=1.2, iterations=15, steps=3),
    ("ct", "tv"): Defaults(gamma=0.08, smoothing=0.7, iterations=25, steps=2),
}
RHO = 0.8
BATCH_VALUES = 2**20
SLOW_FOR_BM3D = 5_000_000
REFERENCE_TOL, REFERENCE_STEPS = 0.01, 60


@torch.no_grad()
def solve(problem: Problem, settings: Settings, trained: DeepPPM | None) -> list[Picture]:
    A, data = problem.A.to(settings.device), problem.data
    defaults = DEFAULTS[problem.kind, settings.prior["name"]]
    values = data.shape[1] * math.prod(A.input_shape[1:])
    sample = data[:: math.ceil(len(data) / 4)]
    # Everything below is in units of the image's contrast, so that the result does not depend on the data's.
    unit = contrast(_initial_guess(A, problem.scale * sample.to(A.device)))

    estimate = estimate_noise(sample)
    noise = settings.sigma or max(estimate, problem.least_noise)
    source = "as given" if settings.sigma else "estimated" if noise == estimate else "the least that we assume"
    sigma = noise * problem.scale / unit
    gamma = settings.gamma / unit if settings.gamma else defaults.gamma * math.sqrt(sigma / 0.01)
    report("noise", f"sigma = {noise:.3g}, {source}; gamma = {gamma * unit:.3g}")

    stated = settings.prior.get("sigma")
    smoothing = settings.strength * (stated / unit if stated else defaults.smoothing * gamma)
    prior = build_prior({**settings.prior, "sigma": smoothing}, smoothing)
    iterations = settings.iterations or defaults.iterations
    report("prior", f"{settings.prior['name']} at noise level {smoothing * unit:.3g}, {iterations} iterations of MACE")
    if settings.prior["name"] == "bm3d" and len(data) * values > SLOW_FOR_BM3D:
        report("", "BM3D takes many minutes at this size; prior=tv is much quicker")
    F = data_step(A, sigma, gamma, settings, trained)

    # A run's network may suit this operator badly, and a tolerance holds whatever the network.
    tol = settings.tol or (0.05 if trained is not None and settings.steps is None else None)
    steps = None if tol else settings.steps or defaults.steps
    batches = data.split(max(1, BATCH_VALUES // values))
    pictures: list[Picture] = []
    with _progress(len(batches) * iterations) as advance:
        for batch in batches:
            y = batch.to(A.device) * (problem.scale / unit)
            agent = _DataAgent(F, y, steps, tol)
            x = mace([agent, prior], _initial_guess(A, y), iterations, rho=RHO, callback=lambda *_: advance())
            pictures += [problem.to_picture(page, image) for page, image in enumerate(x.mul_(unit), len(pictures))]
    question, answer = agent.last_call
    del agent, x
    effort = f"solved to {100 * tol:g} %" if tol else f"{steps} refinement step{'s' * (steps != 1)}"
    report("data step", f"{effort} in each iteration; {_accuracy(F, question, y[:1, : A.output_shape[0]], answer)}")
    return pictures


class _DataAgent:
    """F's agent on each channel in turn. It keeps a part of its last call, to be checked afterwards."""

    last_call: tuple[Images, Images]

    def __init__(self, F: ProximalMap, y: Measurements, steps: int | None, tol: float | None) -> None:
        self._channels = F.operator.input_shape[0]
        self._agents = [F.agent(part, steps=steps, tol=tol) for part in y.split(self._channels, dim=1)]

    def __call__(self, v: Images) -> Images:
        parts = v.split(self._channels, dim=1)
        answers = [agent(part) for agent, part in zip(self._agents, parts, strict=True)]
        self.last_call = (parts[0][:1].clone(), answers[0][:1])
        return torch.cat(answers, dim=1)


def _initial_guess(A: LinearOperator, y: Measurements) -> Images:
    return torch.cat([A.initial_guess(part) for part in y.split(A.output_shape[0], dim=1)], dim=1)


def _accuracy(F: ProximalMap, v: Images, y: Measurements, answer: Images) -> str:
    reference = F.solve(v, y, tol=REFERENCE_TOL, max_iter=REFERENCE_STEPS)
    error, bound = float(residual_nrmse(answer, reference.value, v)), float(reference.error_bound)
    if not math.isfinite(error):
        return "it had nothing left to correct"
    certainty = f"certified to {100 * bound:.2g} %" if bound < 1 else "that could not be certified"
    return f"the last was {100 * error:.2g} % (Res-NRMSE) from a solution {certainty}"


@contextmanager
def _progress(total: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal, and a line for each quarter in a log."""
    console = Console(stderr=True)
    columns = (TextColumn("  MACE      "), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(True, True))
    bar = Progress(*columns, console=console, refresh_per_second=2, disable=not console.is_terminal)
    task = bar.add_task("", total=total)

    def advance() -> None:
        bar.advance(task)
        done = int(bar.tasks[0].completed)
        if bar.disable and 4 * done // total > 4 * (done - 1) // total:
            say(f"  MACE       {done}/{total}")

    with bar:
        yield advance
