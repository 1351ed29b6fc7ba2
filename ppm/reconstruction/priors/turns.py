"""Two views of each picture for a network, at the cost of one (after Terris et al. 2024)."""

import itertools

import torch

from ppm.batched import Images
from ppm.reconstruction.mace import Agent

_SHIFT = 3  # Odd, so that each of a U-Net's scales groups other pixels.


class EveryOtherTurned:
    """Calls ``denoiser`` on the picture as it is, and the next time on the picture turned by 90° and shifted.

    A network errs differently on the two, so an iteration does not feed its errors back, and the mean of two estimates
    in a row is better than either. Random turns would do as much, but the iteration would never come to rest.
    """

    def __init__(self, denoiser: Agent) -> None:
        self.denoiser, self._is_turned = denoiser, itertools.cycle((False, True))

    def __call__(self, v: Images) -> Images:
        if not next(self._is_turned):
            return self.denoiser(v)
        height, width = v.shape[-2:]
        v = v.rot90(1, (-2, -1))
        for axis in (-2, -1):
            v = torch.cat([v.narrow(axis, 0, min(_SHIFT, v.shape[axis])).flip(axis), v], axis)
        return self.denoiser(v)[..., -width:, -height:].rot90(-1, (-2, -1)).contiguous()
