"""Three ways to apply ASTRA's projector to single-channel images, and the choice between them."""

import math
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from ppm.batched import Images, Measurements
from ppm.errors import InputError
from ppm.operators.base import LinearOperator
from ppm.operators.sparse import multiply, to_torch_csr
from ppm.operators.tomography.astra_geometry import Geometry
from ppm.operators.tomography.ray_symmetry import SharedRays, share_rays

BACKENDS = ("auto", "sparse", "symmetric", "matrix_free", "astra_cuda")

# A and Aᵀ take 16 bytes an entry, and as much again once a float64 certificate is asked for.
_MOST_ENTRIES = 100_000_000
# Below this saving, the copies of the image cost more time than the shared rows save.
_WORTHWHILE_SAVING = 3
# A smaller matrix stays in the processor's cache as it is.
_WORTHWHILE_ENTRIES = 500_000


def make_projector(geometry: Geometry, backend: str) -> tuple[str, LinearOperator]:
    """The backend's name and its projector. ``"auto"`` takes the fastest with a true transpose that fits in memory."""
    if backend not in BACKENDS:
        raise InputError(f"backend must be one of {', '.join(BACKENDS)}, but it is {backend!r}.")
    if backend in ("auto", "symmetric"):
        shared, fits = share_rays(geometry), geometry.entries() <= _MOST_ENTRIES
        sharing_helps = not fits or (shared.saving >= _WORTHWHILE_SAVING and geometry.entries() >= _WORTHWHILE_ENTRIES)
        if backend == "symmetric" or (sharing_helps and shared.stored.entries() <= _MOST_ENTRIES):
            return "symmetric", _verified_symmetric_projector(geometry, shared)
        backend = "sparse" if fits else "matrix_free"
    if backend == "sparse":
        return backend, SparseProjector(geometry, geometry.matrix())
    return backend, MatrixFreeProjector(geometry, gpu=backend == "astra_cuda")


def _shapes(geometry: Geometry) -> tuple[tuple[int, ...], tuple[int, ...]]:
    return (1, geometry.height, geometry.width), (1, len(geometry.vectors), geometry.detectors)


class SparseProjector(LinearOperator):
    """A and Aᵀ as two CSR matrices; a transposed product with one would be several times slower."""

    may_use_tf32 = False

    def __init__(self, geometry: Geometry, matrix: scipy.sparse.csr_array) -> None:
        super().__init__(*_shapes(geometry))
        self.matrices = {"A": matrix, "At": matrix.T.tocsr()}

    def _product(self, name: str, columns: Tensor) -> Tensor:
        return multiply(self.constant(name, columns, lambda: to_torch_csr(self.matrices[name], columns)), columns)

    def _forward(self, x: Images) -> Measurements:
        return self._product("A", x.flatten(1).T).T.reshape(-1, *self.output_shape)

    def _adjoint(self, y: Measurements) -> Images:
        return self._product("At", y.flatten(1).T).T.reshape(-1, *self.input_shape)


class SymmetricProjector(SparseProjector):
    """One stored row for each group of symmetric rays, applied to all mirrored copies of the image at once.

    Pixels are taken orbit by orbit. A mirroring then only shuffles the few values of each orbit, in one way for all.
    """

    may_use_tf32 = False

    def __init__(self, geometry: Geometry, shared: SharedRays) -> None:
        matrix, members = shared.stored.matrix(), shared.orbits.ravel()
        column_of_pixel = np.unique(members, return_index=True)[1].astype(matrix.indices.dtype)
        by_orbit = (matrix.data, column_of_pixel[matrix.indices], matrix.indptr)
        super().__init__(geometry, scipy.sparse.csr_array(by_orbit, (matrix.shape[0], len(members))).sorted_indices())
        self.order, self.copies = shared.shuffles.shape
        self.indices = {"members": shared.orbits.T.ravel(), "shuffles": shared.shuffles.ravel(), "slots": shared.slots}

    def _index(self, name: str, like: Tensor) -> Tensor:
        return self.constant(name, like, lambda: torch.from_numpy(self.indices[name]).to(like.device))

    def _forward(self, x: Images) -> Measurements:
        by_orbit = x.flatten(1).gather(1, self._index("members", x).expand(len(x), -1)).T
        mirrored = self._mirror(by_orbit.reshape(self.order, -1, len(x)))
        sums = self._product("A", mirrored.view(-1, self.copies * len(x))).view(-1, len(x)).T
        return sums.gather(1, self._index("slots", x).expand(len(x), -1)).view(-1, *self.output_shape)

    def _adjoint(self, y: Measurements) -> Images:
        sums = _scatter(y.flatten(1), self._index("slots", y), self.matrices["A"].shape[0] * self.copies)
        mirrored = self._product("At", sums.T.reshape(-1, self.copies * len(y)))
        by_orbit = self._unmirror(mirrored.view(-1, self.order * self.copies, len(y))).view(-1, len(y)).T
        return _scatter(by_orbit, self._index("members", y), math.prod(self.input_shape)).view(-1, *self.input_shape)

    def _mirror(self, values: Tensor) -> Tensor:
        """(member, orbit, image) → (orbit, member and copy, image)."""
        if _shuffles_by_product(values):
            return torch.mm(values.squeeze(2).t(), self._shuffle_matrix(values))
        return values.transpose(0, 1).contiguous().index_select(1, self._index("shuffles", values))

    def _unmirror(self, values: Tensor) -> Tensor:
        """The transpose of ``_mirror``."""
        if _shuffles_by_product(values):
            return torch.mm(self._shuffle_matrix(values), values.squeeze(2).t())
        sums = values.new_zeros(self.order, len(values), values.shape[2])
        return sums.index_add_(0, self._index("shuffles", values), values.transpose(0, 1))

    def _shuffle_matrix(self, like: Tensor) -> Tensor:
        return self.constant(
            "shuffle matrix", like, lambda: torch.eye(self.order, dtype=like.dtype)[:, self.indices["shuffles"]]
        )


def _shuffles_by_product(values: Tensor) -> bool:
    """For one image, a product with zeros and ones is several times faster than indexing, and as exact unless TF32 or
    bf16 may stand in for float32."""
    if values.shape[2] != 1 or not values.is_cpu:
        return False
    return torch.backends.mkldnn.matmul.fp32_precision in ("none", "ieee")  # type: ignore[attr-defined]


def _scatter(rows: Tensor, indices: Tensor, length: int) -> Tensor:
    return rows.new_zeros(len(rows), length).scatter_add_(1, indices.expand(len(rows), -1), rows)


def _verified_symmetric_projector(geometry: Geometry, shared: SharedRays) -> SymmetricProjector:
    """ASTRA gives a ray that runs along a pixel edge to one side, which is not symmetric. Each gets its own row."""
    projector = SymmetricProjector(geometry, shared)
    probe = np.random.default_rng(0).standard_normal((geometry.height, geometry.width), np.float32)
    expected = geometry.project(probe).ravel()
    error = np.abs(projector(torch.from_numpy(probe)[None, None]).numpy().ravel() - expected)
    # ASTRA steps along a ray in float32, so its own error grows with the image's side.
    different = error > 2e-5 * max(geometry.height, geometry.width) * expected.std()
    return SymmetricProjector(geometry, share_rays(geometry, alone=different)) if different.any() else projector


class MatrixFreeProjector(LinearOperator):
    """ASTRA's own calls, in float32. On the CPU the views are split among torch's threads.

    A GPU is asked for only by the first call, so that a login node can build the operator.
    """

    may_use_tf32 = False

    def __init__(self, geometry: Geometry, gpu: bool) -> None:
        super().__init__(*_shapes(geometry))
        self.geometry, self.gpu, self.adjoint_is_approximate = geometry, gpu, gpu
        if gpu:
            warnings.warn(
                "ASTRA's CUDA backprojector is not the transpose of its projector, so solutions carry no error bound. "
                "backend='auto' has a true transpose.",
                stacklevel=2,
            )

    @property
    def rounding(self) -> float:
        return 4e-6

    def _forward(self, x: Images) -> Measurements:
        gpu = self._gpu_index(x)

        def project(image: NDArray) -> NDArray:
            return np.concatenate(self._over_views(lambda part, _: part.project(image, gpu)))

        return _on_host(project, x)

    def _adjoint(self, y: Measurements) -> Images:
        gpu = self._gpu_index(y)

        def backproject(sinogram: NDArray) -> NDArray:
            return np.sum(self._over_views(lambda part, views: part.backproject(sinogram[views], gpu)), axis=0)

        return _on_host(backproject, y)

    def _gpu_index(self, batch: Tensor) -> int | None:
        """That of the batch, or else of the operator. Left to itself, ASTRA puts every rank's work on the first."""
        indices = (device.index for device in (batch.device, self.device) if device.type == "cuda")
        return (next(indices, 0) or 0) if self.gpu else None

    def _over_views(self, work: Callable[[Geometry, NDArray], NDArray]) -> list[NDArray]:
        vectors = self.geometry.vectors
        groups = np.array_split(np.arange(len(vectors)), 1 if self.gpu else min(torch.get_num_threads(), len(vectors)))
        with ThreadPoolExecutor(len(groups)) as pool:
            return list(pool.map(lambda views: work(self.geometry.with_views(vectors[views]), views), groups))


def _on_host(function: Callable[[NDArray], NDArray], batch: Tensor) -> Tensor:
    results = [function(item[0]) for item in batch.detach().float().cpu().numpy()]
    return torch.from_numpy(np.stack(results)[:, None]).to(batch)
