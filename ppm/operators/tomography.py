"""X-ray CT: ASTRA's projectors, times one scale factor."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy.fft import next_fast_len
from torch import Tensor

from ppm.batched import Images, Measurements
from ppm.checks import positive_number, require_batch, whole_number
from ppm.errors import InputError
from ppm.operators.astra_geometry import Geometry
from ppm.operators.base import LinearOperator, checked_shape
from ppm.operators.projectors import make_projector
from ppm.operators.ray_symmetry import ray_permutations

Angles = int | Tensor | ArrayLike


class _Tomography(LinearOperator):
    """What both beams share. Each channel is projected on its own."""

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
        radians = _checked_angles(angles, self.period)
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
        self.backend, self.projector = make_projector(self._geometry, backend)
        self.adjoint_is_approximate = self.projector.adjoint_is_approximate

        self.scale = 1.0 if scale is None else positive_number("scale", scale)
        if normalize and scale is None:
            # The matrix has no negative entry, so its leading singular vector is close to a flat image.
            self.scale = 1 / self.projector._power_iteration(torch.ones(1, 1, *shape[1:]).double(), rtol=1e-7)
            self._norm = 1.0

    @property
    def rounding(self) -> float:
        return self.projector.rounding

    def _vectors(self, towards_source: NDArray, along_detector: NDArray) -> NDArray:
        raise NotImplementedError

    def _forward(self, x: Images) -> Measurements:
        sinograms = self.projector._forward(x.reshape(-1, *self.projector.input_shape))
        return _scaled(sinograms, self.scale).view(-1, *self.output_shape)

    def _adjoint(self, y: Measurements) -> Images:
        images = self.projector._adjoint(y.reshape(-1, *self.projector.output_shape))
        return _scaled(images, self.scale).view(-1, *self.input_shape)

    def initial_guess(self, y: Measurements) -> Images:
        """Filtered backprojection with the Ram-Lak filter. For a fan it leaves out the distance weights."""
        require_batch("y", y, self.output_shape)
        length = next_fast_len(2 * self.detectors, real=True)
        lag = torch.arange(length, dtype=y.dtype, device=y.device)
        lag = torch.minimum(lag, length - lag)
        taps = torch.where(lag % 2 == 1, -1 / (math.pi * lag) ** 2, 0.25 * (lag == 0))
        filtered = torch.fft.irfft(torch.fft.rfft(y, length) * torch.fft.rfft(taps).real, length)
        weights = self.constant("view weights", y, lambda: _view_weights(self.angles, self.period).to(y))
        return self.adjoint(filtered[..., : self.detectors] * weights[:, None]) / self.scale**2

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

    Args:
        shape: (channel, height, width) of x. A sinogram is (channel, views, detectors).
        angles: the angles in radians, or how many to spread evenly over 180°.
        detectors: how many there are; by default enough to see the corners.
        center: the detector column that the rotation axis falls on; by default the middle, (detectors − 1) / 2.
        normalize: choose the scale so that ‖A‖ = 1. Otherwise it is 1.
        scale: a scale to use instead.
        backend: ``"auto"``, ``"sparse"``, ``"symmetric"``, ``"matrix_free"`` or ``"astra_cuda"``.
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

    def _vectors(self, towards_source: NDArray, along_detector: NDArray) -> NDArray:
        return np.stack([towards_source, np.zeros_like(towards_source), along_detector], axis=1)

    def settings(self) -> dict[str, Any]:
        return self._common_settings()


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

    def settings(self) -> dict[str, Any]:
        distances = {"source_distance": self.source_distance, "detector_distance": self.detector_distance}
        return {**self._common_settings(), **distances, "detector_spacing": self.detector_spacing}


def _scaled(columnwise: Tensor, scale: float) -> Tensor:
    """Scale a fresh result in place. A batch leaves the sparse product transposed, so it is made contiguous too."""
    return columnwise.contiguous().mul_(scale)


def _checked_angles(angles: Angles, period: float) -> NDArray[np.float64]:
    values = np.array(angles.detach().cpu().numpy() if isinstance(angles, Tensor) else angles)
    if values.ndim == 0:
        count = whole_number("angles, when it is a count,", values.item())
        return np.arange(count) * period / count
    if values.ndim != 1 or not len(values) or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError("angles must be a count, or a flat list of finite angles in radians.")
    if np.ptp(values) > 4 * math.pi:
        warnings.warn(
            f"The angles span {np.ptp(values):.4g} radians, which looks like degrees. If so, convert with np.deg2rad.",
            stacklevel=4,
        )
    return values.astype(np.float64)


def _view_weights(angles: Tensor, period: float) -> Tensor:
    """Each view's share of the half turn: half the gap to either neighbour, where a missing wedge is no gap."""
    ordered, order = torch.sort(angles % period)
    gaps = torch.diff(ordered, append=ordered[:1] + period).clamp(max=4 * period / len(angles))
    return ((gaps + gaps.roll(1)) * math.pi / (2 * period))[order.argsort()]
