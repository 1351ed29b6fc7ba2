"""A blurred or small picture, from its file to the result's."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ppm.checks import positive_number, whole_number
from ppm.cli.reconstruct.display import progress, report
from ppm.cli.reconstruct.keys import Keys
from ppm.cli.reconstruct.outcome import Outcome, conclude, solve
from ppm.errors import InputError
from ppm.io import read_kernel
from ppm.io.images import read_pictures
from ppm.io.limits import check_kernel_size
from ppm.io.opening import format_of_contents, opened
from ppm.io.picture import Picture
from ppm.io.writing import check_writable, write_pictures
from ppm.operators import gaussian_kernel
from ppm.pipeline import Reconstructor, choose_light
from ppm.preparation import prepare_picture
from ppm.prox.deep import LearnedMap


class Pictures:
    """Reconstructs pictures that one kernel has blurred and, for super-resolution, one factor has subsampled."""

    def __init__(self, operator: Mapping[str, Any], keys: Keys, trained: LearnedMap | None, is_of_run: bool) -> None:
        """A run's own operator is used as it is for pictures of its size."""
        self.operator, self.keys, self.trained, self.is_of_run = operator, keys, trained, is_of_run
        self.factor = whole_number("operator.factor", operator.get("factor", 1))
        if operator["shape"] is not None:
            raise InputError("operator.shape follows from the picture. Leave it out.")
        self.kernel, self.kernel_source = _kernel(operator, self.factor)

    def reconstruct(self, path: Path, output: Path, check_output: Callable[..., None]) -> None:
        pictures = read_pictures(path)
        check_writable(output, len(pictures), self.factor * max(pictures[0].samples.shape))
        with opened(path) as (file, _):
            lossy = format_of_contents(file) in ("JPEG", "WebP", "GIF")
        groups = itertools.groupby(pictures, key=lambda picture: picture.samples.shape)
        solved = [self._solve(list(pages), str(path), lossy) for _, pages in groups]
        note = conclude([outcome for _, outcome in solved], self.keys.solver["iterations"] is not None)
        check_output()  # it may have appeared meanwhile
        write_pictures(output, [page for pages, _ in solved for page in pages], note)

    def _solve(self, pages: list[Picture], name: str, lossy: bool) -> tuple[list[Picture], Outcome]:
        first, operator = pages[0], self.operator
        pixels = torch.stack([page.pixels() for page in pages])
        prepare = partial(
            prepare_picture,
            kernel=self.kernel,
            factor=self.factor,
            boundary=operator["boundary"],
            kernel_as_is=bool(operator.get("kernel_as_is")) or isinstance(operator["kernel"], Mapping),
            white=first.white,
            lossy=lossy,
            name=name,
        )
        light, sentence = self._light(pixels, first, prepare)
        # One level of noise that was given is for all pixels.
        noise = "white" if self.keys.noise == "auto" and self.keys.solver["sigma"] else self.keys.noise
        measured = prepare(pixels, light=light, noise=noise)
        if self.is_of_run and self.trained is not None and self.trained.operator.output_shape == measured.y.shape[1:]:
            A = self.trained.operator
            measured = replace(measured, A=A, visible=A.visible, assumed={"operator": f"that of {self.keys.run}"})
        height, width, channels = first.samples.shape
        depth = "float" if first.white is None else f"{first.white.bit_length()}-bit"
        count = f", {len(pages)} pages" * (len(pages) > 1)
        picture = f"{width} × {height}, {'grey' if channels == 1 else 'colour'}, {depth}{count}"
        kernel = f"{self.kernel.shape[1]} × {self.kernel.shape[0]}, {self.kernel_source}"
        report({"picture": picture, "kernel": kernel} | measured.assumed | sentence)

        options = self.keys.options(self.trained, math.prod(measured.A.input_shape))
        options |= {"least_noise": measured.least_noise, "nonnegative": options["nonnegative"] or light == "linear"}
        reconstructor = Reconstructor(measured.A.to(self.keys.device), measured.y, weights=measured.weights, **options)
        report(reconstructor.assumed, self.keys.run)
        with progress(len(pages), "page") as show:
            x, outcome = solve(reconstructor, measured.y, measured.weights, lambda share: show(share * len(pages)))
        return [page.with_pixels(image) for page, image in zip(pages, measured.visible(x), strict=True)], outcome

    def _light(self, pixels: Tensor, first: Picture, prepare: Callable[..., Any]) -> tuple[str, dict[str, str]]:
        light, reason = self.operator.get("light", "encoded"), "as given"
        if self.factor > 1 or (light == "auto" and (first.white is None or self.trained is not None)):
            return "encoded", {}
        if light == "auto":
            light, reason = choose_light(pixels, max(self.kernel.shape), partial(prepare, noise="white"))
        if light == "linear":
            return light, {"light": f"blurred in linear light and clipped: {reason} (or operator.light=encoded)"}
        return light, {"light": f"blurred in its encoded values: {reason} (or operator.light=linear)"}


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
