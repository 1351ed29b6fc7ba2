"""The MACE evaluation: each map as the data agent, beside one prior.

The prior is nearly all of the work, and BM3D is repeatable only on one thread per image. So several MACE runs, one for
each image and method, advance together as one batch. In each iteration the data agents run one at a time, each with
the machine to itself, and then the prior takes the whole batch on all cores. Every method is charged its own data
steps and an equal share of the prior's time.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from ppm.batched import Images, nrmse
from ppm.errors import InputError
from ppm.evaluation.methods import Method, build_methods
from ppm.evaluation.metrics import NRMSE
from ppm.evaluation.protocol import EXAMPLES, Example, Progress, Protocol, Trial, no_progress
from ppm.evaluation.timing import timed
from ppm.prox import ProximalMap
from ppm.reconstruction import Agent, mace
from ppm.reconstruction.priors.bm3d import available_cores

# A batch of this many values keeps MACE's copies of it near a gigabyte.
_MOST_VALUES = 2**25


class Curve(NamedTuple):
    """MACE's error against the truth, and its cumulative times, from the start and after each iteration."""

    nrmse: np.ndarray
    seconds: np.ndarray
    data_seconds: np.ndarray


@dataclass(frozen=True)
class MaceResult:
    """Means over the images, by method. The reference has no distance from itself."""

    nrmse_to_reference: dict[str, float]
    curves: dict[str, Curve]
    examples: list[Example]


@dataclass(frozen=True)
class _Runs:
    """MACE for some images and every method. The first two axes are (image, method), the last is the iteration."""

    estimates: torch.Tensor
    errors: np.ndarray
    data_seconds: np.ndarray
    prior_seconds: np.ndarray


@torch.no_grad()
def evaluate_mace(F: ProximalMap, protocol: Protocol, progress: Progress = no_progress) -> MaceResult:
    count = protocol.mace_count
    if protocol.prior is None or count == 0:
        raise InputError("The MACE evaluation needs a prior and at least one image.")
    methods = build_methods(F, protocol.mace_methods, protocol)
    names = [method.name for method in methods]
    _warm_up(methods, protocol.prior, protocol.problem(F, 0))

    # With as many images as cores, a batch divides evenly among the cores for any number of methods.
    together = max(1, min(available_cores(), _MOST_VALUES // (len(methods) * protocol.images.images[0].numel())))
    batches = [range(first, min(first + together, count)) for first in range(0, count, together)]
    done = itertools.count()

    def advance() -> None:
        progress("MACE", next(done), len(batches) * protocol.mace_iterations)

    advance()
    distances = {name: NRMSE(sync_on_compute=False) for name in names[1:]}
    records, examples = [], []
    for batch in batches:
        problems = [protocol.problem(F, index) for index in batch]
        runs = _run_together(problems, methods, protocol.prior, protocol, F.operator.visible, advance)
        records.append((runs.errors, runs.data_seconds, runs.prior_seconds))
        for k, name in enumerate(names[1:], start=1):
            distances[name].update(runs.estimates[:, k], runs.estimates[:, 0])
        for index, problem, x in zip(batch, problems, runs.estimates, strict=True):
            if index < EXAMPLES:
                examples.append(Example.of(protocol.images.names[index], *problem, x[:1], x[None, names.index("ppm")]))

    errors, data_seconds, prior_seconds = (np.concatenate(part) for part in zip(*records, strict=True))
    # The error relative to an all-black truth is undefined, so such an image is left out of that mean.
    errors = np.ma.masked_invalid(errors).mean(0).filled(np.nan)
    data, prior = data_seconds.mean(0).cumsum(-1), prior_seconds.mean(0).cumsum(-1)
    return MaceResult(
        {name: float(distance.compute()) for name, distance in distances.items()},
        {name: Curve(errors[k], data[k] + prior[k], data[k]) for k, name in enumerate(names)},
        examples,
    )


def _warm_up(methods: Sequence[Method], prior: Agent, problem: Trial) -> None:
    for method in methods:
        method.agent(problem.y)(problem.start)
    prior(problem.start if not problem.start.is_cpu else problem.start[..., :16, :16])


def _run_together(
    problems: Sequence[Trial],
    methods: Sequence[Method],
    prior: Agent,
    protocol: Protocol,
    visible: Callable[[Images], Images],
    after_iteration: Callable[[], None],
) -> _Runs:
    pairs = list(itertools.product(problems, methods))
    start = torch.cat([problem.start for problem, _ in pairs])
    truth = visible(torch.cat([problem.truth for problem, _ in pairs]))
    device = start.device

    # Iteration 0 is the start, and its time is whatever an agent does once for y.
    agents, set_up = zip(*(timed(partial(method.agent, problem.y), device) for problem, method in pairs), strict=True)
    data_seconds, prior_seconds = [set_up], [[0.0] * len(pairs)]
    errors = [nrmse(visible(start), truth).tolist()]

    def data_agents(W: Images) -> Images:
        X, seconds = zip(*(timed(partial(F, w[None]), device) for F, w in zip(agents, W, strict=True)), strict=True)
        data_seconds.append(seconds)
        return torch.cat(X)

    def shared_prior(W: Images) -> Images:
        X, seconds = timed(partial(prior, W), device)
        prior_seconds.append([seconds / len(W)] * len(W))
        return X

    def record(iteration: int, x: Images) -> None:
        errors.append(nrmse(visible(x), truth).tolist())
        after_iteration()

    weights = [protocol.mace_data_weight, 1 - protocol.mace_data_weight]
    x = mace([data_agents, shared_prior], start, protocol.mace_iterations, weights, protocol.mace_rho, record)
    grid = (len(problems), len(methods))
    return _Runs(
        x.unflatten(0, grid),
        *(np.array(by_iteration).T.reshape(*grid, -1) for by_iteration in (errors, data_seconds, prior_seconds)),
    )
