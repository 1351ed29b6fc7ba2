"""One table, CSV and page over many runs, such as the jobs of a sweep."""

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
class Job:
    """A run, with its results or the reason that it has none.

    ``choices`` holds what else was chosen for it, such as the network, by config key. Jobs that agree in these, and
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


def write_comparison(jobs: Sequence[Job], folder: Path, published: bool = False) -> list[Table]:
    """Write results.csv, results.json, figures/ and report.html. Returns the tables for the terminal."""
    jobs = sorted(jobs, key=lambda job: (job.operator, job.sigma or 0, job.gamma or 0, job.name))
    series = _series(jobs)
    best = {job.name for members in series.values() if (job := best_job(members))}
    evaluated = [(job.name, job.results) for job in jobs if job.results]

    tables = [_overview(series, best)] if evaluated else []
    if published:
        tables.append(published_table(evaluated))
    if unfinished := [Line([job.name, job.state, job.reason]) for job in jobs if not job.results]:
        tables.append(Table("Unfinished, or without results", ["run", "state", "detail"], 3, unfinished))

    records = [record for job in jobs for record in _records(job, job.name in best)]
    write_csv(folder / "results.csv", records)
    write_json(folder / "results.json", {"rows": records})
    details = [_every_method(evaluated)] if evaluated else []
    write_page(folder / "report.html", "Comparison of runs", tables, list(_heat_maps(series, folder)), details)
    return tables


def best_job(series: Sequence[Job]) -> Job | None:
    """The job whose MACE ends nearest the truth or, if MACE was not run for all, whose Res-NRMSE is lowest."""
    evaluated = [job for job in series if job.errors()]
    for key in ("mace_nrmse_gt", "res_nrmse"):
        if len(evaluated) > 1 and all(key in job.errors() for job in evaluated):
            return min(evaluated, key=lambda job: job.errors()[key])
    return None


def _series(jobs: Sequence[Job]) -> dict[str, list[Job]]:
    """Group the jobs, under titles that name the operator and whatever tells its series apart."""
    telling = {
        operator: _telling_keys([job for job in jobs if job.operator == operator and job.results])
        for operator in {job.operator for job in jobs}
    }
    series = defaultdict(list)
    for job in jobs:
        choices = [f"{key}={job.choices[key]}" for key in telling[job.operator] if key in job.choices]
        series[", ".join([job.operator, *choices])].append(job)
    return series


def _telling_keys(jobs: Sequence[Job]) -> list[str]:
    """The keys that tell jobs apart, without those that merely follow from earlier ones, as a recipe does a model."""

    def kinds(keys: list[str]) -> int:
        return len({tuple(repr(job.choices.get(key)) for key in keys) for job in jobs})

    telling: list[str] = []
    for key in dict.fromkeys(key for job in jobs for key in job.choices):
        if kinds([*telling, key]) > kinds(telling):
            telling.append(key)
    return telling


def _overview(series: Mapping[str, list[Job]], best: set[str]) -> Table:
    lines, notes = [], defaultdict(list)
    for title, members in series.items():
        evaluated = [(job, job.results, row) for job in members if job.results and (row := job.results.row("ppm"))]
        for k, (job, results, row) in enumerate(evaluated):
            cells = [job.name + " ★" * (job.name in best), job.operator, f"{results.sigma:g}", f"{results.gamma:g}"]
            lines.append(Line([*cells, *numbers(row)[:-1]], job.name in best, k == 0))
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


def _records(job: Job, is_best: bool) -> list[dict[str, Any]]:
    run = {"run": job.name, "state": job.state, "best": is_best, "sigma": job.sigma, "gamma": job.gamma}
    if job.results is None:
        return [run | {"operator": job.operator, "method": None} | dict.fromkeys(column.key for column in COLUMNS)]
    about = {
        "network": job.results.network,
        "test_set": job.results.test_set,
        "prior": job.results.prior,
        "notes": " ".join(map(str, job.results.notes)),
    }
    return [run | dataclasses.asdict(row) | about for row in job.results.rows]


def _heat_maps(series: Mapping[str, list[Job]], folder: Path) -> Iterator[Illustration]:
    for stale in (folder / "figures").glob("heat_map_*.png"):
        stale.unlink()
    caption = (
        "The deep PPM's errors, with the lowest of each outlined. A grey cell has no result, and runs that share a "
        "cell are averaged. Unless eval.sigma is set, a smaller σ also means a cleaner measurement, so compare errors "
        "against the truth along a row."
    )
    for number, (title, members) in enumerate(series.items(), start=1):
        cells = [(job.sigma, job.gamma, job.errors()) for job in members if job.sigma and job.gamma]
        if len({cell[:2] for cell in cells}) > 1 and any(errors for *_, errors in cells):
            path = folder / "figures" / f"heat_map_{number}.png"
            save_figure(heat_map_figure(cells, title), path)
            yield Illustration(path, f"Over σ and γ: {title}", caption)
