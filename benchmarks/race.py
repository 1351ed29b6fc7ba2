"""One CT problem, every contender: how many steps each needs for a true error, and how long they take."""

import sys
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import fmean

import torch
from torch import Tensor

import ppm
from benchmarks.contenders import CONTENDERS, GAMMA, Contender, DoesNotFit
from benchmarks.meters import cost, interleaved_seconds
from ppm.batched import residual_nrmse
from ppm.operators import ParallelBeam
from ppm.prox import DeepPPM, reference_map
from ppm.prox.solver import KrylovMethod, iterate
from ppm.prox.stopping import RelativeResidual

LEVELS = (0.1, 0.01, 0.001)
CERTIFIED_LEVEL = 0.01
_PLAIN_CG = ("cg", "fourier_cg", "astra")


@dataclass
class Standing:
    """A contender's means over the images. The lists follow `LEVELS`, with None where it was too slow to get there."""

    set_up_seconds: float
    peak_bytes: float
    first_error: float
    steps: list[float | None]
    seconds: list[float | None] = field(default_factory=list)
    certified_seconds: float | None = None
    pair_seconds: float | None = None
    """Of A and then Aᵀ, by its operator."""
    exact_seconds: float | None = None
    """Of plain CG to a residual of 1e-6, which is the publication's baseline."""
    curve: list[tuple[float, float]] = field(default_factory=list)
    """(seconds, error) on the first image, for one step and for each level."""


@dataclass
class Race:
    size: int
    views: int
    sigma: float
    images: int
    standings: dict[str, Standing]


class Trial:
    """A contender on one image. It measures with its own operator, and is judged by that operator's exact map."""

    def __init__(self, contender: Contender, truth: Tensor, seed: int, guide: DeepPPM) -> None:
        A, noise = contender.operator, torch.Generator().manual_seed(seed)
        self.y = A(truth) + guide.sigma * torch.randn(1, *A.output_shape, generator=noise)
        self.v = (contender.first_guess or guide.operator.initial_guess)(self.y)
        # Any preconditioner leads to the same answer, and a good one saves minutes on the slow operators.
        method = guide._method(guide.operator) if guide.network.side == "image" else KrylovMethod()
        self.exact = iterate(A, guide.lam, self.v.double(), self.y.double(), method, RelativeResidual(1e-6), 1000).value
        self.call, self.most_steps = contender.prepare(self.v, self.y), contender.most_steps
        self.errors: dict[int, float] = {}
        self.error(1)

    def error(self, steps: int) -> float:
        if steps not in self.errors:
            start = time.perf_counter()
            x = self.call(steps)
            self.seconds_per_step = (time.perf_counter() - start) / (steps + 1)
            self.errors[steps] = float(residual_nrmse(x, self.exact, self.v))
        return self.errors[steps]

    def fewest_steps(self, level: float, guess: int, patience: float) -> int | None:
        """By bisection from ``guess``. None if no call of at most ``patience`` seconds gets there."""
        if self.error(1) <= level:
            return 1
        too_few, enough, steps, stride = 1, None, max(guess, 2), 1
        while enough is None or enough - too_few > 1:
            if enough is None and (steps > self.most_steps or steps * self.seconds_per_step > patience):
                return None
            too_few, enough = (too_few, steps) if self.error(steps) <= level else (steps, enough)
            steps = too_few + stride if enough is None else max(enough - stride, (too_few + enough) // 2)
            stride *= 2
        return enough


@torch.no_grad()
def run_race(
    size: int,
    views: int,
    sigma: float,
    truths: Callable[[ParallelBeam], list[Tensor]],
    names: Sequence[str],
    patience: float,
    rounds: int,
) -> Race:
    A = ParallelBeam((1, size, size), views)
    images = [truth[None] for truth in truths(A)]
    # Otherwise the first contender would be charged for loading Lightning and timm.
    ppm.fit(ParallelBeam((1, 16, 16), 8), sigma=sigma, gamma=GAMMA, steps=2)
    standings, trials, needed = {}, {}, {}
    calls: dict[Hashable, Callable[[], object]] = {}
    for name in dict.fromkeys(["spectral", "cg", *names]):
        print(f"{size}², σ = {sigma:g}: {name}", file=sys.stderr, flush=True)
        try:
            with cost() as set_up:
                contender = CONTENDERS[name][1](A, sigma)
                contender.prepare(images[0], contender.operator(images[0].flip(-1)))(1)
        except DoesNotFit:
            continue
        if name == "spectral":
            guide = contender.map
        trials[name] = [Trial(contender, image, seed, guide) for seed, image in enumerate(images)]
        if name == "cg":
            # CG is charged only its steps to 1e-6, not the float64 check that shows when it is there.
            reference = reference_map(A, sigma=sigma, gamma=GAMMA)
            exact_steps = int(reference.solve(trials[name][0].v, trials[name][0].y).iterations)
        # The peers run CG too, so our CG's steps are a good guess at theirs.
        guesses = needed["cg"] if contender.map is None or name in _PLAIN_CG[1:] else [[2] * len(images)] * len(LEVELS)
        needed[name] = [
            [trial.fewest_steps(level, guess or 2, patience) for trial, guess in zip(trials[name], row, strict=True)]
            for level, row in zip(LEVELS, guesses, strict=True)
        ]
        first = trials[name][0]
        for steps in {1, *(steps for row in needed[name] for steps in row if steps)}:
            calls[name, steps] = partial(first.call, steps)
        if contender.map is not None and name != "astra":
            calls[name, "certified"] = partial(contender.map.solve, first.v, first.y, tol=CERTIFIED_LEVEL)
        calls[name, "pair"] = lambda A=contender.operator, v=first.v: A.adjoint(A(v))
        if name in _PLAIN_CG and exact_steps * first.seconds_per_step < patience:
            calls[name, "exact"] = partial(first.call, exact_steps)
        first_error = fmean(trial.error(1) for trial in trials[name])
        standings[name] = Standing(set_up.seconds, set_up.peak_bytes, first_error, [_mean(row) for row in needed[name]])

    seconds = interleaved_seconds(calls, rounds)
    for name, standing in standings.items():
        standing.seconds = [_mean([steps and seconds[name, steps] for steps in row]) for row in needed[name]]
        standing.certified_seconds = seconds.get((name, "certified"))
        standing.pair_seconds, standing.exact_seconds = seconds[name, "pair"], seconds.get((name, "exact"))
        marks = sorted({1, *(row[0] for row in needed[name] if row[0])})
        standing.curve = [(seconds[name, steps], trials[name][0].error(steps)) for steps in marks]
    return Race(size, views, sigma, len(images), standings)


def _mean(values: Sequence[float | None]) -> float | None:
    return None if None in values else fmean(values)
