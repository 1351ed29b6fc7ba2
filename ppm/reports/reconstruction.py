"""The page of ``ppm reconstruct report=true``: what was assumed, and pictures of what was done."""

import base64
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import matplotlib
import torch
from PIL import Image
from torch import Tensor

from ppm.pipeline.files.exhibits import Exhibit, Panel
from ppm.preparation.levels import quantile
from ppm.reports.page import write_html

_LONGEST_SIDE = 1024
_SATURATED = 0.001  # of the values, at each end of a scale
_MOST_SLENDER = 2.0  # a sinogram's sides have different units, so it may be stretched


class _Drawn(NamedTuple):
    """A panel as the template takes it. ``line`` is in percent of the width."""

    title: str
    png: str
    aspect: float
    low: float
    high: float
    is_signed: bool
    line: float | None


def write_reconstruction(
    path: Path,
    source: str,
    output: str,
    assumed: Sequence[tuple[str, str, Sequence[str]]],
    warned: Sequence[str],
    exhibits: Sequence[Exhibit],
) -> None:
    """Write one HTML file that needs no other, and holds no script.

    Args:
        source, output: The names of the measured file and of its result.
        assumed: Each topic, what was found or assumed, and the keys that override it.
        warned: The warnings that were given.
    """
    first = sorted(exhibits, key=lambda exhibit: exhibit.title != "Result")
    drawn = [(exhibit, [_drawn(panel, exhibit) for panel in exhibit.panels]) for exhibit in first]
    write_html(
        path, "reconstruction.html", source=source, output=output, assumed=assumed, warned=warned, exhibits=drawn
    )


def _drawn(panel: Panel, exhibit: Exhibit) -> _Drawn:
    height, width = panel.values.shape[-2:]
    values, is_signed = panel.values.reshape(-1, height, width).float(), panel.scale == "signed"
    if is_signed:
        values = values.mean(0, keepdim=True) if panel.limit is None else values[len(values) // 2][None]
        changed = values[values != 0].abs()
        high = panel.limit or (quantile(changed, 1 - _SATURATED) if len(changed) else 1.0)
        low = -high
    else:
        model = panel if panel.scale == "own" else next(one for one in exhibit.panels if one.scale == "shared")
        low, high = quantile(model.values, _SATURATED), quantile(model.values, 1 - _SATURATED)
        if low == high:  # as for a few stars on an even sky
            low, high = float(model.values.min()), float(model.values.max())

    shares = ((_reduced(values, keeps_extremes=is_signed) - low) / ((high - low) or 1)).clamp(0, 1)
    if is_signed:
        pixels = matplotlib.colormaps["RdBu_r"](shares[0].numpy(), bytes=True)[..., :3]
    else:
        pixels = (255 * shares).round().byte().permute(1, 2, 0).squeeze(2).numpy()
    Image.fromarray(pixels).save(png := io.BytesIO(), "PNG")
    aspect = min(max(width / height, 1 / _MOST_SLENDER), _MOST_SLENDER)
    line = None if panel.column is None else 100 * (panel.column + 0.5) / width
    return _Drawn(panel.title, base64.b64encode(png.getvalue()).decode(), aspect, low, high, is_signed, line)


def _reduced(values: Tensor, keeps_extremes: bool) -> Tensor:
    """At a size that a page can carry. A mean would hide the single readings that a correction has changed."""
    cell = [math.ceil(side / _LONGEST_SIDE) for side in values.shape[-2:]]
    if not keeps_extremes:
        return torch.nn.functional.avg_pool2d(values, cell, ceil_mode=True)
    above, below = (torch.nn.functional.max_pool2d(part, cell, ceil_mode=True) for part in (values, -values))
    return above.where(above >= below, -below)
