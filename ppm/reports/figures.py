"""The three published figures. They bypass pyplot, so they need no display and leave no global state."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from ppm.atomic import atomic_path
from ppm.evaluation.consensus import Curve
from ppm.evaluation.protocol import Example
from ppm.evaluation.results import printable
from ppm.reports.tables import LABELS, Column, number

_PANEL_INCHES = 2.1
# The error scale reaches at least this part of the images' range, so that rounding error stays dark.
_LEAST_ERROR_RANGE = 1e-3
# Okabe and Ito's colours, which colour-blind readers can tell apart. The markers keep coinciding curves visible.
_STYLES = {
    "analytic": ("#000000", "s", 9),
    "gauss_newton": ("#000000", "s", 9),
    "cg": ("#0072B2", "D", 7),
    "gd": ("#999999", "^", 7),
    "ppm": ("#D55E00", "o", 6),
    "ppm_refined": ("#CC79A7", "+", 8),
    "ppm_warm": ("#E69F00", "x", 6),
    "cg_warm": ("#56B4E9", "v", 6),
}


def proximal_map_figure(examples: Sequence[Example], title: str) -> Figure:
    columns = {"reference": "Reference map", "learned": "Deep PPM"}
    return _panels(examples, title, columns, "Absolute error", "Res-NRMSE")


def mace_figure(examples: Sequence[Example], title: str) -> Figure:
    columns = {"start": "Start", "reference": "MACE, reference", "learned": "MACE, deep PPM"}
    return _panels(examples, title, columns, "Absolute difference", "NRMSE")


def convergence_figure(curves: Mapping[str, Curve], title: str) -> Figure:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    whole, data = figure.subplots(1, 2, sharey=True)
    for method, curve in curves.items():
        colour, marker, size = _STYLES[method]
        style = {"color": colour, "marker": marker, "markersize": size, "fillstyle": "none", "linewidth": 1.2}
        whole.plot(curve.seconds, 100 * curve.nrmse, label=LABELS[method], **style)
        data.plot(1000 * curve.data_seconds[1:], 100 * curve.nrmse[1:], **style)
    whole.set(title="All the time", xlabel="Cumulative wall-clock time, s", ylabel="NRMSE against the truth, %")
    data.set(title="The data steps alone", xlabel="Cumulative time in the data agent, ms", xscale="log")
    whole.legend(frameon=False)
    for axes in (whole, data):
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    set_title(figure, title)
    return figure


def set_title(figure: Figure, title: str) -> None:
    characters = int(8.5 * figure.get_figwidth())
    figure.suptitle(textwrap.fill(printable(title), characters, max_lines=3), parse_math=False, fontweight="bold")


def save_figure(figure: Figure, path: Path) -> None:
    # Publishers refuse the Type 3 fonts that a PDF would otherwise get.
    with atomic_path(path) as partial, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(partial, dpi=130, facecolor="white")


def _panels(
    examples: Sequence[Example], title: str, columns: Mapping[str, str], error_title: str, measure: str
) -> Figure:
    """A row for each example: the truth, y, ``columns``, and the learned map's distance from the reference."""
    titles = ["Truth", "Measurement y", *columns.values(), error_title]
    figure = Figure(
        figsize=(_PANEL_INCHES * len(titles) + 0.4, (_PANEL_INCHES + 0.3) * len(examples) + 1.3), layout="constrained"
    )
    grid = figure.subplots(len(examples), len(titles), squeeze=False)

    errors = [_picture(np.abs(e.learned - e.reference).mean(0, keepdims=True)) for e in examples]
    measurements = [_picture(e.y) for e in examples]
    in_colour = _picture(examples[0].truth).ndim == 3
    image_scale = _scale("gray", 0, 1 if in_colour else max(_picture(e.truth).max() for e in examples))
    y_scale = _scale("gray", np.min(measurements), np.max(measurements))
    error_scale = _scale("magma", 0, max(np.quantile(errors, 0.999), _LEAST_ERROR_RANGE * image_scale.get_clim()[1]))

    for row, example, y, error in zip(grid, examples, measurements, errors, strict=True):
        for axes, key in zip([row[0], *row[2:-1]], ["truth", *columns], strict=True):
            _show(axes, _picture(getattr(example, key)), image_scale)
            if key in example.errors:
                _label(axes, "NRMSE", example.errors[key], "the truth")
        _label(row[-1], measure, example.errors["gap"], "the reference")
        _show(row[1], y, y_scale)
        _show(row[-1], error, error_scale)
        # A sinogram is stretched to the shape of the panels beside it.
        row[1].set(aspect="auto", box_aspect=error.shape[0] / error.shape[1])
        row[0].set_ylabel(_shortened(printable(example.name)), parse_math=False, fontsize=9)
    for axes, text in zip(grid[0], titles, strict=True):
        axes.set_title(text, fontsize=11)

    if not in_colour:
        _colour_bar(grid[-1, 0], image_scale)
    if measurements[0].ndim == 2:
        _colour_bar(grid[-1, 1], y_scale)
    _colour_bar(grid[-1, -1], error_scale, extend="max")
    set_title(figure, title)
    return figure


def _picture(array: np.ndarray) -> np.ndarray:
    """Something to draw for any shape: RGB, three cuts through a volume, or the length over other channels."""
    if array.ndim == 1:
        side = math.ceil(math.sqrt(len(array)))
        return np.pad(array, (0, side * side - len(array))).reshape(side, side)
    while array.ndim > 4:
        array = array[:, array.shape[1] // 2]
    if array.ndim == 4:
        array = _three_cuts(array)
    if array.ndim == 2:
        return array
    if len(array) == 3:
        return np.moveaxis(array, 0, -1).clip(0, 1)
    return array[0] if len(array) == 1 else np.linalg.norm(array, axis=0)


def _three_cuts(volume: np.ndarray) -> np.ndarray:
    """The middle slice, with the cut from the front below it, and that from the side to its right."""
    channels, depth, height, width = volume.shape
    cuts = np.full((channels, height + 1 + depth, width + 1 + depth), volume.min())
    cuts[:, :height, :width] = volume[:, depth // 2]
    cuts[:, -depth:, :width] = volume[:, :, height // 2]
    cuts[:, :height, -depth:] = volume[..., width // 2].transpose(0, 2, 1)
    return cuts


def _scale(colours: str, low: float, high: float) -> ScalarMappable:
    return ScalarMappable(Normalize(low, high if high > low else low + 1), colours)


def _show(axes: Axes, picture: np.ndarray, scale: ScalarMappable) -> None:
    axes.imshow(picture, cmap=scale.cmap).set_clim(scale.get_clim())
    axes.set(xticks=[], yticks=[])


def _label(axes: Axes, measure: str, error: float, against: str) -> None:
    if math.isfinite(error):
        axes.set_xlabel(
            f"{measure} {number(error, Column(measure, measure, 100))} %\nagainst {against}", fontsize=9, labelpad=2
        )


def _colour_bar(axes: Axes, scale: ScalarMappable, extend: str = "neither") -> None:
    # In points, so that it clears the label under a panel of any shape.
    shift = ScaledTranslation(0, -(34 if axes.get_xlabel() else 10) / 72, axes.figure.dpi_scale_trans)
    below = axes.inset_axes((0.06, -0.03, 0.88, 0.05), transform=axes.transAxes + shift)
    bar = axes.figure.colorbar(
        scale, cax=below, orientation="horizontal", extend=extend, ticks=MaxNLocator(3), format="%.3g"
    )
    bar.ax.tick_params(labelsize=8)


def _shortened(name: str, length: int = 28) -> str:
    return name if len(name) <= length else "…" + name[1 - length :]
