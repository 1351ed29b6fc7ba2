"""The MACE evaluation: each map as the data agent, beside one prior.

The prior is nearly all of the work, and BM3D is repeatable only on one thread per image. So several MACE runs, one for
each image and method, advance together as one batch. In each iteration the data agents run one at a time, each with
the machine to itself, and then the prior takes the whole batch on all cores. Every method is charged its own data
steps and an equal share of the prior's time.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ppm.batched import Images, nrmse
from ppm.errors import InputError
from ppm.evaluation.identity import prior_response
from ppm.evaluation.journal import Journal
from ppm.evaluation.methods import Method, build_methods, out_of_memory
from ppm.evaluation.metrics import psnr_and_ssim
from ppm.evaluation.protocol import EXAMPLES, Case, Example, Protocol
from ppm.evaluation.timing import Progress, no_progress, timed
from ppm.prox.deep import LearnedMap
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
    """Means over the images, by method. The reference has no distance from itself.

    ``psnr`` and ``ssim`` also hold the start's. The ``blank`` images are in no mean that is against the truth.
    """

    nrmse_to_reference: dict[str, float]
    curves: dict[str, Curve]
    psnr: dict[str, float]
    ssim: dict[str, float]
    examples: list[Example]
    blank: list[str]
    hardware: list[str]
    prior_response: Images | None = None


@torch.no_grad()
def evaluate_mace(
    F: LearnedMap, protocol: Protocol, progress: Progress = no_progress, unfinished: Path | None = None
) -> MaceResult:
    """Each image's record is kept in the folder ``unfinished``, and taken from there if it still holds."""
    if protocol.prior is None or protocol.mace_count == 0:
        raise InputError("The MACE evaluation needs a prior and at least one image.")
    try:
        methods = build_methods(F, protocol.mace_methods, protocol)
        _warm_up(F, methods, protocol)
        denoised = prior_response(F, protocol, protocol.prior)
        responses = protocol.responses(F) | {"prior": denoised}
        journal = Journal(unfinished, "mace", F, protocol, responses)
        _fill(journal, F, methods, protocol.prior, protocol, progress)
    except torch.OutOfMemoryError as error:
        raise out_of_memory(F) from error
    return replace(_means(journal, [method.name for method in methods], protocol.images.names), prior_response=denoised)


def _warm_up(F: LearnedMap, methods: Sequence[Method], protocol: Protocol) -> None:
    _, y, start = protocol.problem(F, 0)
    for method in methods:
        method.agent(y)(start)


def _fill(
    journal: Journal, F: LearnedMap, methods: Sequence[Method], prior: Agent, protocol: Protocol, progress: Progress
) -> None:
    count, iterations = protocol.mace_count, protocol.mace_iterations
    missing = journal.missing(count)
    # With as many images as cores, a batch divides evenly among the cores for any number of methods.
    together = min(available_cores(), _MOST_VALUES // (len(methods) * protocol.images.images[0].numel()))
    prior_batch = max(1, min(together, count)) * len(methods)

    def show(images: int, iteration: int) -> None:
        progress("MACE", len(journal.records) * iterations + images * iteration, count * iterations)

    show(0, 0)
    while batch := missing[: max(1, prior_batch // len(methods))]:
        try:
            cases = [protocol.problem(F, index) for index in batch]
            runs = _run_together(
                cases, methods, prior, prior_batch, protocol, F.operator.visible, partial(show, len(batch))
            )
            records = list(_records(F, methods, batch, cases, runs))
        except torch.OutOfMemoryError:
            if prior_batch == 1:
                raise
            prior_batch //= 2
            continue
        for index, record in zip(batch, records, strict=True):
            journal.keep(index, record)
        del missing[: len(batch)]


class _Runs(NamedTuple):
    """MACE for some images and every method. The first two axes are (image, method), the last is the iteration."""

    estimates: torch.Tensor
    nrmse: np.ndarray
    data_seconds: np.ndarray
    prior_seconds: np.ndarray


def _run_together(
    cases: Sequence[Case],
    methods: Sequence[Method],
    prior: Agent,
    prior_batch: int,
    protocol: Protocol,
    visible: Callable[[Images], Images],
    after_iteration: Callable[[int], None],
) -> _Runs:
    pairs = list(itertools.product(cases, methods))
    start = torch.cat([case.start for case, _ in pairs])
    truth = visible(torch.cat([case.truth for case, _ in pairs]))
    device = start.device

    # Iteration 0 is the start, and its time is whatever an agent does once for y.
    agents, set_up = zip(*(timed(partial(method.agent, case.y), device) for case, method in pairs), strict=True)
    data_seconds, prior_seconds = [set_up], [[0.0] * len(pairs)]
    errors = [nrmse(visible(start), truth).tolist()]

    def data_agents(W: Images) -> Images:
        X, seconds = zip(*(timed(partial(F, w[None]), device) for F, w in zip(agents, W, strict=True)), strict=True)
        data_seconds.append(seconds)
        return torch.cat(X)

    def shared_prior(W: Images) -> Images:
        X, seconds = timed(lambda: [prior(part) for part in W.split(prior_batch)], device)
        prior_seconds.append([seconds / len(W)] * len(W))
        return torch.cat(X)

    def record(iteration: int, x: Images) -> None:
        errors.append(nrmse(visible(x), truth).tolist())
        after_iteration(iteration)

    weights = [protocol.mace_data_weight, 1 - protocol.mace_data_weight]
    x = mace([data_agents, shared_prior], start, protocol.mace_iterations, weights, protocol.mace_rho, record)
    grid = (len(cases), len(methods))
    return _Runs(
        x.unflatten(0, grid),
        *(np.array(by_iteration).T.reshape(*grid, -1) for by_iteration in (errors, data_seconds, prior_seconds)),
    )


def _records(
    F: LearnedMap, methods: Sequence[Method], indices: Sequence[int], cases: Sequence[Case], runs: _Runs
) -> Iterator[dict[str, np.ndarray]]:
    A, learned = F.operator, [method.name for method in methods].index("ppm")
    for k, (index, case, x) in enumerate(zip(indices, cases, runs.estimates, strict=True)):
        truth = A.visible(case.truth)[0]
        distances = nrmse(x, x[:1].expand_as(x)).tolist()
        record = {name: getattr(runs, name)[k] for name in _Runs._fields[1:]} | {
            "to_reference": np.array(distances),
            "quality": np.array([psnr_and_ssim(image, truth) for image in A.visible(torch.cat([x, case.start]))]),
            "blank": np.array(not truth.any()),
        }
        yield record | (
            Example.arrays(A, case, x[:1], x[None, learned], distances[learned]) if index < EXAMPLES else {}
        )


def _means(journal: Journal, methods: Sequence[str], images: Sequence[str]) -> MaceResult:
    blank = journal.stacked("blank")

    def against_the_truth(name: str) -> np.ndarray:
        """An error relative to an all-black truth is undefined."""
        values = journal.stacked(name)
        return np.full(values.shape[1:], np.nan) if blank.all() else values[~blank].mean(0)

    errors, (psnr, ssim) = against_the_truth("nrmse"), against_the_truth("quality").T.tolist()
    data, prior = (journal.stacked(name).mean(0).cumsum(-1) for name in ("data_seconds", "prior_seconds"))
    return MaceResult(
        dict(zip(methods[1:], journal.stacked("to_reference").mean(0)[1:].tolist(), strict=True)),
        {name: Curve(errors[k], data[k] + prior[k], data[k]) for k, name in enumerate(methods)},
        dict(zip([*methods, "start"], psnr, strict=True)),
        dict(zip([*methods, "start"], ssim, strict=True)),
        [Example.of(images[k], journal.records[k].values) for k in range(min(EXAMPLES, len(blank)))],
        [images[k] for k in np.flatnonzero(blank).tolist()],
        journal.hardware(),
    )
