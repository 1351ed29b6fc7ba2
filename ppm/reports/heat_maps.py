"""σ × γ heat maps of the learned map's errors over a sweep."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ppm.reports.figures import set_title
from ppm.reports.tables import COLUMNS, Column, number

ERRORS = tuple(column for column in COLUMNS if "nrmse" in column.key)
# σ, γ, and the errors measured there by column key.
Cell = tuple[float, float, dict[str, float]]


def error_grid(cells: Sequence[Cell], key: str) -> tuple[list[float], list[float], np.ndarray]:
    """The σ and γ values, and the mean of one error at each pair; NaN where it was not measured."""
    sigmas, gammas = sorted({sigma for sigma, _, _ in cells}), sorted({gamma for _, gamma, _ in cells})
    grid = np.full((len(sigmas), len(gammas)), np.nan)
    for i, j in np.ndindex(grid.shape):
        if values := [errors[key] for *at, errors in cells if at == [sigmas[i], gammas[j]] and key in errors]:
            grid[i, j] = np.mean(values)
    return sigmas, gammas, grid


def heat_map_figure(cells: Sequence[Cell], title: str) -> Figure:
    columns = [column for column in ERRORS if any(column.key in errors for *_, errors in cells)]
    rows, across = (len({cell[axis] for cell in cells}) for axis in (0, 1))
    width = len(columns) * (1.7 + 0.7 * max(across, 2))
    figure = Figure(figsize=(max(width, 6), 1.4 + 0.62 * max(rows, 2)), layout="constrained")
    for axes, column in zip(figure.subplots(1, len(columns), squeeze=False)[0], columns, strict=True):
        _draw(axes, column, *error_grid(cells, column.key))
    set_title(figure, title)
    return figure


def _draw(axes: Axes, column: Column, sigmas: list[float], gammas: list[float], grid: np.ndarray) -> None:
    image = axes.imshow(column.scale * grid, cmap="Blues", origin="lower", aspect="auto")
    axes.figure.colorbar(image, ax=axes, format="%.3g")
    axes.set(title=column.title, xlabel="γ", ylabel="σ", facecolor="#e6e6e6")
    axes.set_xticks(range(len(gammas)), [f"{gamma:g}" for gamma in gammas])
    axes.set_yticks(range(len(sigmas)), [f"{sigma:g}" for sigma in sigmas])
    lowest, highest = np.nanmin(grid), np.nanmax(grid)
    for (i, j), value in np.ndenumerate(grid):
        is_dark = value - lowest > 0.55 * (highest - lowest)
        text = number(None if np.isnan(value) else value, column)
        axes.text(j, i, text, ha="center", va="center", color="white" if is_dark else "black")
    i, j = np.argwhere(grid == lowest)[0]
    axes.add_patch(Rectangle((j - 0.5, i - 0.5), 1, 1, fill=False, edgecolor="#D55E00", lw=3, clip_on=False, zorder=3))
