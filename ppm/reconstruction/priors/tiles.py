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


def tiles(shape: Sequence[int], side: int, margin: int) -> Iterator[Tile]:
    """Cover ``shape`` with near-equal tiles of at most ``side``, each read with ``margin`` more on its inner edges."""
    for spans in itertools.product(*(_spans(length, side, margin) for length in shape)):
        source, kept, target = zip(*spans, strict=True)
        yield Tile((..., *source), (..., *kept), (..., *target))


def _spans(length: int, side: int, margin: int) -> Iterator[tuple[slice, slice, slice]]:
    count = math.ceil(length / side)
    for start, stop in itertools.pairwise(k * length // count for k in range(count + 1)):
        first = max(start - margin, 0)
        yield slice(first, stop + margin), slice(start - first, stop - first), slice(start, stop)
