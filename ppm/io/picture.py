"""A decoded picture, with what it takes to write a result in the same form."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor


@dataclass(frozen=True)
class Picture:
    """One upright page of a file, as stored.

    Attributes:
        samples: (height, width, 1 or 3), in the file's own number type.
        white: The sample value of full brightness, or None where samples are in units of their own.
        alpha: (height, width), on the scale of ``samples``.
        icc_profile: The colour profile that ``samples`` are in.
        pixel_size: The height and width of a pixel, in metres.
    """

    samples: np.ndarray
    white: int | None
    alpha: np.ndarray | None = None
    icc_profile: bytes | None = None
    pixel_size: tuple[float, float] | None = None

    @classmethod
    def from_array(cls, array: np.ndarray, white: int | None = None, icc_profile: bytes | None = None) -> "Picture":
        """From (height, width) or (height, width, channels), where a second or fourth channel is alpha."""
        if array.dtype == bool:
            array, white = array.astype(np.uint8) * 255, 255
        if white is None and array.dtype.kind in "ui":
            white = int(np.iinfo(array.dtype).max)
        array = np.atleast_3d(array.astype(array.dtype.newbyteorder("="), copy=False))
        colours = 1 if array.shape[2] < 3 else 3
        alpha = array[..., colours] if array.shape[2] > colours else None
        return cls(array[..., :colours], white, alpha, icc_profile)

    @classmethod
    def of_slice(cls, array: np.ndarray, pixel_size: float | None) -> "Picture":
        return replace(cls.from_array(array), pixel_size=(pixel_size, pixel_size) if pixel_size else None)

    def pixels(self) -> Float[Tensor, "channel height width"]:
        """The samples as float32, with white at 1."""
        values = torch.from_numpy(np.array(self.samples.transpose(2, 0, 1), dtype=np.float32, order="C"))
        return values if self.white is None else values.div_(float(self.white))

    def with_pixels(self, pixels: Float[Tensor, "channel height width"], *, clips: bool = True) -> "Picture":
        """``pixels`` in this picture's number type and colours, with its alpha stretched to their size.

        Unless it ``clips``, integers give way to floats on the same scale.
        """
        samples, alpha, size = pixels.detach().cpu().permute(1, 2, 0).numpy(), self.alpha, self.pixel_size
        if alpha is not None:
            rows, columns = (np.arange(new) * old // new for new, old in zip(samples.shape, alpha.shape, strict=False))
            alpha = alpha[np.ix_(rows, columns)]
        if size is not None:
            size = (size[0] * len(self.samples) / len(samples), size[1] * self.samples.shape[1] / samples.shape[1])
        if self.white is None:
            samples = samples.astype(self.samples.dtype)
        elif clips:
            samples = quantise(samples, self.samples.dtype)
            alpha = None if alpha is None else quantise(alpha / self.white, samples.dtype)
        else:
            samples = samples.astype(np.float32) * np.float32(self.white)
            alpha = None if alpha is None else alpha.astype(np.float32)
        return replace(Picture.from_array(samples), alpha=alpha, icc_profile=self.icc_profile, pixel_size=size)

    def beyond_range(self, pixels: Tensor) -> Tensor:
        """By how much each of those ``pixels`` that this picture's integers cannot hold lies outside them."""
        if self.white is None:
            return pixels.new_empty(0)
        limits = np.iinfo(self.samples.dtype)
        beyond = (pixels - pixels.clamp(limits.min / limits.max, 1)).abs_()
        return beyond[beyond * self.white > 0.5]

    def channels(self) -> np.ndarray:
        """The samples, with alpha as their last channel."""
        return self.samples if self.alpha is None else np.dstack([self.samples, self.alpha])


def quantise(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The nearest integers of ``dtype``, whose largest stands for 1."""
    limits = np.iinfo(dtype)
    precision = np.float32 if limits.bits <= 16 else np.float64
    return (values.astype(precision) * limits.max).round().clip(limits.min, limits.max).astype(dtype)


def upright(array: np.ndarray, orientation: object) -> np.ndarray:
    """Undo an EXIF or TIFF orientation, on the first two axes."""
    if orientation in (5, 6, 7, 8):
        array = array.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        array = array[:, ::-1]
    if orientation in (3, 4, 7, 8):
        array = array[::-1]
    return array
