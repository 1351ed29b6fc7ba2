"""Cutting a large image into overlapping tiles, for denoisers that look only so far around each pixel."""

import itertools
import math
from collections.abc import Iterator, Sequence
from types import EllipsisType
from typing import NamedTuple

Index = tuple[EllipsisType | slice, ...]


class Tile(NamedTuple):
    """Indices on the last axes, used as ``result[tile.target] = denoise(image[tile.source])[tile.kept]``."""

    source: Index
    kept: Index
    target: Index


def tiles(shape: Sequence[int], side: int, margin: int, multiple: int = 1) -> Iterator[Tile]:
    """Cover ``shape`` with near-equal tiles of at most ``side``, each read with ``margin`` more on its inner edges.

    Tiles start at multiples of ``multiple``, which must divide ``side``.
    """
    for spans in itertools.product(*(_spans(length, side, margin, multiple) for length in shape)):
        source, kept, target = zip(*spans, strict=True)
        yield Tile((..., *source), (..., *kept), (..., *target))


def _spans(length: int, side: int, margin: int, multiple: int) -> Iterator[tuple[slice, slice, slice]]:
    count, blocks = math.ceil(length / side), math.ceil(length / multiple)
    for start, stop in itertools.pairwise(min(k * blocks // count * multiple, length) for k in range(count + 1)):
        first = max(start - margin, 0)
        yield slice(first, stop + margin), slice(start - first, stop - first), slice(start, stop)
