"""From a blurred or small picture to its problem."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ppm.checks import positive_number, whole_number
from ppm.cli.reconstruct_problem import Problem, check_result_size, report
from ppm.cli.reconstruct_settings import require_choice
from ppm.errors import InputError
from ppm.io import read_kernel
from ppm.io.images import read_pictures
from ppm.io.limits import check_kernel_size
from ppm.io.opening import format_of_contents, opened
from ppm.io.picture import Picture
from ppm.io.writing import check_writable
from ppm.operators import Blur, LinearOperator, SuperResolution, gaussian_kernel
from ppm.preparation.levels import contrast

# As shares of the contrast. Lossy compression removes the noise that we could measure, and adds errors that we cannot.
LEAST_NOISE, LEAST_NOISE_IF_LOSSY = 0.002, 0.008


class Camera:
    """Reads pictures that one kernel has blurred and, for super-resolution, one factor has subsampled."""

    def __init__(self, operator: Mapping[str, Any], trained: LinearOperator | None = None) -> None:
        """``trained`` is the operator of a run, which is used as it is for pictures of its size."""
        self.factor = whole_number("operator.factor", operator.get("factor", 1))
        self.boundary, self.trained = operator["boundary"], trained
        require_choice("operator.boundary", self.boundary, ("valid", "circular"))
        if operator["shape"] is not None:
            raise InputError("operator.shape follows from the picture. Leave it out.")
        self.kernel, self.kernel_source = _kernel(operator, self.factor)

    def problems(self, path: Path, output: Path) -> list[Problem]:
        pictures = read_pictures(path)
        check_writable(output, len(pictures), self.factor * max(pictures[0].samples.shape))
        with opened(path) as (file, _):
            lossy = format_of_contents(file) in ("JPEG", "WebP", "GIF")
        groups = itertools.groupby(pictures, key=lambda picture: picture.samples.shape)
        return [self._problem(list(pages), str(path), lossy) for _, pages in groups]

    def _problem(self, pages: list[Picture], name: str, lossy: bool) -> Problem:
        first = pages[0]
        height, width, channels = first.samples.shape
        A = self._operator(name, channels, height, width)
        depth = "float" if first.white is None else f"{first.white.bit_length()}-bit"
        count = f", {len(pages)} pages" * (len(pages) > 1)
        report("picture", f"{width} × {height}, {'grey' if channels == 1 else 'colour'}, {depth}{count}")
        report("kernel", f"{self.kernel.shape[1]} × {self.kernel.shape[0]}, {self.kernel_source}")
        border = "the blur wraps around the borders" if A.periodic else "the scene goes on beyond the borders"
        report("operator", f"enlarging {self.factor} times; {border}" if self.factor > 1 else border)

        data = torch.stack([page.pixels() for page in pages])
        rounding = 0.0 if first.white is None else 1 / (first.white * math.sqrt(12))
        least_noise = max(rounding, contrast(data) * (LEAST_NOISE_IF_LOSSY if lossy else LEAST_NOISE))
        kind = "deblur" if self.factor == 1 else "sr"
        return Problem(kind, A, data, 1.0, least_noise, lambda page, x: pages[page].with_pixels(A.visible(x)))

    def _operator(self, name: str, channels: int, height: int, width: int) -> LinearOperator:
        if self.trained is not None and self.trained.output_shape == (channels, height, width):
            return self.trained
        margins = [taps - 1 if self.boundary == "valid" else 0 for taps in self.kernel.shape]
        shape = (1, self.factor * height + margins[0], self.factor * width + margins[1])
        check_result_size(name, (channels, *shape[1:]))
        if self.factor == 1:
            return Blur(self.kernel, shape, self.boundary)
        return SuperResolution(self.kernel, self.factor, shape, self.boundary)


def _kernel(operator: Mapping[str, Any], factor: int) -> tuple[Tensor, str]:
    """The kernel, and where it came from."""
    kernel, index = operator["kernel"], operator.get("kernel_index")
    if isinstance(kernel, str):
        if index is not None:
            whole_number("operator.kernel_index", index, minimum=0)
        return read_kernel(kernel, index), f"{'' if index is None else f'number {index} '}from {kernel}"
    if index is not None:
        raise InputError("operator.kernel_index applies only where operator.kernel names a file.")
    if isinstance(kernel, Mapping):
        std = positive_number("operator.kernel.std", factor / 2 if kernel.get("std") is None else kernel["std"])
        size = 2 * math.ceil(3 * std) + 1 if kernel.get("size") is None else kernel["size"]
        check_kernel_size("The Gaussian", whole_number("operator.kernel.size", size), size)
        advice = "set operator.kernel.std, or operator.kernel=FILE for a measured one"
        return gaussian_kernel(size, std), f"a Gaussian of std {std:g} ({advice})"
    try:
        values = torch.tensor(kernel, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        values = torch.empty(0)
    if values.ndim != 2 or not 0 < values.sum() < math.inf:
        raise InputError("operator.kernel must be a file, or rows of numbers with a sum above zero, as [[1,2],[2,1]].")
    return values / values.sum(), "as given"
