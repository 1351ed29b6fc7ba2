"""Telling the caller how far a reconstruction has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ppm.errors import InputError

Report = Callable[[float], object]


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
