"""From a picture or a CT slice, as read, to a test image of an operator's shape."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ppm.errors import InputError

LODOPAB_SIDE = 362
_LUMA = (0.299, 0.587, 0.114)


def lodopab_scale(hounsfield: Tensor) -> Tensor:
    """A slice as Leuschner et al. (2021) prepare it: its centre, transposed, as attenuation scaled to [0, 1]."""
    height, width = (min(side, LODOPAB_SIDE) for side in hounsfield.shape[-2:])
    return ((centre_crop(hounsfield, height, width).mT * 0.01998 + 20) / 81.35858).clamp(0, 1)


def unit_range(picture: Tensor) -> Tensor:
    """Bring a picture that is in units of its own to [0, 1], which is the range that σ and γ refer to."""
    low, high = picture.min().clamp(max=0), picture.max().clamp(min=1)
    return (picture - low) / (high - low)


def fit_to_shape(picture: Tensor, shape: Sequence[int], whole: bool) -> Tensor:
    """Give a (channel, height, width) picture an operator's input shape.

    The centre is cropped, after scaling if the picture is too small or the ``whole`` of it should show. Unless the
    channel counts agree, every channel gets the grey picture. Every slice of a volume gets the same picture.
    """
    if len(shape) < 3:
        raise InputError(f"Test pictures do not fit an operator whose input has shape {tuple(shape)}. Use eval=none.")
    height, width = shape[-2:]
    zoom = max(height / picture.shape[-2], width / picture.shape[-1])
    if zoom > 1 or (whole and zoom < 1):
        size = [round(zoom * side) for side in picture.shape[-2:]]
        picture = interpolate(picture[None], size, mode="bilinear", antialias=True)[0]
    picture = centre_crop(picture, height, width)
    if len(picture) == 3 != shape[0]:
        picture = torch.tensordot(picture.new_tensor([_LUMA]), picture, dims=1)
    return picture.reshape(-1, *[1] * (len(shape) - 3), height, width).expand(*shape).clone()


def centre_crop(picture: Tensor, height: int, width: int) -> Tensor:
    top, left = (picture.shape[-2] - height) // 2, (picture.shape[-1] - width) // 2
    return picture[..., top : top + height, left : left + width]
