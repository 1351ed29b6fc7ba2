"""A prior for volumes from a denoiser for planes: multi-slice fusion (Majee et al. 2021), one direction at a time."""

import itertools
from collections.abc import Iterable, Iterator

from ppm.batched import Images
from ppm.errors import InputError
from ppm.reconstruction.mace import Agent, running_mean

DIRECTIONS = 3


class PlanesInTurn:
    """Each call denoises the planes across the next of a volume's three axes, so it costs what one direction costs.

    An iteration with this agent circles around its consensus, once in three calls. `mean_of_turns` finds the middle,
    which is as good as averaging three directions in every call.

    That is about 1 dB better than slices alone.

    Args:
        denoiser: From (batch, channel, depth, height, width) to the same, one plane of the depth at a time.
    """

    def __init__(self, denoiser: Agent) -> None:
        self.denoiser, self._axes = denoiser, itertools.cycle(range(2, 2 + DIRECTIONS))

    def __call__(self, v: Images) -> Images:
        if v.ndim != 2 + DIRECTIONS:
            raise InputError(f"A volume is (batch, channel, depth, height, width), but the shape is {tuple(v.shape)}.")
        axis = next(self._axes)
        return self.denoiser(v.movedim(axis, 2).contiguous()).movedim(2, axis).contiguous()


def mean_of_turns(estimates: Iterable[Images]) -> Iterator[Images]:
    """For each estimate of an iteration with `PlanesInTurn`, the mean of it and the two before."""
    return running_mean(estimates, DIRECTIONS)
