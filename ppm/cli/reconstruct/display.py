"""What the command shows while it works."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from ppm.cli.messages import say


def tell(line: str) -> None:
    """Print to standard output. Control characters, which a file's name may hold, are shown and not obeyed."""
    print("".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line), flush=True)


def report(assumed: Mapping[str, str], run: str | None = None) -> None:
    """Print each thing that was assumed or found. A given map is that of ``run``."""
    for topic, text in assumed.items():
        tell(f"  {topic:<11}{text.replace('as given', f'from {run}') if topic == 'map' else text}")


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning as a sentence, without the line of our source that raised it."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)  # each file of a folder gets its own
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        yield


@contextmanager
def progress(total: int, unit: str) -> Iterator[Callable[[float], None]]:
    """A function that takes how many of ``total`` are done: a bar on a terminal, and a few lines in a log."""
    if not sys.stderr.isatty():
        parts, shown = min(max(total, 4), 20), 0

        def log(done: float) -> None:
            nonlocal shown
            if int(parts * done / total) > shown:
                shown = int(parts * done / total)
                say(f"  {'progress':<11}{done / total:.0%} of {total} {unit}{'s' * (total > 1)}")

        yield log
        return

    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = (TextColumn(f"  {unit + 's':<10}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(True, True))
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
        task = bar.add_task("", total=total)
        yield lambda done: bar.update(task, completed=done)
