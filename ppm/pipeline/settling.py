"""When to stop MACE."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ppm.batched import Images, PerImage, spread

MOST_ITERATIONS = 100
# An image has settled when an iteration moves it by less than this share of the prior's noise level, in RMS.
_SETTLED = 0.05
# Some priors never stop flickering, as BM3D's matches do not. So the mean movement over a few iterations counts too.
_WINDOW = 4
UNSETTLED = (
    f"The result was still changing after {MOST_ITERATIONS} iterations, so it may show patterns that the data do not "
    "hold. Raise strength, set iterations, or try another prior."
)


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
    value = earlier = next(estimates)
    counts = torch.ones(len(value), dtype=torch.long, device=value.device)
    settled = taken = torch.zeros_like(counts, dtype=torch.bool)
    for iteration in range(2, (iterations or MOST_ITERATIONS) + 1):
        estimate = next(estimates)
        movement = _distance(estimate, value) / level
        if iteration % _WINDOW == 1:
            movement, earlier = movement.minimum(_distance(estimate, earlier) / (_WINDOW * level)), estimate
        value = torch.where(spread(taken, value), value, estimate) if taken.any() else estimate
        counts += ~taken
        settled = taken | (movement <= _SETTLED)
        if iterations is not None:
            report(iteration / iterations)
        elif (taken := settled).all():
            break
        else:
            # The movement falls about as 1 / iteration².
            report(max(iteration / MOST_ITERATIONS, (_SETTLED / float(movement[~taken].max())) ** 0.5))
    return Outcome(value, counts, settled)


def _distance(a: Images, b: Images) -> PerImage:
    return (a - b).flatten(1).square_().mean(1).sqrt()
