"""The stand-alone evaluation: each map's error and time for one call, at the operator's first guess."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch

from ppm.batched import norm, residual_nrmse
from ppm.evaluation.journal import Journal
from ppm.evaluation.methods import Method, build_methods, out_of_memory
from ppm.evaluation.protocol import EXAMPLES, Example, Protocol
from ppm.evaluation.timing import Progress, no_progress, timed_repeatedly
from ppm.precision import full_precision
from ppm.prox import reference_map
from ppm.prox.deep import LearnedMap

_NEGLIGIBLE_STEP = 1e-4


@dataclass(frozen=True)
class StandaloneResult:
    """Means over the images, by method. The reference has no error."""

    res_nrmse: dict[str, float]
    seconds: dict[str, float]
    examples: list[Example]
    hardware: list[str]


@torch.no_grad()
def evaluate_standalone(
    F: LearnedMap, protocol: Protocol, progress: Progress = no_progress, unfinished: Path | None = None
) -> StandaloneResult:
    """Each image's record is kept in the folder ``unfinished``, and taken from there if it still holds."""
    count = len(protocol.images)
    try:
        methods = build_methods(F, protocol.methods, protocol)
        journal = Journal(unfinished, "standalone", F, protocol, protocol.responses(F))
        for turn, index in enumerate(journal.missing(count)):
            progress("Proximal maps", len(journal.records), count)
            journal.keep(index, _measure(F, methods, protocol, index, warm_up=turn == 0))
    except torch.OutOfMemoryError as error:
        raise out_of_memory(F) from error
    progress("Proximal maps", count, count)

    names = [method.name for method in methods]
    return StandaloneResult(
        dict(zip(names[1:], journal.stacked("res_nrmse").mean(0).tolist(), strict=True)),
        dict(zip(names, journal.stacked("seconds").mean(0).tolist(), strict=True)),
        [Example.of(name, journal.records[k].values) for k, name in enumerate(protocol.images.names[:EXAMPLES])],
        journal.hardware(),
    )


def _measure(
    F: LearnedMap, methods: Sequence[Method], protocol: Protocol, index: int, warm_up: bool
) -> dict[str, np.ndarray]:
    exact_map = full_precision()(reference_map(F.operator, sigma=F.sigma, gamma=F.gamma).forward)
    case = protocol.problem(F, index)
    _, y, v = case
    exact = exact_map(v.double(), y.double())
    if norm(exact - v) <= _NEGLIGIBLE_STEP * norm(v):
        # The first guess already fits y, as in inpainting, which would make Res-NRMSE 0 / 0.
        v = v + F.gamma * protocol.noise(v.shape, index, stream=1).to(v)
        exact = exact_map(v.double(), y.double())

    values, seconds = {}, {}
    for method in methods:
        if warm_up:
            method.prox(v, y)  # The first call plans FFTs and fills caches.
        values[method.name], seconds[method.name] = timed_repeatedly(partial(method.prox, v, y), v.device)
    errors = {name: float(residual_nrmse(x.double(), exact, v.double())) for name, x in values.items()}
    record = {"res_nrmse": np.array([*errors.values()][1:]), "seconds": np.array([*seconds.values()])}
    if index < EXAMPLES:
        record |= Example.arrays(F.operator, case._replace(start=v), exact, values["ppm"], errors["ppm"])
    return record
