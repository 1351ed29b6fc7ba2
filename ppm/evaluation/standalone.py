"""The stand-alone evaluation: each map's error and time for one call, at the operator's first guess."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from statistics import fmean

import torch

from ppm.batched import norm
from ppm.evaluation.methods import build_methods
from ppm.evaluation.metrics import ResidualNRMSE
from ppm.evaluation.protocol import EXAMPLES, Example, Progress, Protocol, no_progress
from ppm.evaluation.timing import timed_repeatedly
from ppm.prox import ProximalMap, reference_map

_NEGLIGIBLE_STEP = 1e-4


@dataclass(frozen=True)
class StandaloneResult:
    """Means over the images, by method. The reference has no error."""

    res_nrmse: dict[str, float]
    seconds: dict[str, float]
    examples: list[Example]


@torch.no_grad()
def evaluate_standalone(F: ProximalMap, protocol: Protocol, progress: Progress = no_progress) -> StandaloneResult:
    reference, *others = build_methods(F, protocol.methods, protocol)
    exact_map = reference_map(F.operator, sigma=F.sigma, gamma=F.gamma)
    errors = {method.name: ResidualNRMSE(sync_on_compute=False) for method in others}
    seconds = defaultdict(list)
    examples = []
    for index, name in enumerate(protocol.images.names):
        progress("Proximal maps", index, len(protocol.images))
        truth, y, v = protocol.problem(F, index)
        exact = exact_map(v.double(), y.double())
        if norm(exact - v) <= _NEGLIGIBLE_STEP * norm(v):
            # The first guess already fits y, as in inpainting, which would make Res-NRMSE 0 / 0.
            v = v + F.gamma * protocol.noise(v.shape, index, stream=1).to(v)
            exact = exact_map(v.double(), y.double())
        values = {}
        for method in (reference, *others):
            if index == 0:
                method.prox(v, y)  # The first call plans FFTs and fills caches.
            values[method.name], median = timed_repeatedly(partial(method.prox, v, y), v.device)
            seconds[method.name].append(median)
        for method in others:
            errors[method.name].update(values[method.name].double(), exact, v.double())
        if index < EXAMPLES:
            examples.append(Example.of(name, truth, y, v, exact, values["ppm"]))
    progress("Proximal maps", len(protocol.images), len(protocol.images))
    return StandaloneResult(
        {name: float(error.compute()) for name, error in errors.items()},
        {name: fmean(times) for name, times in seconds.items()},
        examples,
    )
