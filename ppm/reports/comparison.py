"""One table, CSV and page over many runs, such as those of a sweep."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ppm.evaluation.results import Results, write_csv, write_json
from ppm.reports.figures import save_figure
from ppm.reports.heat_maps import ERRORS, heat_map_figure
from ppm.reports.page import Illustration, write_page
from ppm.reports.published import published_table
from ppm.reports.tables import COLUMNS, Line, Table, conditions, method_label, numbers


@dataclass(frozen=True)
class ComparedRun:
    """A run, with its results or the reason that it has none.

    ``choices`` holds what else was chosen for it, such as the network, by config key. Runs that agree in these, and
    were evaluated alike, form a series: they differ only in σ, γ and the seed.
    """

    name: str
    operator: str
    sigma: float | None
    gamma: float | None
    choices: Mapping[str, Any]
    state: str
    results: Results | None = None
    reason: str = ""

    def errors(self) -> dict[str, float]:
        """The learned map's measured errors."""
        row = self.results and self.results.row("ppm")
        return {column.key: value for column in ERRORS if (value := getattr(row, column.key, None)) is not None}


def write_comparison(jobs: Sequence[ComparedRun], folder: Path, published: bool = False) -> list[Table]:
    """Write results.csv, results.json, figures/ and report.html. Returns the tables for the terminal."""
    runs = sorted(jobs, key=lambda run: (run.operator, run.sigma or 0, run.gamma or 0, run.name))
    series = _series(runs)
    best = {run.name for members in series.values() if (run := best_run(members))}
    evaluated = [(run.name, run.results) for run in runs if run.results]

    tables = [_overview(series, best)] if evaluated else []
    if published:
        tables.append(published_table(evaluated))
    if unfinished := [Line([run.name, run.state, run.reason]) for run in runs if not run.results]:
        tables.append(Table("Unfinished, or without results", ["run", "state", "detail"], 3, unfinished))

    records = [record for run in runs for record in _records(run, run.name in best)]
    write_csv(folder / "results.csv", records)
    write_json(folder / "results.json", {"rows": records})
    details = [_every_method(evaluated)] if evaluated else []
    write_page(folder / "report.html", "Comparison of runs", tables, list(_heat_maps(series, folder)), details)
    return tables


def best_run(series: Sequence[ComparedRun]) -> ComparedRun | None:
    """The run whose MACE ends nearest the truth or, if MACE was not run for all, whose Res-NRMSE is lowest."""
    evaluated = [run for run in series if run.errors()]
    for key in ("mace_nrmse_gt", "res_nrmse"):
        if len(evaluated) > 1 and all(key in run.errors() for run in evaluated):
            return min(evaluated, key=lambda run: run.errors()[key])
    return None


def _series(runs: Sequence[ComparedRun]) -> dict[str, list[ComparedRun]]:
    """Group the runs, under titles that name the operator and whatever tells its series apart."""
    telling = {
        operator: _telling_keys([run for run in runs if run.operator == operator and run.results])
        for operator in {run.operator for run in runs}
    }
    series = defaultdict(list)
    for run in runs:
        choices = [f"{key}={run.choices[key]}" for key in telling[run.operator] if key in run.choices]
        series[", ".join([run.operator, *choices])].append(run)
    return series


def _telling_keys(runs: Sequence[ComparedRun]) -> list[str]:
    """The keys that tell runs apart, without those that merely follow from earlier ones, as a recipe does a model."""

    def kinds(keys: list[str]) -> int:
        return len({tuple(repr(run.choices.get(key)) for key in keys) for run in runs})

    telling: list[str] = []
    for key in dict.fromkeys(key for run in runs for key in run.choices):
        if kinds([*telling, key]) > kinds(telling):
            telling.append(key)
    return telling


def _overview(series: Mapping[str, list[ComparedRun]], best: set[str]) -> Table:
    lines, notes = [], defaultdict(list)
    for title, members in series.items():
        evaluated = [(run, run.results, row) for run in members if run.results and (row := run.results.row("ppm"))]
        for k, (run, results, row) in enumerate(evaluated):
            cells = [run.name + " ★" * (run.name in best), run.operator, f"{results.sigma:g}", f"{results.gamma:g}"]
            lines.append(Line([*cells, *numbers(row)[:-1]], run.name in best, k == 0))
        if evaluated:
            notes[conditions(evaluated[0][1], with_prior=False)].append(title)
    legend = "★ The best of its series: MACE nearest the truth or, without MACE, the lowest Res-NRMSE."
    return Table(
        "The deep PPM in each run",
        ["run", "operator", "σ", "γ", *(column.title for column in COLUMNS[:-1])],
        2,
        lines,
        [legend] * bool(best)
        + [f"For {'; '.join(titles)}. " * (len(notes) > 1) + text for text, titles in notes.items()],
    )


def _every_method(evaluated: Sequence[tuple[str, Results]]) -> Table:
    lines = [
        Line(["" if k else name, method_label(row.method, results), *numbers(row)], row.method == "ppm", k == 0)
        for name, results in evaluated
        for k, row in enumerate(results.rows)
    ]
    return Table("Every method in each run", ["run", "method", *(column.title for column in COLUMNS)], 2, lines)


def _records(run: ComparedRun, is_best: bool) -> list[dict[str, Any]]:
    shared = {"run": run.name, "state": run.state, "best": is_best, "sigma": run.sigma, "gamma": run.gamma}
    if run.results is None:
        return [shared | {"operator": run.operator, "method": None} | dict.fromkeys(column.key for column in COLUMNS)]
    about = {
        "network": run.results.network,
        "test_set": run.results.test_set,
        "prior": run.results.prior,
        "notes": " ".join(map(str, run.results.notes)),
    }
    return [shared | dataclasses.asdict(row) | about for row in run.results.rows]


def _heat_maps(series: Mapping[str, list[ComparedRun]], folder: Path) -> Iterator[Illustration]:
    for stale in (folder / "figures").glob("heat_map_*.png"):
        stale.unlink()
    caption = (
        "The deep PPM's errors, with the lowest of each outlined. A grey cell has no result, and runs that share a "
        "cell are averaged. Unless eval.sigma is set, a smaller σ also means a cleaner measurement, so compare errors "
        "against the truth along a row."
    )
    for number, (title, members) in enumerate(series.items(), start=1):
        cells = [(run.sigma, run.gamma, run.errors()) for run in members if run.sigma and run.gamma]
        if len({cell[:2] for cell in cells}) > 1 and any(errors for *_, errors in cells):
            path = folder / "figures" / f"heat_map_{number}.png"
            save_figure(heat_map_figure(cells, title), path)
            yield Illustration(path, f"Over σ and γ: {title}", caption)
