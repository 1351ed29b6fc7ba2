"""All that we ask of ASTRA. It is imported late, because it has no wheel for some platforms."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Self

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ppm.errors import InputError

# ASTRA exports float64 with explicit zeros, so a matrix is built in pieces of about this many entries.
_ENTRIES_PER_PIECE = 8_000_000


def astra_available() -> bool:
    """Whether ASTRA is installed and loads on this platform."""
    try:
        _astra()
    except ValueError:
        return False
    return True


def require_astra_gpu() -> None:
    """Without a GPU, ASTRA's CUDA projector would leave its output untouched and say nothing."""
    if not _astra().use_cuda():
        raise InputError("backend='astra_cuda' needs a GPU that ASTRA can use, and there is none. Use backend='auto'.")


def _astra() -> ModuleType:
    try:
        import astra
    except (ImportError, OSError) as error:
        raise InputError(
            f"CT needs astra-toolbox, which did not load: {error}. It has wheels for Linux x86-64 and Windows only; "
            "elsewhere install it with conda, or use another operator, such as deblur."
        ) from error
    return astra


@dataclass(frozen=True)
class Geometry:
    """A scan in ASTRA's vector form, in pixels, with the origin at the image's centre and y upwards.

    For each view, ``vectors`` holds three (x, y) pairs: the source (or, for a parallel beam, the rays' direction), the
    detector's centre, and the step from one detector to the next.
    """

    fan: bool
    vectors: NDArray[np.float64]
    detectors: int
    height: int
    width: int

    def with_views(self, vectors: NDArray[np.float64]) -> Self:
        return replace(self, vectors=vectors)

    def single_rays(self) -> Self:
        """The same scan, with each ray as a view of one detector."""
        rays = np.repeat(self.vectors[:, None], self.detectors, axis=1)
        rays[:, :, 1] += (np.arange(self.detectors) - (self.detectors - 1) / 2)[:, None] * rays[:, :, 2]
        return replace(self, vectors=rays.reshape(-1, 3, 2), detectors=1)

    def lines(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """For the central ray of each view, the n and t of its equation n · p = t, with ‖n‖ = 1."""
        source, point = self.vectors[:, 0], self.vectors[:, 1]
        direction = point - source if self.fan else source
        normal = direction[:, ::-1] * [-1, 1] / np.linalg.norm(direction, axis=1, keepdims=True)
        return normal, (normal * point).sum(1)

    def entries(self) -> float:
        """About how many entries the projection matrix has."""
        normal, t = self.single_rays().lines()
        reach = np.abs(normal) @ [self.width, self.height] / 2
        return float((np.abs(t) < reach).sum()) * 1.4 * np.sqrt(self.height * self.width)

    def matrix(self) -> scipy.sparse.csr_array:
        """The projection matrix, float32, with a row for each ray and a column for each pixel."""
        astra, pieces = _astra(), []
        step = max(1, _ENTRIES_PER_PIECE // (2 * max(self.height, self.width) * self.detectors))
        for start in range(0, len(self.vectors), step):
            with self.with_views(self.vectors[start : start + step])._projector(gpu=None) as projector:
                matrix_id = astra.projector.matrix(projector)
                try:
                    piece = scipy.sparse.csr_array(astra.matrix.get(matrix_id), dtype=np.float32)
                finally:
                    astra.matrix.delete(matrix_id)
            piece.eliminate_zeros()
            pieces.append(piece)
        return scipy.sparse.vstack(pieces, format="csr")

    def project(self, image: NDArray[np.float32], gpu: int | None = None) -> NDArray[np.float32]:
        sinogram = np.zeros((len(self.vectors), self.detectors), np.float32)
        with self._projector(gpu) as projector:
            _astra().projector.direct_FP(projector, np.ascontiguousarray(image), out=sinogram)
        return sinogram

    def backproject(self, sinogram: NDArray[np.float32], gpu: int | None = None) -> NDArray[np.float32]:
        image = np.zeros((self.height, self.width), np.float32)
        with self._projector(gpu) as projector:
            _astra().projector.direct_BP(projector, np.ascontiguousarray(sinogram), out=image)
        return image

    @contextmanager
    def _projector(self, gpu: int | None) -> Iterator[int]:
        """ASTRA's ids leak unless deleted and do not pickle, so none outlives a call. ``gpu`` is a device's index."""
        if gpu is not None:
            require_astra_gpu()
        astra = _astra()
        beam, kernel = ("fanflat_vec", "line_fanflat") if self.fan else ("parallel_vec", "linear")
        projector = astra.create_projector(
            kernel if gpu is None else "cuda",
            astra.create_proj_geom(beam, self.detectors, self.vectors.reshape(-1, 6)),
            astra.create_vol_geom(self.height, self.width),
            None if gpu is None else {"GPUindex": gpu},
        )
        try:
            yield projector
        finally:
            astra.projector.delete(projector)
