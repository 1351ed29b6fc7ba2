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
_FORESIGHT = 0.7  # what the movement that is still to come counts for
UNSETTLED = (
    f"The result was still changing after {MOST_ITERATIONS} iterations, so it may show patterns that the data do not "
    "hold. Raise strength, set iterations, or try another prior."
)


class Consensus(NamedTuple):
    value: Images
    iterations: Tensor
    settled: Tensor


class Course(NamedTuple):
    """An iteration's estimates, and how to tell that they have settled.

    Attributes:
        fewest: No image has settled before this iteration.
        patience: Multiplies the movement at which an image has settled.
        foresees: Count a movement for less if it has fallen fast, since little more will follow.
    """

    estimates: Iterator[Images]
    fewest: int = 2
    patience: float = 1.0
    foresees: bool = False


def converge(course: Course, level: float, iterations: int | None, report: Report) -> Consensus:
    """Take each image when it has settled, so that it does not depend on the others, or all after ``iterations``.

    ``report`` is told after each iteration about what share of the work is done.
    """
    estimates, fewest, level = course.estimates, course.fewest, level * course.patience
    value = earlier = next(estimates)
    last_step = value.new_zeros(len(value))
    counts = torch.ones(len(value), dtype=torch.long, device=value.device)
    settled = taken = torch.zeros_like(counts, dtype=torch.bool)
    for iteration in range(2, (iterations or MOST_ITERATIONS) + 1):
        estimate = next(estimates)
        movement = step = _distance(estimate, value) / level
        if course.foresees:  # If the steps go on falling at this rate, all that follow add up to this.
            following = step.square() / (last_step - step).clamp_min(torch.finfo(step.dtype).tiny)
            movement, last_step = step.minimum(_FORESIGHT * following), step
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
