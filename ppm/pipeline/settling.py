"""When to stop MACE."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ppm.batched import Images, spread

MOST_ITERATIONS = 100
# An image has settled when an iteration moves it by less than this share of the prior's noise level, in RMS.
_SETTLED = 0.02


class Outcome(NamedTuple):
    value: Images
    iterations: Tensor
    settled: Tensor


def settle(
    estimates: Iterator[Images], level: float, iterations: int | None, report: Callable[[float], object]
) -> Outcome:
    """Take each image when it has settled, so that it does not depend on the others, or all after ``iterations``.

    ``report`` is told after each iteration about what share of the work is done.
    """
    value = next(estimates)
    counts = torch.ones(len(value), dtype=torch.long, device=value.device)
    settled = torch.zeros_like(counts, dtype=torch.bool)
    for iteration in range(2, (iterations or MOST_ITERATIONS) + 1):
        estimate = next(estimates)
        change = (estimate - value).flatten(1).square_().mean(1).sqrt() / level
        if iterations is None:
            value = torch.where(spread(settled, value), value, estimate) if settled.any() else estimate
            counts += ~settled
            settled = settled | (change <= _SETTLED)
            if settled.all():
                break
            # The change falls about as 1 / iteration.
            report(max(iteration / MOST_ITERATIONS, _SETTLED / float(change[~settled].max())))
        else:
            value, counts, settled = estimate, counts + 1, change <= _SETTLED
            report(iteration / iterations)
    return Outcome(value, counts, settled)
