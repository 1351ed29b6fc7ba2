"""The cone beam as a sparse product and a dense one.

All rays of a detector column lie above one ray of a fan beam, and their height grows with the depth along it. So the
depth is cut into thin layers. The fan's matrix, with a row for each ray and layer, multiplies all slices at once. Each
layer is then stretched along the axis by its own magnification, and the layers are summed. The transpose takes the same
two matrices in the other order, so it is exact.

A layer is thin enough that no ray rises by more than 1.25 slices within it. Views a quarter or a half turn apart share
their matrix. diffct 2.5, whose pair is matched too, took some 250 times as long on one core, at 128³ from 90 views.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ppm.operators.memory import empty
from ppm.operators.sparse import csr_of, multiply, transposed
from ppm.operators.tomography.cone_geometry import ConeGeometry

# The steepest ray rises by this many slices within a layer, so no sample is taken more than half of that off its ray.
_RISE_IN_A_LAYER = 1.25
# FDK weights a whole layer by one depth.
_THICKEST_LAYER = 1 / 32
# The stretch is banded. Tiles of so many slices and layers keep its dense products close to the band.
_SLICES, _LAYERS = 32, 32
# Steps along rays in one piece of the fan's matrix, whose products should stay in a CPU's cache.
_STEPS_ON_A_CPU, _STEPS_ON_A_GPU, _FEWEST_VIEWS = 2**18, 2**24, 6
KEPT_BYTES = 2**31
"""Of the fan's matrix. The pieces beyond are made anew in each product."""


class Tile(NamedTuple):
    """A part of the stretch: ``matrix`` takes these ``layers`` of one block of slices to these detector ``rows``."""

    layers: slice
    rows: slice
    matrix: Tensor


Stretch = list[list[Tile]]
"""The tiles of each block of slices."""


class ConeProjector:
    """Line integrals through one volume, without the rays' slant, on one device.

    Args:
        radius: Pixels further from the axis than this are left out.
    """

    def __init__(
        self, geometry: ConeGeometry, device: torch.device, radius: float = math.inf, kept_bytes: int = KEPT_BYTES
    ) -> None:
        self.geometry, self.device, self._room = geometry, device, kept_bytes
        slices, height, width = geometry.shape
        self._inside = geometry.disc(radius).flatten().to(device) if radius < math.inf else None
        self.depths, self._thickness = _layers(geometry, min(radius + 1, math.hypot(height, width) / 2))
        self._blocks = _even_parts(slices, _SLICES)

        self._views = _views_by_turn(geometry.angles, 4 if height == width else 2)
        pixels = torch.arange(height * width, dtype=torch.int32, device=device).view(height, width)
        quarters = range(4 // len(self._views), 4, 4 // len(self._views))
        self._turned = [None, *(pixels.rot90(-quarter).flatten() for quarter in quarters)]
        steps = _STEPS_ON_A_CPU if device.type == "cpu" else _STEPS_ON_A_GPU
        together = max(_FEWEST_VIEWS, steps // (geometry.columns * max(height, width)))
        self._pieces = _even_parts(self._views.shape[1], together)
        self._kept: dict[tuple[int, bool], Tensor] = {}

    def project(self, volumes: Tensor, stretch: Stretch) -> Tensor:
        """From (volume, slice, height, width) to (volume, view, row, column)."""
        g = self.geometry
        y = empty((len(volumes), len(g.angles), g.rows, g.columns), volumes)
        tables = [[volume[block].flatten(1).T.contiguous() for block in self._blocks] for volume in volumes]
        for fan, views, turned in self._fans(volumes, transpose=False):
            if turned is not None:
                fan = csr_of(fan.crow_indices(), turned.index_select(0, fan.col_indices()), fan.values(), fan.shape)
            for blocks, projections in zip(tables, y, strict=True):
                rays = volumes.new_zeros(len(views) * g.columns, g.rows)
                for table, tiles in zip(blocks, stretch, strict=True):
                    layers = multiply(fan, table).view(len(rays), len(self.depths), -1)
                    for tile in tiles:
                        rays[:, tile.rows].addmm_(layers[:, tile.layers].flatten(1), tile.matrix)
                projections[views] = rays.view(len(views), g.columns, g.rows).mT
        return y

    def backproject(self, y: Tensor, stretch: Stretch) -> Tensor:
        """The transpose of `project`."""
        g = self.geometry
        pixels = g.shape[1] * g.shape[2]
        tables = [[y.new_zeros(pixels, block.stop - block.start) for block in self._blocks] for _ in y]
        for fan, views, turned in self._fans(y, transpose=True):
            for blocks, projections in zip(tables, y, strict=True):
                rays = projections[views].mT.reshape(-1, g.rows)
                for table, tiles in zip(blocks, stretch, strict=True):
                    layers = empty((len(rays), len(self.depths), table.shape[1]), y)
                    for tile in tiles:
                        torch.mm(rays[:, tile.rows], tile.matrix.T, out=layers[:, tile.layers].flatten(1))
                    part = multiply(fan, layers.flatten(0, 1))
                    table.add_(part) if turned is None else table.index_add_(0, turned.long(), part)
        volumes = empty((len(y), g.shape[0], pixels), y)
        for blocks, volume in zip(tables, volumes, strict=True):
            for table, block in zip(blocks, self._blocks, strict=True):
                volume[block] = table.T
        return volumes.view(-1, *g.shape)

    def stretch(self, like: Tensor, weights: Callable[[ConeGeometry, Tensor, Tensor], Tensor]) -> Stretch:
        """In tiles. ``weights(geometry, depths, heights)`` is (layer, slice, row), for some layers and slices."""

        def tile(layers: slice, block: slice) -> Tile:
            matrix = weights(self.geometry, self.depths[layers], self.geometry.heights()[block]).flatten(0, 1)
            hit = matrix.any(0).nonzero()
            rows = slice(int(hit[0]), int(hit[-1]) + 1) if len(hit) else slice(0, 1)
            return Tile(layers, rows, matrix[:, rows].to(like).contiguous())

        return [[tile(layers, block) for layers in _even_parts(len(self.depths), _LAYERS)] for block in self._blocks]

    def _fans(self, like: Tensor, transpose: bool) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        """Each piece of the fan's matrix, with views that it serves once the pixels are put in this order."""
        for index, piece in enumerate(self._pieces):
            fan = self._piece(index, transpose)
            if like.dtype != fan.dtype:
                fan = csr_of(fan.crow_indices(), fan.col_indices(), fan.values().to(like.dtype), fan.shape)
            for views, turned in zip(self._views[:, piece].to(self.device), self._turned, strict=True):
                yield fan, views, turned

    def _piece(self, index: int, transpose: bool) -> Tensor:
        if (fan := self._kept.get((index, transpose))) is not None:
            return fan
        with torch.inference_mode(False):
            angles = self.geometry.angles[self._views[0, self._pieces[index]]]
            fan = transposed(self._piece(index, False)) if transpose else self._fan_matrix(angles)
        if (size := 8 * len(fan.values()) + 4 * fan.shape[0]) <= self._room:
            self._kept[index, transpose], self._room = fan, self._room - size
        return fan

    def _fan_matrix(self, angles: Tensor) -> Tensor:
        """Joseph's method: a ray takes one step in each line of pixels that it crosses, away from the source.

        Where a detector cell's shadow is wider than a pixel, a step averages over it, so that no pixel is missed.
        """
        g, device = self.geometry, self.device
        _, height, width = g.shape
        sin, cos, across = angles.sin()[:, None], angles.cos()[:, None], g.across()
        # As (row, column) of the slice. A direction is the way that a ray goes in one unit of depth.
        source = torch.stack(
            [
                (height - 1) / 2 + g.source_distance * cos + g.axis_offset * sin,
                (width - 1) / 2 + g.source_distance * sin - g.axis_offset * cos,
            ]
        ).expand(-1, -1, g.columns)
        direction = torch.stack([-cos - across * sin, across * cos - sin])
        by_rows = direction[0].abs() >= direction[1].abs()

        def for_each_ray(pair: Tensor) -> Tensor:
            """The part along the axis that a ray steps on, and then the other."""
            return torch.where(by_rows, pair, pair.flip(0)).view(2, -1, 1)

        (start, beside), (ahead, sideways) = for_each_ray(source), for_each_ray(direction)
        lines, length = for_each_ray(torch.tensor([height, width]).view(2, 1, 1))
        line_stride, stride = for_each_ray(torch.tensor([width, 1]).view(2, 1, 1))
        first_line = torch.where(ahead > 0, 0, lines - 1)
        first_depth, pace = (first_line - start) / ahead, 1 / ahead.abs()
        steps = torch.arange(max(height, width), dtype=torch.float32, device=device)

        def along(first: Tensor, change: Tensor) -> Tensor:
            return torch.addcmul(first.to(steps), change.to(steps), steps)

        widening = g.column_spacing / g.detector_depth * pace
        shadow = along(first_depth * widening, pace * widening).clamp_(min=1)
        left = along(beside + first_depth * sideways + 0.5, pace * sideways).sub_(shadow, alpha=0.5)
        first_tap = left.floor()
        taps = torch.arange(math.ceil(float(shadow.max())) + 1, dtype=torch.int32, device=device)
        # Taps come first while they are worked out, since a short last axis is slow.
        edges = (first_tap - left) + torch.arange(len(taps) + 1, device=device).view(-1, 1, 1)
        step_length = (torch.hypot(ahead, sideways) * pace).to(steps) * (steps < lines.to(steps))
        values = edges.clamp_(min=0).clamp_(max=shadow).diff(dim=0).mul_(step_length / shadow)
        place = first_tap.int() + taps.view(-1, 1, 1)
        line = torch.addcmul(first_line.to(taps), ahead.sign().to(taps), steps.int())
        pixels = torch.addcmul(line * line_stride.to(taps), place, stride.to(taps))
        used = (values > 0) & (place >= 0) & (place < length.to(taps))
        if self._inside is not None:
            used &= self._inside.index_select(0, (pixels * used).flatten()).view(used.shape)

        count = len(self.depths)
        layer = along((first_depth - self.depths[0]) / self._thickness + 0.5, pace / self._thickness)
        sizes = taps.new_zeros(len(layer), count)
        sizes.scatter_add_(1, layer.clamp_(0, count - 1).long(), used.sum(0, dtype=torch.int32))
        starts = torch.nn.functional.pad(sizes.flatten().cumsum(0, dtype=torch.int32), (1, 0))
        step, tap = used.flatten(1).T.nonzero().T
        chosen = step.add(tap, alpha=layer.numel())
        return csr_of(starts, pixels.take(chosen), values.take(chosen), (sizes.numel(), height * width))


def ray_weights(geometry: ConeGeometry, depths: Tensor, heights: Tensor) -> Tensor:
    """The share of each slice in each row's reading: linear interpolation, or the mean over a taller cell's shadow."""
    depths = depths.view(-1, 1, 1)
    shadow = (depths * geometry.row_spacing / geometry.detector_depth).clamp(min=1)
    apart = (depths * geometry.upwards() - heights[:, None]).abs()
    return ((shadow + 1) / 2 - apart).clamp(0, 1) / shadow


def _layers(geometry: ConeGeometry, radius: float) -> tuple[Tensor, float]:
    """The depth of each layer's middle, and their thickness."""
    source = geometry.source_distance
    highest = float(geometry.heights().abs().max()) + 1
    steepest = min(float(geometry.upwards().abs().max()), highest / (source - radius))
    count = math.ceil(2 * radius * max(steepest / _RISE_IN_A_LAYER, 1 / (_THICKEST_LAYER * source)))
    count = min(count, math.ceil(2 * radius))
    thickness = 2 * radius / count
    return source - radius + thickness * (torch.arange(count, dtype=torch.float64) + 0.5), thickness


def _views_by_turn(angles: Tensor, most_turns: int) -> Tensor:
    """The views as (turn, view), where each line lies a quarter or a half turn after the last, or else in one line.

    Such views see the same rays through a turned slice, so they share their matrix.
    """
    order = ((angles + 1e-5) % (2 * math.pi)).argsort()
    for turns in (4, 2):
        if turns <= most_turns and len(angles) % turns == 0:
            views = order.view(turns, -1)
            gaps = angles[views] - angles[views[0]] - 2 * math.pi / turns * torch.arange(turns).double()[:, None]
            if (gaps / 2).sin().abs().max() < 1e-6:
                return views
    return order[None]


def _even_parts(count: int, most: int) -> list[slice]:
    parts = math.ceil(count / most)
    return [slice(*ends) for ends in itertools.pairwise(count * part // parts for part in range(parts + 1))]
