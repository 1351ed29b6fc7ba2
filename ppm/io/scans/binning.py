"""A scan with the mean of each square of detector cells, for a quick look."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ppm.errors import InputError
from ppm.io.scans.scan import FEWEST_VIEWS, ScanFile
from ppm.io.scans.stacks import Stack, Window


def binned(scan: ScanFile, factor: int) -> ScanFile:
    """For a scan with all its rows. What is left over of the last rows and columns is dropped."""
    if factor == 1:
        return scan
    rows, _, columns = scan.shape
    if rows < factor or columns < FEWEST_VIEWS * factor:
        raise InputError(f"bin={factor} leaves too little of {columns} columns and {rows} rows. Lower it.")

    def field(values: Tensor | None) -> Tensor | None:
        pool = torch.nn.functional.avg_pool2d
        return None if values is None else pool(values.transpose(0, 1), factor).transpose(0, 1)

    origin = replace(
        scan.origin,
        pixel_size=scan.origin.pixel_size and scan.origin.pixel_size * factor,
        fan=tuple((key, value if key == "detector_spacing" else value / factor) for key, value in scan.origin.fan),
    )
    stack = _binned_stack(scan.stack, [1 if axis == scan.axes[1] else factor for axis in range(3)])
    return replace(
        scan, stack=stack, rows=range(rows // factor), flat=field(scan.flat), dark=field(scan.dark), origin=origin
    )


def _binned_stack(stack: Stack, factors: list[int]) -> Stack:
    shape = tuple(side // factor for side, factor in zip(stack.shape, factors, strict=True))
    deep, tall, wide = factors

    def read(pages: Sequence[int], window: Window) -> Iterator[np.ndarray]:
        down, across = (range(side)[part] for side, part in zip(shape[1:], window, strict=True))
        whole = (slice(down[0] * tall, (down[-1] + 1) * tall), slice(across[0] * wide, (across[-1] + 1) * wide))
        sources = stack.read([page * deep + part for page in pages for part in range(deep)], whole)
        for _ in pages:
            cells = np.stack([next(sources) for _ in range(deep)])
            cells = cells.reshape(deep, -1, tall, cells.shape[2] // wide, wide)[:, :: down.step, :, :: across.step]
            yield cells.mean(axis=(0, 2, 4), dtype=np.float32)

    return replace(stack, shape=shape, read=read)
