"""What reading a measured file hands to the solver."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from ppm.batched import Measurements
from ppm.errors import InputError
from ppm.io.limits import check_picture_size
from ppm.io.picture import Picture
from ppm.operators import LinearOperator

# Peak memory for each value of the unknown image, as benchmarks/real_files.py measures it, rounded down.
BYTES_PER_VALUE = 100


@dataclass(frozen=True)
class Problem:
    """Pages or slices that share an operator.

    Attributes:
        kind: Which of the defaults apply: "deblur", "sr" or "ct".
        A: For one colour channel, where it treats all alike. That takes a third of the set-up and of its memory.
        data: In the file's units.
        scale: y = scale × data is A x plus noise.
        least_noise: In the data's units: the error of the model and the file, which no estimate of white noise sees.
        to_picture: From an index into ``data`` and its x, to the page that is written.
    """

    kind: str
    A: LinearOperator
    data: Measurements
    scale: float
    least_noise: float
    to_picture: Callable[[int, Tensor], Picture]


def tell(line: str) -> None:
    """Print to standard output. Control characters, which a file's name may hold, are shown and not obeyed."""
    print("".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line), flush=True)


def report(topic: str, text: str) -> None:
    """Print one thing that was assumed or found."""
    tell(f"  {topic:<11}{text}")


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
