"""The files of a comparison of many runs, such as those of a sweep: a page, CSV files, a LaTeX table and figures."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ppm.atomic import write_text
from ppm.evaluation.results import Row, write_csv, write_json
from ppm.provenance import PACKAGES
from ppm.reports.axes import SEEDS, ComparedRun, Settings, differing, settings_of
from ppm.reports.figures import save_figure
from ppm.reports.latex import latex_table
from ppm.reports.page import Illustration, write_page
from ppm.reports.published import published_table
from ppm.reports.series import OLD, Member, Series, grouped, pooled
from ppm.reports.summary import Summary
from ppm.reports.sweep_figures import heat_map_figure, seeds_figure
from ppm.reports.tables import COLUMNS, REFINED, REFINED_NOTE, Line, Table, method_label, numbers, origin

_HEAT_MAP = (
    "The deep PPM's errors, as mean ± deviation over the seeds. The lowest is outlined among the cells that were given "
    "the same measurements: along each row, unless eval.sigma is set. A grey cell has no result of one network call."
)
_SEEDS = "A circle for each seed, and a bar for their mean ± deviation. The best is orange."


def write_comparison(jobs: Sequence[ComparedRun], folder: Path, published: bool = False) -> list[Table]:
    """Compare runs along whatever settings differ between them, as ``ppm report`` does.

    A setting is any key of the config that can change a figure, the content of the test set, or a key that was changed
    in mid-run. Where many differ, those that merely follow a choice, as a recipe does its model, are named below the
    table and get no column.

    Results that differ only in their seeds form a series: one line, with the mean ± the sample standard deviation. A
    copy of a result counts once. If one config and seed gave two outcomes, as after an edit of your code, they are kept
    apart. Among series that were given the same measurements, the best is the one whose MACE ends nearest the truth or,
    without MACE, whose Res-NRMSE is lowest. A note says when its lead is less than a deviation.

    ``runs.csv`` has a row for each run, with the learned map's figures. ``results.csv`` and ``results.json`` have one
    for each method too. A null setting is an empty cell, so in pandas group by ``series``, or pass ``dropna=False``.

    Args:
        jobs: The runs, each under a name of its own.
        folder: Gets report.html, table.tex, runs.csv, results.csv, results.json and figures/.
        published: Also set the runs of a published problem beside the published figures.

    Returns:
        The tables for the terminal.

    Raises:
        InputError: If ``published`` is set, and no run is of a published problem.
    """
    runs = sorted(jobs, key=lambda run: (run.operator, run.sigma or 0, run.gamma or 0, run.name))
    settings = settings_of(runs)
    members = [Member(run, run.results, own) for run, own in zip(runs, settings, strict=True) if run.results]
    summary = Summary(pooled(members))

    tables = [summary.table()] if members else []
    if published:
        tables.append(published_table(members))
    if unfinished := [Line([run.name, run.state, run.reason]) for run in runs if not run.results]:
        tables.append(Table("Unfinished, or without results", ["run", "state", "detail"], 3, unfinished))

    axes = [*SEEDS, *differing([member.settings for member in members])]
    records = [record for run, own in zip(runs, settings, strict=True) for record in _records(run, own, axes, summary)]
    write_csv(folder / "runs.csv", [record for record in records if record["method"] in ("ppm", None)])
    write_csv(folder / "results.csv", records)
    write_json(folder / "results.json", {"rows": records})
    if members:
        write_text(folder / "table.tex", latex_table(summary.table(for_a_paper=True)))
    else:
        (folder / "table.tex").unlink(missing_ok=True)
    details = [_every_method(members), _origins(members)] if members else []
    write_page(folder / "report.html", "Comparison of runs", tables, list(_illustrations(summary, folder)), details)
    return tables


def _every_method(members: Sequence[Member]) -> Table:
    lines = []
    for run, results, _ in members:
        name = run.name + f" {OLD}" * (results.identity is None)
        for k, row in enumerate(results.rows):
            cells = ["" if k else name, method_label(row.method, results), *numbers(row)]
            lines.append(Line(cells, row.method == "ppm", k == 0))
    notes = [f"{REFINED} {REFINED_NOTE}"] * any(member.results.refined for member in members)
    return Table("Every method in each run", ["run", "method", *(column.title for column in COLUMNS)], 2, lines, notes)


def _origins(members: Sequence[Member]) -> Table:
    lines = [
        Line([", ".join(member.run.name for member in alike), origin(alike[0].results)])
        for alike in grouped(members, lambda member: origin(member.results))
    ]
    return Table("What made them", ["runs", "evaluation"], 2, lines)


def _records(run: ComparedRun, settings: Settings, axes: list[str], summary: Summary) -> list[dict[str, Any]]:
    """One for each method. The first columns are those of the first release."""
    series = next((one for one in summary.series for member in one.members + one.copies if member.run is run), None)
    first = {"run": run.name, "state": run.state, "best": series in summary.best, "sigma": run.sigma}
    first |= {"gamma": run.gamma}
    about: dict[str, Any] = dict.fromkeys(["network", "test_set", "prior", "notes"])
    # The columns `operator` and `prior` are taken, by a label and a description.
    more: dict[str, Any] = {f"{key}.name" if key in ("operator", "prior") else key: settings.get(key) for key in axes}
    if series is None or (results := run.results) is None:
        blank = dataclasses.asdict(Row(run.operator, "")) | {"method": None}
        return [first | blank | about | more | {key: first[key] for key in ("sigma", "gamma")}]
    about |= {"network": results.network, "test_set": settings["test_set"], "prior": results.prior}
    about["notes"] = " ".join(map(str, results.notes))
    more |= {
        "series": series.label(summary.keys),
        "measurements": next(k for k, group in enumerate(summary.groups, start=1) if series in group),
        "repeat": any(member.run is run for member in series.copies),
        "refined": results.refined,
        "old": results.identity is None,
        "weights": results.identity and results.identity.weights,
        **{key: results.provenance.get(key) for key in ("commit", "clean", "device")},
        **{package: results.provenance.get("versions", {}).get(package) for package in PACKAGES},
    }
    return [first | dataclasses.asdict(row) | about | more for row in results.rows]


def _illustrations(summary: Summary, folder: Path) -> Iterator[Illustration]:
    for pattern in ("heat_map_*.p[dn][fg]", "seeds_*.p[dn][fg]"):
        for stale in (folder / "figures").glob(pattern):
            stale.unlink()
    for name, figure, title, caption in _figures(summary):
        for suffix in ("pdf", "png"):
            save_figure(figure, path := folder / "figures" / f"{name}.{suffix}")
        yield Illustration(path, title, caption)


def _figures(summary: Summary) -> Iterator[tuple[str, Figure, str, str]]:
    def title(series: Series, keys: list[str]) -> str:
        return f"{series.results.operator}, {series.label(keys)}" if keys else series.results.operator

    others = [key for key in summary.keys if key not in ("sigma", "gamma")]
    families = grouped(summary.series, lambda series: frozenset((series.settings | {"sigma": 0, "gamma": 0}).items()))
    for number, family in enumerate((family for family in families if family[1:]), start=1):
        text = title(family[0], others)
        yield f"heat_map_{number}", heat_map_figure(family, text), f"Over σ and γ: {text}", _HEAT_MAP
    number = 0
    for group in summary.groups:
        within = differing([series.settings for series in group])
        # A heat map has shown all of a group that varies in σ and γ alone.
        if set(within) - {"sigma", "gamma"} or (len(families) == len(summary.series) and group[0].members[1:]):
            number += 1
            text = title(group[0], [key for key in summary.keys if key not in within])
            figure = seeds_figure(group, [key for key in summary.keys if key in within], text)
            yield f"seeds_{number}", figure, f"Each setting: {text}", _SEEDS
