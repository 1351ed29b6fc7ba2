"""Cone-beam CT on a circular orbit, in torch alone."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ppm.batched import Images, Measurements
from ppm.checks import positive_number, require_batch, whole_number
from ppm.errors import InputError
from ppm.operators.base import LinearOperator
from ppm.operators.general import checked_shape
from ppm.operators.tomography.beams import Angles, checked_angles
from ppm.operators.tomography.cone_geometry import ConeGeometry
from ppm.operators.tomography.cone_projector import ConeProjector, Stretch, ray_weights
from ppm.operators.tomography.fdk import fdk
from ppm.precision import full_precision


class ConeBeam(LinearOperator):
    """y = scale × the line integrals of x, from a point source on a circle to each cell of a flat detector.

    Lengths are in voxels. The orbit's plane is the scan of `FanBeam`, and slices rise with the detector's rows. The
    transpose is exact, and the first guess is FDK.

    Gaussian blobs project to within 0.1 % of their exact integrals at a width of 10 voxels, and 0.7 % at 3 voxels,
    which is the error of linear interpolation. FDK has weights for the cone, uneven angles, a short scan and an offset
    detector. Up to 2 GB of the matrix is kept, and the rest is made in each product.

    Args:
        shape: (channel, slices, height, width) of x. A measurement is (channel, views, rows, columns).
        angles: The angles in radians, in any order and at any steps, or how many to spread evenly over 360°.
        detectors: (rows, columns), or one number for both; by default enough to see the whole volume.
        center: The column on which the rotation axis falls; by default the middle, (columns − 1) / 2.
        normalize: Choose the scale so that ‖A‖ = 1. Otherwise it is 1.
        source_distance: From the source to the axis; by default twice the longer side of a slice.
        detector_distance: From the axis to the detector; by default 0, a detector through the axis.
        detector_spacing: The side of a cell, or its (height, width).
        center_row: The row that lies level with the source; by default the middle. It may be off the detector.
        axis_offset: How far the axis stands beside the source's perpendicular on the detector, towards later columns.
        elevation: How far the volume's middle lies above the orbit's plane.
        circle: Confine the volume to the cylinder inscribed in it, and ignore the voxels outside.
        scale: A scale to use instead.

    Raises:
        InputError: If the source is inside the volume, or the detector sees none of it.
    """

    may_use_tf32 = True
    subject = "ct"
    measures_projections = True

    def __init__(
        self,
        shape: Sequence[int],
        angles: Angles,
        detectors: int | Sequence[int] | None = None,
        center: float | None = None,
        normalize: bool = True,
        *,
        source_distance: float | None = None,
        detector_distance: float = 0.0,
        detector_spacing: float | Sequence[float] = 1.0,
        center_row: float | None = None,
        axis_offset: float = 0.0,
        elevation: float = 0.0,
        circle: bool = False,
        scale: float | None = None,
    ) -> None:
        channels, slices, height, width = checked_shape(shape, axes=4)
        if not isinstance(circle, bool | np.bool_):
            raise InputError(f"circle must be true or false, but it is {circle!r}.")
        self.circle = bool(circle)
        radius = max(height, width) / 2 + 1 if circle else math.hypot(height, width) / 2
        source = 2.0 * max(height, width) if source_distance is None else source_distance
        if (source := positive_number("source_distance", source)) <= radius:
            raise InputError(
                f"source_distance {source:g} puts the source inside the volume. Make it over {radius:.1f}."
            )
        behind = 0.0 if detector_distance == 0 else positive_number("detector_distance", detector_distance)
        tall, wide = (positive_number("detector_spacing", side) for side in _pair("detector_spacing", detector_spacing))
        elevation, axis_offset = _finite("elevation", elevation), _finite("axis_offset", axis_offset)
        if abs(axis_offset) >= source - radius:
            raise InputError(f"axis_offset {axis_offset:g} puts the volume beside the source. Check its unit.")
        if detectors is None:
            up, across = (abs(elevation) + slices / 2) / (source - radius), math.tan(math.asin(radius / source))
            detectors = [2 * math.ceil((source + behind) * slope) + 1 for slope in (up / tall, across / wide)]
        rows, columns = (whole_number("detectors", count) for count in _pair("detectors", detectors))
        center = (columns - 1) / 2 if center is None else _finite("center", center)
        if not 0 <= center <= columns - 1:
            raise InputError(f"center is the axis's detector column, from 0 to {columns - 1}, but it is {center!r}.")

        self.angles = torch.from_numpy(checked_angles(angles, 2 * math.pi))
        super().__init__((channels, slices, height, width), (channels, len(self.angles), rows, columns))
        self.geometry = ConeGeometry(
            shape=(slices, height, width),
            angles=self.angles,
            rows=rows,
            columns=columns,
            source_distance=source,
            detector_distance=behind,
            row_spacing=tall,
            column_spacing=wide,
            center=center,
            center_row=(rows - 1) / 2 if center_row is None else _finite("center_row", center_row),
            axis_offset=axis_offset,
            elevation=elevation,
        )
        _require_sight(self.geometry, radius)
        self.scale = 1.0 if scale is None else positive_number("scale", scale)
        if normalize and scale is None:
            self.scale, self._norm = 1 / self._norm_from_a_flat_volume(rtol=1e-4), 1.0

    def _forward(self, x: Images) -> Measurements:
        projector, stretch, slant = self._parts(x)
        y = projector.project(x.flatten(0, 1), stretch)
        return y.mul_(slant * self.scale).view(-1, *self.output_shape)

    def _adjoint(self, y: Measurements) -> Images:
        projector, stretch, slant = self._parts(y)
        return projector.backproject(y.flatten(0, 1) * (slant * self.scale), stretch).view(-1, *self.input_shape)

    def _parts(self, like: Tensor) -> tuple[ConeProjector, Stretch, Tensor]:
        """The projector, its stretch, and by how much each cell's ray is longer than the fan's ray below it."""
        g = self.geometry
        radius = max(g.shape[1:]) / 2 if self.circle else math.inf
        # Every precision shares the fan's matrix, which is large.
        projector = self.constant("projector", like.new_empty(0).float(), lambda: ConeProjector(g, like.device, radius))
        stretch = self.constant("stretch", like, lambda: projector.stretch(like, ray_weights))
        slant = self.constant(
            "slant", like, lambda: (1 + g.upwards()[:, None] ** 2 / (1 + g.across() ** 2)).sqrt().to(like)
        )
        return projector, stretch, slant

    def initial_guess(self, y: Measurements) -> Images:
        """FDK with the Ram-Lak filter, and weights for uneven angles, a short scan and an offset detector."""
        require_batch("y", y, self.output_shape)
        with full_precision(), torch.autocast("cpu" if y.is_cpu else "cuda", enabled=False):
            x = fdk(y.detach().flatten(0, 1), self._parts(y)[0]).div_(self.scale).view(-1, *self.input_shape)
        return x if (seen := self.support(x)) is None else x.mul_(seen)

    def normal_spectrum(self) -> tuple[tuple[int, ...], Tensor]:
        """views / (π ρ) at the frequency ρ within a slice, for each ray through a voxel, and times a voxel's blur."""
        g = self.geometry
        slices, height, width = g.shape
        grid = tuple(next_fast_len(side, real=True) for side in (slices + 4, height + height // 4, width + width // 4))
        tall, wide = (side * g.source_distance / g.detector_depth for side in (g.row_spacing, g.column_spacing))
        upwards = torch.fft.fftfreq(grid[0]).view(-1, 1, 1)
        rho = torch.hypot(torch.fft.fftfreq(grid[1])[:, None], torch.fft.rfftfreq(grid[2]))
        in_plane = rho.sinc().square() / ((math.pi * rho).square() + max(height, width) ** -2).sqrt()
        density = self.scale**2 * len(self.angles) / (tall * wide)
        return grid, (density * upwards.sinc().square() * in_plane)[None].to(self.device)

    def support(self, like: Tensor) -> Tensor | None:
        g = self.geometry
        return self.constant("support", like, lambda: g.disc(max(g.shape[1:]) / 2).to(like)) if self.circle else None

    def norm(self) -> float:
        if self._norm is None:
            self._norm = self._norm_from_a_flat_volume(rtol=0.03)
        return self._norm

    def _norm_from_a_flat_volume(self, rtol: float) -> float:
        """The matrix has no negative entry, so its leading singular vector is close to that."""
        return self._power_iteration(torch.ones(1, *self.input_shape, dtype=torch.float32, device=self.device), rtol)

    def settings(self) -> dict[str, Any]:
        g = self.geometry
        same = ("center", "source_distance", "detector_distance", "center_row", "axis_offset", "elevation")
        return {name: getattr(g, name) for name in same} | {
            "shape": self.input_shape,
            "angles": self.angles.tolist(),
            "detectors": [g.rows, g.columns],
            "detector_spacing": [g.row_spacing, g.column_spacing],
            "circle": self.circle,
            "scale": self.scale,
        }


def _require_sight(g: ConeGeometry, radius: float) -> None:
    depths = torch.tensor([g.source_distance - radius, g.source_distance + radius])
    seen, heights = g.upwards()[[0, -1], None] * depths, g.heights()
    if seen.min() >= heights[-1] + 0.5 or seen.max() <= heights[0] - 0.5:
        raise InputError(
            f"The detector sees none of the volume: its rays pass at heights of {seen.min():.4g} to {seen.max():.4g}, "
            f"and the slices lie from {heights[0]:.4g} to {heights[-1]:.4g}. Check center_row and elevation."
        )
    if g.column_spacing * g.source_distance / g.detector_depth > 2 * radius:
        raise InputError(
            f"detector_spacing {g.column_spacing:g} makes one cell wider than the volume's shadow. Give it in voxels."
        )


def _pair(name: str, value: Any) -> tuple[Any, Any]:
    """For rows and for columns."""
    values = list(value) if np.ndim(value) == 1 else [value, value]
    if len(values) != 2:
        raise InputError(f"{name} must be one number, or one for rows and one for columns, but it is {value!r}.")
    return values[0], values[1]


def _finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, but it is {value!r}.")
    return float(value)
