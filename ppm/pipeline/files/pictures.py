"""A blurred or small picture, from its file to the result's."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ppm.errors import InputError
from ppm.io.images import read_pictures
from ppm.io.lengths import describe_length
from ppm.io.opening import format_of_contents, opened
from ppm.io.picture import Picture
from ppm.io.writing import BITS, check_writable, write_pictures
from ppm.pipeline.files import exhibits
from ppm.pipeline.files.solver import Outcome, Solver, solve, std_note, std_path
from ppm.pipeline.light import choose_light
from ppm.pipeline.result import span
from ppm.preparation import prepare_picture
from ppm.preparation.sky import sky_level
from ppm.preparation.stacks import prepare_stack


@dataclass(kw_only=True)
class Pictures:
    """Reconstructs pictures that one kernel has blurred and, for super-resolution, one factor has subsampled.

    Attributes:
        kernel_source: Where the kernel came from, in words.
        dark: The camera's level without light, which is subtracted from a stack.
        run: Names the given map, if its own operator is to be used as it is for pictures of its size.
    """

    solver: Solver
    kernel: Tensor
    kernel_source: str
    kernel_as_is: bool
    factor: int
    boundary: str
    light: str
    noise: str
    sky: bool = True
    dark: float = 0.0
    run: str | None

    def reconstruct(self, path: Path, output: Path, check_output: Callable[..., None]) -> None:
        pictures = read_pictures(path)
        check_writable(output, len(pictures), self.factor * max(pictures[0].samples.shape))
        with opened(path) as (file, _):
            lossy = format_of_contents(file) in ("JPEG", "WebP", "GIF")
        groups = itertools.groupby(pictures, key=lambda picture: picture.samples.shape)
        solved = [self._solve(list(pages), str(path), lossy) for _, pages in groups]
        note = self.solver.conclude([outcome for _, _, outcome in solved])
        results = self._in_their_form(pictures, [image for images, _, _ in solved for image in images], output)
        check_output()  # it may have appeared meanwhile
        if stds := [std for _, group, _ in solved if group is not None for std in group]:
            floats = (replace(page, alpha=None, icc_profile=None) for page in pictures)
            spreads = [page.with_pixels(std, clips=False) for page, std in zip(floats, stds, strict=True)]
            write_pictures(std_path(output), spreads, std_note(note))
        write_pictures(output, results, note)

    def _in_their_form(self, pages: list[Picture], images: list[Tensor], output: Path) -> list[Picture]:
        """The results in the number type of their pages, unless that would clip them and the output holds floats."""
        pairs = list(zip(pages, images, strict=True))
        beyond, clips = torch.cat([page.beyond_range(image) for page, image in pairs]), True
        if len(beyond):
            clips = BITS[check_writable(output)] < 32
            share = 100 * len(beyond) / sum(image.numel() for image in images)
            found = (
                f"{share:.3g} % of the values lie outside the input's range, by up to {100 * beyond.max():.1f} % of it"
            )
            done = "they are clipped (a .tif keeps them)" if clips else "they are kept, as floats on the input's scale"
            self.solver.report({"range": f"{found}; {done}"})
        return [page.with_pixels(image, clips=clips) for page, image in pairs]

    def _solve(self, pages: list[Picture], name: str, lossy: bool) -> tuple[Tensor, Tensor | None, Outcome]:
        first, solver, trained = pages[0], self.solver, self.solver.options["map"]
        pixels = torch.stack([page.pixels() for page in pages])
        if self.kernel.ndim == 3:
            return self._solve_stack(pixels, first, name)
        prepare = partial(
            prepare_picture,
            kernel=self.kernel,
            factor=self.factor,
            boundary=self.boundary,
            kernel_as_is=self.kernel_as_is,
            white=first.white,
            lossy=lossy,
            name=name,
        )
        light, sentence = self._light(pixels, first, prepare)
        # One level of noise that was given is for all pixels.
        noise = "white" if self.noise == "auto" and solver.options["sigma"] else self.noise
        measured = prepare(pixels, light=light, noise=noise)
        if self.run is not None and trained.operator.output_shape == measured.y.shape[1:]:
            A = trained.operator
            measured = replace(measured, A=A, visible=A.visible, assumed={"operator": f"that of {self.run}"})
        height, width, channels = first.samples.shape
        depth = "float" if first.white is None else f"{first.white.bit_length()}-bit"
        count = f", {len(pages)} pages" * (len(pages) > 1)
        picture = f"{width} × {height}, {'grey' if channels == 1 else 'colour'}, {depth}{count}"
        if first.pixel_size is not None:
            picture += f", pixels of {describe_length(first.pixel_size[1])}"
        kernel = f"{self.kernel.shape[1]} × {self.kernel.shape[0]}, {self.kernel_source}"
        solver.report({"picture": picture, "kernel": kernel} | measured.assumed | sentence)

        sky = self._sky(measured.y, first) if light == "encoded" else None
        y = measured.y if sky is None else measured.y - sky
        nonnegative = solver.options["nonnegative"] or light == "linear" or sky is not None
        reconstructor = solver.reconstructor(
            measured.A,
            sample=y,
            weights=measured.weights,
            least_noise=measured.least_noise,
            nonnegative=nonnegative,
        )
        solver.report(reconstructor.assumed)
        with solver.progress(len(pages), "page") as show:
            x, std, outcome = solve(reconstructor, y, measured.weights, lambda share: show(share * len(pages)))
        x = x if sky is None else x + sky
        std = None if std is None else measured.visible(std)
        if solver.exhibit is not None:
            for change in measured.changes:
                solver.exhibit(exhibits.correction("kernel", *change))
            for exhibit in exhibits.solution(reconstructor, measured.y, measured.weights, x, measured.visible):
                solver.exhibit(exhibit)
            if std is not None:
                solver.exhibit(exhibits.error_bars(measured.visible(x), std))
        return measured.visible(x), std, outcome

    def _sky(self, y: Tensor, first: Picture) -> Tensor | None:
        """The level to take from y, which a kernel that sums to 1 leaves as it is."""
        if not self.sky or self.run is not None or (sky := sky_level(y)) is None:
            return None
        sky = sky.clamp_min(0) if self.solver.options["nonnegative"] else sky
        levels = span((sky * (first.white or 1)).flatten().tolist(), ".3g")
        self.solver.report(
            {"sky": f"points of light on a sky, so nothing is darker than {levels} (sky=false allows it)"}
        )
        return sky

    def _solve_stack(self, pixels: Tensor, first: Picture, name: str) -> tuple[Tensor, Tensor | None, Outcome]:
        """The pages as one volume, under a 3-D kernel."""
        solver = self.solver
        if self.factor > 1 or self.light == "linear":
            raise InputError(
                "A 3-D kernel is for operator=deblur. Or choose one of its planes, as operator.kernel_index."
            )
        measured = prepare_stack(
            pixels - self.dark / (first.white or 1),
            self.kernel,
            boundary=self.boundary,
            kernel_as_is=self.kernel_as_is,
            noise="white" if self.noise == "auto" and solver.options["sigma"] else self.noise,
            white=first.white,
            name=name,
        )
        stack, kernel = (" × ".join(map(str, sides[::-1])) for sides in (measured.y.shape[2:], self.kernel.shape))
        stack += f", less a dark level of {self.dark:g}" * bool(self.dark)
        solver.report({"stack": stack, "kernel": f"{kernel}, {self.kernel_source}"} | measured.assumed)
        data = {"sample": measured.y, "weights": measured.weights, "least_noise": measured.least_noise}
        reconstructor = solver.reconstructor(measured.A, nonnegative=True, **data)
        solver.report(reconstructor.assumed)
        with solver.progress(len(pixels), "slice") as show:
            x, std, outcome = solve(
                reconstructor, measured.y, measured.weights, lambda share: show(share * len(pixels))
            )
        if solver.exhibit is not None:
            solver.exhibit(exhibits.three_cuts(measured.visible(x)))
            for exhibit in exhibits.solution(reconstructor, measured.y, measured.weights, x, measured.visible):
                solver.exhibit(exhibit)
        stds = None if std is None else measured.visible(std)[0].transpose(0, 1)
        return measured.visible(x)[0].transpose(0, 1), stds, outcome

    def _light(self, pixels: Tensor, first: Picture, prepare: Callable[..., Any]) -> tuple[str, dict[str, str]]:
        light, reason = self.light, "as given"
        if self.factor > 1 or (light == "auto" and (first.white is None or self.solver.options["map"] is not None)):
            return "encoded", {}
        if light == "auto":
            light, reason = choose_light(pixels, max(self.kernel.shape), partial(prepare, noise="white"))
        if light == "linear":
            return light, {"light": f"blurred in linear light and clipped: {reason} (or operator.light=encoded)"}
        return light, {"light": f"blurred in its encoded values: {reason} (or operator.light=linear)"}
