"""What the command shows while it works, and keeps for the page of ``report=true``."""

import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from ppm.cli.messages import say
from ppm.pipeline.files.exhibits import Exhibit

# The keys that override what is said on a topic, beside any that its sentence names.
_KEYS_OF_TOPICS = {
    "scan": "rows stack transpose",
    "values": "data flat dark",
    "angles": "operator.angles operator.angle_unit view_step",
    "geometry": "operator",
    "axis": "operator.center",
    "slices": "operator.shape",
    "repaired": "dead_pixels",
    "kernel": "operator.kernel",
    "operator": "operator.boundary",
    "edges": "sigma",
    "noise": "sigma gamma noise",
    "prior": "prior strength",
    "map": "model run",
    "blocks": "block_rows",
    "MACE": "iterations",
    "data step": "steps tol",
    "samples": "samples seed",
}


def tell(line: str) -> None:
    """Print to standard output. Control characters, which a file's name may hold, are shown and not obeyed."""
    print("".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line), flush=True)


@dataclass
class Transcript:
    """Prints what is said about a file, and keeps it for that file's page."""

    assumed: list[tuple[str, str]] = field(default_factory=list)
    warned: list[str] = field(default_factory=list)
    exhibits: list[Exhibit] = field(default_factory=list)

    def report(self, assumed: Mapping[str, str], run: str | None = None) -> None:
        """Print each thing that was assumed or found. A given map is that of ``run``."""
        for topic, text in assumed.items():
            sentence = text.replace("as given", f"from {run}") if topic == "map" else text
            self.assumed.append((topic, sentence))
            tell(f"  {topic:<11}{sentence}")

    def clear(self) -> None:
        for kept in (self.assumed, self.warned, self.exhibits):
            kept.clear()

    def write_page(self, page: Path, source: Path, output: Path) -> None:
        from ppm.reports.reconstruction import write_reconstruction  # the package is slow to import

        rows = [(topic, sentence, _keys_of(topic, sentence)) for topic, sentence in self.assumed]
        write_reconstruction(page, str(source), str(output), rows, self.warned, self.exhibits)


def _keys_of(topic: str, sentence: str) -> list[str]:
    named = re.findall(r"(?<=[( ])[a-z_.]+(?==[a-z])", sentence)
    return list(dict.fromkeys([*_KEYS_OF_TOPICS.get(topic, "").split(), *named]))


@contextmanager
def plain_warnings(kept: list[str] | None = None) -> Iterator[None]:
    """Show each warning as a sentence, without the line of our source that raised it, and add it to ``kept``."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        say(f"Warning: {message}")
        if kept is not None:
            kept.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)  # each file of a folder gets its own
        warnings.showwarning = show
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
