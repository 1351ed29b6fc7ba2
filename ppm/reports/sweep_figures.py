"""The learned map's errors over a sweep: σ × γ heat maps, and each series with its seeds."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from ppm.evaluation.results import printable
from ppm.reports.figures import set_title
from ppm.reports.series import OLD, OTHER_SEEDS, Series, grouped, winners
from ppm.reports.tables import ERRORS, REFINED, Column

_BEST, _OTHERS, _UNRANKED = "#D55E00", "#0072B2", "#777777"
_MARKS = {REFINED: "out of range, and refined by iteration", OLD: "from an older version", OTHER_SEEDS: "other seeds"}


def heat_map_figure(family: Sequence[Series], title: str) -> Figure:
    """For series that differ only in σ and γ."""
    columns = _measured(family)
    sigmas, gammas = (sorted({getattr(series.results, key) for series in family}) for key in ("sigma", "gamma"))
    width = len(columns) * (1.7 + 0.7 * max(len(gammas), 2))
    figure = Figure(figsize=(max(width, 6), 1.4 + 0.62 * max(len(sigmas), 2)), layout="constrained")
    for axes, column in zip(figure.subplots(1, len(columns), squeeze=False)[0], columns, strict=True):
        _draw_grid(axes, column, family, sigmas, gammas)
    return _captioned(figure, title, family)


def seeds_figure(group: Sequence[Series], keys: Sequence[str], title: str) -> Figure:
    """For series that share their measurements, labelled by ``keys``."""
    columns = _measured(group)
    labels = [textwrap.fill(printable(f"{series.label(keys)} {series.marks}"), 44) for series in group]
    pitch = 0.2 + 0.16 * max(label.count("\n") + 1 for label in labels)
    figure = Figure(figsize=(3.4 + 2.5 * len(columns), 1.2 + pitch * len(group)), layout="constrained")
    panels = figure.subplots(1, len(columns), squeeze=False, sharey=True)[0]
    for axes, column in zip(panels, columns, strict=True):
        best = winners(group, column)
        for row, series in enumerate(group):
            if estimate := series.estimate(column.key):
                colour = _BEST if series in best else _UNRANKED if series.marks else _OTHERS
                values, spread = column.scale * np.array(series.values(column.key)), estimate.deviation or 0
                axes.plot(values, np.full(len(values), row), "o", color=colour, fillstyle="none", markersize=5)
                axes.errorbar(values.mean(), row, xerr=column.scale * spread, color=colour, marker="|", markersize=14)
        axes.set(xlabel=column.title, ylim=(len(group) - 0.5, -0.5))
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.grid(axis="x", alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_yticks(range(len(group)), labels, parse_math=False, fontsize=9)
    return _captioned(figure, title, group)


def _captioned(figure: Figure, title: str, every: Sequence[Series]) -> Figure:
    """A figure is copied without its page, so it explains its own marks."""
    set_title(figure, title)
    if marks := [f"{mark} {text}" for mark, text in _MARKS.items() if any(mark in series.marks for series in every)]:
        figure.supxlabel(f"Not ranked: {'; '.join(marks)}", fontsize=9)
    return figure


def _measured(every: Sequence[Series]) -> list[Column]:
    return [column for column in ERRORS if any(series.values(column.key) for series in every)] or [ERRORS[0]]


def _draw_grid(axes: Axes, column: Column, family: Sequence[Series], sigmas: list[float], gammas: list[float]) -> None:
    places = {series: (sigmas.index(series.results.sigma), gammas.index(series.results.gamma)) for series in family}
    grid = np.full((len(sigmas), len(gammas)), np.nan)
    for series, place in places.items():
        # A refined map's error is that of the iteration, and would set the colours' scale.
        if (estimate := series.estimate(column.key)) and not series.results.refined:
            grid[place] = column.scale * estimate.mean
    image = axes.imshow(grid, cmap="Blues", origin="lower", aspect="auto")
    axes.figure.colorbar(image, ax=axes, format="%.3g")
    axes.set(title=column.title, xlabel="γ", ylabel="σ", facecolor="#e6e6e6")
    axes.set_xticks(range(len(gammas)), [f"{gamma:.3g}" for gamma in gammas])
    axes.set_yticks(range(len(sigmas)), [f"{sigma:.3g}" for sigma in sigmas])
    lightest, darkest = image.get_clim()
    for series, (i, j) in places.items():
        mean, sign, deviation = series.text(column).partition(" ± ")
        colour = "white" if grid[i, j] > 0.45 * lightest + 0.55 * darkest else "black"
        text = f"{mean}{series.marks}" + f"\n± {deviation}" * bool(sign)
        axes.text(j, i, text, ha="center", va="center", color=colour)
    for group in grouped(family, lambda series: series.measurements):
        for i, j in map(places.__getitem__, winners(group, column)):
            axes.add_patch(Rectangle((j - 0.5, i - 0.5), 1, 1, fill=False, ec=_BEST, lw=3, clip_on=False, zorder=3))
