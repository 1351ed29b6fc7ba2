"""Tables and progress in the terminal."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import rich.box
import rich.progress
import rich.table
from rich.console import Console
from rich.text import Text

from ppm.evaluation.results import Results, printable
from ppm.evaluation.timing import Progress
from ppm.reports.tables import Table, results_table, stacked

_SECONDS_BETWEEN_LINES = 30


def print_table(table: Table) -> None:
    grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for k, heading in enumerate(table.headings):
        title = Text("\n".join(map(printable, stacked(heading))))
        grid.add_column(title, justify="left" if k < table.text_columns else "right")
    for line in table.lines:
        if line.starts_group and grid.row_count:
            grid.add_row()
        bold = line.bold or range(len(line.cells) * line.stressed)
        grid.add_row(*(_text(cell, "bold" * (k in bold)) for k, cell in enumerate(line.cells)))

    console = Console()
    # A table that is too wide should run over rather than have its numbers cut short.
    console.width = max(console.width, console.measure(grid, options=console.options.update_width(10_000)).maximum)
    console.print()
    console.print(_text(table.title), style="bold")
    console.print(grid)
    for note in table.notes:
        console.print(_text(note), style="dim")


def announce(results: Results, folder: Path) -> None:
    """Print the table of an evaluation, and where its page is."""
    print_table(results_table(results))
    print_line(f"Report: {folder.absolute() / 'report.html'}")


def print_line(text: str) -> None:
    Console().print(_text(text), soft_wrap=True)


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """A bar for each task on a terminal, and in a log a line at its start and then now and again."""
    console = Console(stderr=True)
    tasks: dict[str, rich.progress.TaskID] = {}
    next_line: dict[str, float] = {}
    # Drawing only on request keeps a refresh from landing in the middle of a timed call.
    with rich.progress.Progress(console=console, auto_refresh=False, disable=not console.is_terminal) as bars:

        def show(task: str, done: int, total: int) -> None:
            if task not in tasks:
                tasks[task] = bars.add_task(task, total=total)
            if not console.is_terminal and time.monotonic() > next_line.get(task, -math.inf):
                console.print(f"{task}: {100 * done // total} %", highlight=False)
                next_line[task] = time.monotonic() + _SECONDS_BETWEEN_LINES
            bars.update(tasks[task], completed=done, refresh=True)

        yield show


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)
