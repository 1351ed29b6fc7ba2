"""X-ray CT: ASTRA's projectors or the Fourier slice theorem, times one scale factor."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ppm.batched import Images, Measurements
from ppm.checks import positive_number, require_batch, whole_number
from ppm.errors import InputError
from ppm.operators.base import LinearOperator
from ppm.operators.general import checked_shape
from ppm.operators.rotations import Rotations, even_turns
from ppm.operators.tomography.astra_geometry import Geometry
from ppm.operators.tomography.backprojection import (
    continued,
    is_full_turn,
    overlap_weights,
    ramp_filtered,
    view_weights,
)
from ppm.operators.tomography.cone_geometry import ConeGeometry
from ppm.operators.tomography.fdk import fan_fbp
from ppm.operators.tomography.fourier_projector import FourierProjector, disc_coupling
from ppm.operators.tomography.projectors import make_projector
from ppm.operators.tomography.ray_symmetry import ray_permutations

Angles = int | Tensor | ArrayLike

# Pixels times views that ASTRA's CPU calls project in about a second.
_PIXELS_FOR_A_NORM = 2**27


class _Tomography(LinearOperator):
    """What all beams share. Each channel is projected on its own."""

    may_use_tf32 = False
    subject = "ct"
    measures_projections = True
    period: float
    """The angle after which the views repeat."""

    def __init__(
        self,
        shape: tuple[int, ...],
        angles: Angles,
        detectors: int,
        center: float | None,
        normalize: bool,
        scale: float | None,
        backend: str,
    ) -> None:
        radians = checked_angles(angles, self.period)
        detectors = whole_number("detectors", detectors)
        middle = (detectors - 1) / 2
        center = middle if center is None else center
        if isinstance(center, str) or not 0 <= center <= detectors - 1:
            raise InputError(f"center is the axis's detector column, from 0 to {detectors - 1}, but it is {center!r}.")
        super().__init__(shape, (shape[0], len(radians), detectors))
        self.angles, self.detectors, self.center = torch.from_numpy(radians), detectors, float(center)

        towards_source = np.stack([np.sin(radians), -np.cos(radians)], axis=1)
        vectors = self._vectors(towards_source, along_detector=np.stack([np.cos(radians), np.sin(radians)], axis=1))
        vectors[:, 1] += (middle - self.center) * vectors[:, 2]
        self._geometry = Geometry(isinstance(self, FanBeam), vectors, detectors, *shape[1:])
        self.backend, self.projector = self._make_projector(backend)
        self.adjoint_is_approximate = self.projector.adjoint_is_approximate
        self.normal_is_convolution = self.projector.normal_is_convolution

        self.scale = 1.0 if scale is None else positive_number("scale", scale)
        if normalize and scale is None:
            self.scale = 1 / self._projector_norm()
            self._norm = 1.0

    @property
    def rounding(self) -> float:
        return self.projector.rounding

    def _vectors(self, towards_source: NDArray, along_detector: NDArray) -> NDArray:
        raise NotImplementedError

    def _make_projector(self, backend: str) -> tuple[str, LinearOperator]:
        return make_projector(self._geometry, backend)

    def _projector_norm(self) -> float:
        # The matrix has no negative entry, so its leading singular vector is close to a flat image.
        flat = torch.ones(1, *self.projector.input_shape).double()
        if self.backend != "astra_cuda":
            return self.projector._power_iteration(flat, rtol=1e-7)
        # On the CPU, as the GPU is not yet known. Each view adds alike to ‖A‖², so a large scan lends a sample.
        views = self._geometry.vectors
        sample = views[:: math.ceil(len(views) * flat.numel() / _PIXELS_FOR_A_NORM)]
        projector = make_projector(self._geometry.with_views(sample), "matrix_free")[1]
        return projector._power_iteration(flat, rtol=1e-5) * math.sqrt(len(views) / len(sample))

    def _forward(self, x: Images) -> Measurements:
        sinograms = self.projector._forward(x.reshape(-1, *self.projector.input_shape))
        return _scaled(sinograms, self.scale).view(-1, *self.output_shape)

    def _adjoint(self, y: Measurements) -> Images:
        images = self.projector._adjoint(y.reshape(-1, *self.projector.output_shape))
        return _scaled(images, self.scale).view(-1, *self.input_shape)

    def _normal(self, x: Images) -> Images:
        images = self.projector._normal(x.reshape(-1, *self.projector.input_shape))
        return _scaled(images, self.scale**2).view(-1, *self.input_shape)

    def support(self, like: Tensor) -> Tensor | None:
        return self.projector.support(like)

    def symmetries(self) -> list[tuple[Tensor, Tensor]]:
        channels = torch.arange(self.output_shape[0])[:, None] * math.prod(self.output_shape[1:])
        found = ray_permutations(self._geometry)
        return [(torch.from_numpy(G), (channels + torch.from_numpy(rays)).flatten()) for G, rays in found]

    def _common_settings(self) -> dict[str, Any]:
        return {
            "shape": self.input_shape,
            "angles": self.angles.tolist(),
            "detectors": self.detectors,
            "center": self.center,
            "scale": self.scale,
            "backend": self.backend,
        }

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()}, {self.backend})"


class ParallelBeam(_Tomography):
    """y = scale × ASTRA's ``linear`` projection of x, with pixels and detectors of width 1.

    The first guess is filtered backprojection. ``backend="auto"`` chooses among the first three of these:

    - ``sparse`` is ASTRA's matrix and its transpose, as CSR. It serves a small scan, or one with little symmetry.
    - ``symmetric`` keeps one row for each set of mirrored rays, an eighth for even views of a square. It is taken if
      that saves two thirds, or nothing else fits.
    - ``matrix_free`` uses ASTRA's CPU calls, in float32. It is taken if over 100 million entries would be stored.
    - ``astra_cuda`` uses ASTRA's CUDA calls. Their transpose is inexact, so ``error_bound`` is ``inf``.

    ASTRA steps along a ray in float32, and its rounding is not symmetric. So at 128², ``symmetric`` differs from
    ASTRA's own projection by about 1e-5 on a picture and 2e-4 on white noise, and ``sparse`` by a tenth of that. Each
    has its exact transpose.

    Args:
        shape: (channel, height, width) of x. A sinogram is (channel, views, detectors).
        angles: the angles in radians, or how many to spread evenly over 180°.
        detectors: how many there are; by default enough to see the corners.
        center: the detector column that the rotation axis falls on; by default the middle, (detectors − 1) / 2.
        normalize: choose the scale so that ‖A‖ = 1. Otherwise it is 1.
        scale: a scale to use instead.
        backend: ``"auto"``, ``"sparse"``, ``"symmetric"``, ``"matrix_free"`` or ``"astra_cuda"``.

    Raises:
        InputError: If ASTRA is not installed, or the geometry is not valid.
    """

    period = math.pi

    def __init__(
        self,
        shape: Sequence[int],
        angles: Angles,
        detectors: int | None = None,
        center: float | None = None,
        normalize: bool = True,
        *,
        scale: float | None = None,
        backend: str = "auto",
    ) -> None:
        shape = checked_shape(shape, axes=3)
        if detectors is None:
            detectors = 2 * math.ceil(math.hypot(*shape[1:]) / 2) + 1
        super().__init__(shape, angles, detectors, center, normalize, scale, backend)
        reach = min(self.center + 0.5, self.detectors - 0.5 - self.center)
        self.is_shift_invariant = even_turns(self.angles) is not None and 2 * reach >= math.hypot(*shape[1:])

    def _vectors(self, towards_source: NDArray, along_detector: NDArray) -> NDArray:
        return np.stack([towards_source, np.zeros_like(towards_source), along_detector], axis=1)

    def initial_guess(self, y: Measurements) -> Images:
        """Filtered backprojection with the Ram-Lak filter.

        Where the image is wider than the detector, each view is continued to the image's rim.
        """
        require_batch("y", y, self.output_shape)
        sides = (self.center + 0.5, self.detectors - 0.5 - self.center)
        before, after = (max(0, math.floor(self._rim() - side)) for side in sides)
        if (before or after) and max(sides) > 1.5 * min(sides) and is_full_turn(self.angles):
            y = y * overlap_weights(self.detectors, self.center).to(y)
        weights = self.constant("view weights", y, lambda: view_weights(self.angles, self.period).to(y))
        filtered = ramp_filtered(continued(y, before, after)) * weights[:, None]
        return self._wider_adjoint(filtered, before) / self.scale**2

    def _rim(self) -> float:
        """How many detectors from the axis the ray lies that touches the image's inscribed circle."""
        return max(self.input_shape[1:]) / 2

    def _wider_adjoint(self, y: Measurements, before: int) -> Images:
        """Aᵀy, for views that have ``before`` more columns in front, and any number behind."""
        if y.shape[-1] == self.detectors:
            return self.adjoint(y)

        def make() -> FourierParallelBeam:
            center = self.center + before
            return FourierParallelBeam(self.input_shape, self.angles, y.shape[-1], center, scale=self.scale)

        return self.constant("wider", y, make).adjoint(y)

    def settings(self) -> dict[str, Any]:
        return self._common_settings()


class FourierParallelBeam(ParallelBeam):
    """The scan of `ParallelBeam` by the Fourier slice theorem, in torch alone: quick to build and to apply at any size.

    Where the detector sees the whole image in every view, as it does by default, ``normal_is_convolution``.

    Args:
        circle: confine the image to the circle that every view sees, and ignore the pixels outside it. AᵀA is then a
            convolution on a narrow detector too. It is wrong for an object that reaches beyond that circle.

    The other arguments are those of `ParallelBeam`. There is only one backend.
    """

    def __init__(
        self,
        shape: Sequence[int],
        angles: Angles,
        detectors: int | None = None,
        center: float | None = None,
        normalize: bool = True,
        *,
        scale: float | None = None,
        backend: str = "auto",
        circle: bool = False,
    ) -> None:
        if not isinstance(circle, bool | np.bool_):
            raise InputError(f"circle must be true or false, but it is {circle!r}.")
        self.circle = bool(circle)
        super().__init__(shape, angles, detectors, center, normalize, scale=scale, backend=backend)

    def _make_projector(self, backend: str) -> tuple[str, LinearOperator]:
        if backend not in ("auto", "fourier"):
            raise InputError(f"FourierParallelBeam has no backend {backend!r}. Leave it out, or use ParallelBeam.")
        _, height, width = self.input_shape
        return "fourier", FourierProjector(height, width, self.angles, self.detectors, self.center, self.circle)

    def _rim(self) -> float:
        return 0 if self.circle else super()._rim()

    def rotations(self) -> Rotations | None:
        if (turns := even_turns(self.angles)) is None:
            return None
        radius = min(self.center + 0.5, self.detectors - 0.5 - self.center)
        is_round = self.circle and 2 * radius <= min(self.input_shape[1:]) + 1
        coupling = partial(disc_coupling, detectors=self.detectors, radius=radius, scale=self.scale)
        return Rotations(self.angles, turns, self.detectors, self.center, coupling if is_round else None)

    def norm(self) -> float:
        if self._norm is None:
            self._norm = self.scale * self._projector_norm()
        return self._norm

    def _projector_norm(self) -> float:
        """By power iteration on AᵀA from a flat image, in which each step gains about a digit."""
        x, estimate = torch.ones(1, *self.projector.input_shape, dtype=torch.float32, device=self.device), 0.0
        for _ in range(50):
            previous, x = estimate, self.projector.normal(x / x.square().sum().sqrt())
            if not (estimate := math.sqrt(x.square().sum())):
                raise InputError("The detector sees no pixel of the image. Check detectors and center.")
            if estimate - previous < 2e-3 * estimate:
                break
        return math.sqrt(estimate)

    def settings(self) -> dict[str, Any]:
        return {**self._common_settings(), "circle": self.circle}


class FanBeam(_Tomography):
    """y = scale × ASTRA's ``line_fanflat`` projection of x: a point source and a flat detector.

    Args:
        angles: the angles in radians, or how many to spread evenly over 360°.
        source_distance: from the source to the axis, in pixels; by default twice the image's longer side.
        detector_distance: from the axis to the detector; by default 0, a detector through the axis.
        detector_spacing: the width of one detector, in pixels.

    The other arguments are those of `ParallelBeam`.
    """

    period = 2 * math.pi

    def __init__(
        self,
        shape: Sequence[int],
        angles: Angles,
        detectors: int | None = None,
        center: float | None = None,
        normalize: bool = True,
        *,
        source_distance: float | None = None,
        detector_distance: float = 0.0,
        detector_spacing: float = 1.0,
        scale: float | None = None,
        backend: str = "auto",
    ) -> None:
        shape = checked_shape(shape, axes=3)
        radius = math.hypot(*shape[1:]) / 2
        source = 2.0 * max(shape[1:]) if source_distance is None else source_distance
        self.source_distance = positive_number("source_distance", source)
        if self.source_distance <= radius:
            raise InputError(f"source_distance {source} puts the source inside the image. Make it over {radius:.1f}.")
        self.detector_distance = (
            0.0 if detector_distance == 0 else positive_number("detector_distance", detector_distance)
        )
        self.detector_spacing = positive_number("detector_spacing", detector_spacing)
        if detectors is None:
            reach = (self.source_distance + self.detector_distance) * math.tan(math.asin(radius / source))
            detectors = 2 * math.ceil(reach / self.detector_spacing) + 1
        super().__init__(shape, angles, detectors, center, normalize, scale, backend)

    def _vectors(self, towards_source: NDArray, along_detector: NDArray) -> NDArray:
        source, detector = self.source_distance * towards_source, -self.detector_distance * towards_source
        return np.stack([source, detector, self.detector_spacing * along_detector], axis=1)

    def initial_guess(self, y: Measurements) -> Images:
        """Filtered backprojection, with weights for the fan, uneven angles, a short scan and an offset detector."""
        require_batch("y", y, self.output_shape)
        geometry = ConeGeometry(
            shape=(1, self.input_shape[1], self.input_shape[2]),
            angles=self.angles,
            rows=1,
            columns=self.detectors,
            source_distance=self.source_distance,
            detector_distance=self.detector_distance,
            row_spacing=self.detector_spacing,
            column_spacing=self.detector_spacing,
            center=self.center,
        )
        return fan_fbp(y.flatten(0, 1), geometry).view(-1, *self.input_shape) / self.scale

    def settings(self) -> dict[str, Any]:
        distances = {"source_distance": self.source_distance, "detector_distance": self.detector_distance}
        return {**self._common_settings(), **distances, "detector_spacing": self.detector_spacing}


def _scaled(columnwise: Tensor, scale: float) -> Tensor:
    """Scale a fresh result in place. A batch leaves the sparse product transposed, so it is made contiguous too."""
    return columnwise.contiguous().mul_(scale)


def checked_angles(angles: Angles, period: float) -> NDArray[np.float64]:
    values = np.array(angles.detach().cpu().numpy() if isinstance(angles, Tensor) else angles)
    if values.ndim == 0:
        count = whole_number("angles, when it is a count,", values.item())
        return np.arange(count) * period / count
    if values.ndim != 1 or not len(values) or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError("angles must be a count, or a flat list of finite angles in radians.")
    if np.ptp(values) > 4 * math.pi and _looks_like_degrees(values):
        warnings.warn(
            f"The angles span {np.ptp(values):.4g} radians, which looks like degrees. If so, convert with np.deg2rad.",
            stacklevel=4,
        )
    return values.astype(np.float64)


def _looks_like_degrees(values: NDArray) -> bool:
    """Golden angles span many turns in radians too, but unlike degrees they step by the golden ratio of a turn."""
    golden = math.pi * (math.sqrt(5) - 1) / 2 * np.array([1, 2, math.sqrt(5) - 1, (math.sqrt(5) - 1) / 2])
    return not np.isclose(np.median(np.abs(np.diff(values))), golden, rtol=1e-3).any()
