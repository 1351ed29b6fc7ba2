"""Following MACE: when each image has converged, and how far the work has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from ppm.batched import Images, PerImage, spread
from ppm.errors import InputError

Report = Callable[[float], object]

MOST_ITERATIONS = 100
# An image has settled when an iteration moves it by less than this share of the prior's noise level, in RMS.
_SETTLED = 0.05
# Some priors never stop flickering, as BM3D's matches do not. So the mean movement over a few iterations counts too.
_WINDOW = 4
UNSETTLED = (
    f"The result was still changing after {MOST_ITERATIONS} iterations, so it may show patterns that the data do not "
    "hold. Raise strength, set iterations, or try another prior."
)


class Consensus(NamedTuple):
    value: Images
    iterations: Tensor
    settled: Tensor


def converge(
    estimates: Iterator[Images], level: float, iterations: int | None, report: Report, fewest: int = 2
) -> Consensus:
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
        settled = taken | ((movement <= _SETTLED) & (iteration >= fewest))
        if iterations is not None:
            report(iteration / iterations)
        elif (taken := settled).all():
            break
        else:
            # The movement falls about as 1 / iteration².
            share = (_SETTLED / max(_SETTLED, float(movement[~taken].max()))) ** 0.5
            report(max(iteration / MOST_ITERATIONS, min(share, iteration / fewest)))
    return Consensus(value, counts, settled)


def _distance(a: Images, b: Images) -> PerImage:
    return (a - b).flatten(1).square_().mean(1).sqrt()


@contextmanager
def reporting(progress: bool | Report) -> Iterator[Report]:
    """A function that takes the share of the work that is done. That is an estimate, so it is kept from falling."""
    if not isinstance(progress, bool) and not callable(progress):
        raise InputError(f"progress must be True, False or a function of the share done, but it is {progress!r}.")
    done = 0.0
    with _shown(progress) as show:

        def report(share: float) -> None:
            nonlocal done
            done = max(done, share)
            show(done)

        yield report


@contextmanager
def _shown(progress: bool | Report) -> Iterator[Report]:
    if progress is not True:
        yield progress or (lambda share: None)
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), refresh_per_second=2) as bar:
        task = bar.add_task("MACE", total=1.0)
        yield lambda share: bar.update(task, completed=share)
