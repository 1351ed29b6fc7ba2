"""The one rule for every correction and guess.

What a sound object could have caused is left alone. What remains must stand out from chance. And of two readings of
the data, the given one holds unless the other leaves clearly less unexplained.

The stripe filters of tomography packages, such as algotom's ``remove_all_stripe``, are applied to every scan that they
are given. They remove thin layers and wires with the stripes, so none is called here.
"""

from typing import Any

import numpy as np

BEYOND_CHANCE = 5  # standard deviations, which noise reaches once in three million readings
CLEARLY = 2
# As shares of the contrast: what a simulation's own grid or a good instrument leaves, and what no instrument does.
FAINT, PLAIN = 0.001, 0.1


def stands_out(value: Any, chance: Any) -> Any:
    """Whether a value lies beyond what noise of the standard deviation ``chance`` gives."""
    return value > BEYOND_CHANCE * chance


def clearly_less(mismatch: Any, other: Any) -> Any:
    return CLEARLY * mismatch < other


def robust_std(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The standard deviation that the median absolute deviation stands for."""
    return 1.4826 * np.median(np.abs(values - np.median(values, axis=axis, keepdims=True)), axis=axis)
