"""Blur kernels, from a picture, .npy, .mat or text."""

import math
from typing import IO

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from ppm.checks import whole_number
from ppm.io.images import read_pictures
from ppm.io.limits import check_kernel_size, check_value_count
from ppm.io.matlab import read_arrays
from ppm.io.opening import (
    PICTURE_FORMATS,
    FileError,
    FilePath,
    decoding,
    format_of_contents,
    format_of_suffix,
    npy_shape,
    opened,
    require_finite,
)
from ppm.io.tables import read_matrix


def read_kernel(path: FilePath, index: int | None = None) -> Float[Tensor, "*depth height width"]:
    """Read a blur kernel, as float32 and scaled to sum to 1.

    The kernel is the picture of a point of light, so it is bright on black. A colour picture is averaged to grey.
    Three or more pages of one size are the planes of a 3-D kernel, unless ``index`` chooses one.

    Args:
        path: A picture, or a .npy, MATLAB or text file.
        index: Which kernel, from 0, of a file that holds several in variables, cells, pages or a 3-D array.
    """
    with opened(path) as (file, name):
        kernels = _kernels(file, name)
    if not kernels:
        raise FileError(f"{name} holds no matrix of real numbers.")
    if index is None and len(kernels) > 2 and len({kernel.shape for kernel in kernels}) == 1:
        kernels = [np.stack(kernels)]
    if (index is None and len(kernels) > 1) or (index is not None and whole_number("index", index, 0) >= len(kernels)):
        sizes = ", ".join(f"{at}: {k.shape[1]} × {k.shape[0]}" for at, k in enumerate(kernels[:12]))
        raise FileError(
            f"{name} holds {len(kernels)} kernel{'s' * (len(kernels) > 1)} ({sizes}). Choose one by its index, from "
            f"0 to {len(kernels) - 1}: operator.kernel_index in a command, index in Python."
        )
    kernel = kernels[index or 0].astype(np.float64)
    check_kernel_size(name, *kernel.shape[-2:])
    require_finite(name, kernel)
    if kernel.sum() <= 1e-6 * np.abs(kernel).sum():
        raise FileError(f"The values in {name} sum to {kernel.sum():.3g}, but a blur kernel's sum is above zero.")
    return torch.from_numpy(np.ascontiguousarray(kernel / kernel.sum(), dtype=np.float32))


def _kernels(file: IO[bytes], name: str) -> list[np.ndarray]:
    kind = format_of_contents(file)
    if kind == "NumPy":
        with decoding(name, kind):
            shape = npy_shape(file, name)
            check_value_count(name, math.prod(shape))
            # Axes of length 1 in front are a batch and a channel, as deep-learning libraries keep kernels.
            if not shape or 0 in shape or sum(side > 1 for side in shape[:-2]) > 1:
                raise FileError(f"{name} has shape {shape}, which is neither a kernel nor a stack of kernels.")
            height, width = (1, *shape)[-2:] if len(shape) != 3 or shape[2] > 1 else shape[:2]
            check_kernel_size(name, height, width)
            return list(np.lib.format.read_array(file, allow_pickle=False).reshape(-1, height, width))
    if kind == "MATLAB":
        with decoding(name, kind):
            return [page for _, array in read_arrays(file, name) for page in np.moveaxis(np.atleast_3d(array), 2, 0)]
    if kind in PICTURE_FORMATS or format_of_suffix(name) in PICTURE_FORMATS:
        return [picture.samples.mean(axis=2) for picture in read_pictures(file)]

    with decoding(name, "text"):
        return [read_matrix(file, name)]
