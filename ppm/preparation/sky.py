"""Points of light on an even sky, as stars or fluorescent beads. Deconvolved freely, each gets rings."""

import torch
from jaxtyping import Float
from torch import Tensor

from ppm.preparation.levels import quantile
from ppm.preparation.noise import estimate_noise

_SMOOTHING = 9  # pixels. What the floor leaves of a hollow around a star is added to the star.
_FAR_BRIGHTER = 30  # times the sky's own spread


def sky_level(y: Float[Tensor, "*planes height width"]) -> Float[Tensor, "*planes 1 1"] | None:
    """A floor under the scene of each plane, or None unless each is mostly sky, with something far brighter on it.

    The floor is the darkest part of the sky. A blur hides little that is darker, next to the rings that it prevents.
    """
    if min(y.shape[-2:]) < _SMOOTHING:
        return None
    floors = []
    for plane in y.reshape(-1, *y.shape[-2:]):
        sky = quantile(plane, 0.5)
        spread = max(sky - float(plane.min()), estimate_noise(plane))
        if float(plane.max()) - sky <= _FAR_BRIGHTER * spread:
            return None
        floors.append(torch.nn.functional.avg_pool2d(plane[None], _SMOOTHING, 1).min())
    return torch.stack(floors).view(*y.shape[:-2], 1, 1)
