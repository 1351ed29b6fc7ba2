"""What preparing a scan or a picture gives."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ppm.batched import Images, Measurements
from ppm.errors import InputError
from ppm.io.limits import check_picture_size
from ppm.operators import Operator

# Peak memory for each value of the unknown image, as benchmarks/real_files.py measures it, rounded down.
BYTES_PER_VALUE = 100


class Change(NamedTuple):
    """A scan's line integrals, or a picture's kernel, before and after the correction that ``key`` switches off.

    Attributes:
        key: That of ``ppm reconstruct``.
        before, after: As (row, view, column) for a scan, and (height, width) for a kernel.
    """

    key: str
    before: Tensor
    after: Tensor


@dataclass(frozen=True)
class InverseProblem:
    """y = A(x) + noise, ready for ``ppm.reconstruct``.

    Attributes:
        A: For one channel. It serves each channel of a colour picture.
        y: One entry for each page or detector row.
        visible: Crops x, which may reach beyond what was measured, to the picture or the slice.
        assumed: For each topic, a sentence on what was found, guessed or corrected.
        weights: The inverse variance of each reading, where they differ.
        least_noise: In the units of y: an error of the file or of the projector, which no estimate of white noise sees.
        changes: What was done to a picture's kernel. Those of a scan are large, and come from `ScanPlan.changes`.
    """

    A: Operator
    y: Measurements
    visible: Callable[[Images], Images]
    assumed: dict[str, str] = field(default_factory=dict)
    weights: Tensor | None = None
    least_noise: float | None = None
    changes: list[Change] = field(default_factory=list)


def check_result_size(name: str, shape: Sequence[int]) -> None:
    """Refuse an image that is above the limit, or for which the system would kill the process."""
    check_picture_size(f"The result for {name}", *shape[-2:])
    if hasattr(os, "sysconf"):
        needed, memory = BYTES_PER_VALUE * math.prod(shape), os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if needed > memory:
            raise InputError(
                f"{name} needs about {needed / 1e9:.0f} GB of memory, and this machine has {memory / 1e9:.0f} GB. "
                "Crop it or scale it down."
            )
