"""Three ways to apply ASTRA's projector to single-channel images, and the choice between them."""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from ppm.batched import Images, Measurements
from ppm.operators.astra_geometry import Geometry, require_astra_gpu
from ppm.operators.base import LinearOperator
from ppm.operators.ray_symmetry import SharedRays, share_rays
from ppm.operators.sparse import multiply, to_torch_csr

BACKENDS = ("auto", "sparse", "symmetric", "matrix_free", "astra_cuda")

# A and Aᵀ take 16 bytes an entry, and as much again once a float64 certificate is asked for.
_MOST_ENTRIES = 100_000_000
# Below this saving, the copies of the image cost more time than the shared rows save.
_WORTHWHILE_SAVING = 3


def make_projector(geometry: Geometry, backend: str) -> tuple[str, LinearOperator]:
    """The backend's name and its projector. ``"auto"`` takes the fastest with a true transpose that fits in memory."""
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(BACKENDS)}, but it is {backend!r}.")
    if backend in ("auto", "symmetric"):
        shared, fits = share_rays(geometry), geometry.entries() <= _MOST_ENTRIES
        sharing_helps = shared.saving >= _WORTHWHILE_SAVING or not fits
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
    """One stored row for each group of symmetric rays, applied to all mirrored copies of the image at once."""

    def __init__(self, geometry: Geometry, shared: SharedRays) -> None:
        super().__init__(geometry, shared.stored.matrix())
        self.rows, self.pixels = self.matrices["A"].shape
        self.copies = shared.pixel_orders.shape[1]
        unmirror = np.argsort(shared.pixel_orders, axis=0) * self.copies + np.arange(self.copies)
        self.indices = {"mirror": shared.pixel_orders.ravel(), "unmirror": unmirror.T.ravel(), "slots": shared.slots}

    def _index(self, name: str, like: Tensor) -> Tensor:
        return self.constant(name, like, lambda: torch.from_numpy(self.indices[name]).to(like.device))

    def _forward(self, x: Images) -> Measurements:
        mirrored = _columns(x).index_select(0, self._index("mirror", x))
        sums = self._product("A", mirrored.view(self.pixels, -1)).view(-1, *mirrored.shape[1:])
        return sums.index_select(0, self._index("slots", x)).t().reshape(-1, *self.output_shape)

    def _adjoint(self, y: Measurements) -> Images:
        rays = _columns(y)
        sums = rays.new_zeros(self.rows * self.copies, *rays.shape[1:]).index_add_(0, self._index("slots", y), rays)
        mirrored = self._product("At", sums.view(self.rows, -1)).view(-1, *rays.shape[1:])
        aligned = mirrored.index_select(0, self._index("unmirror", y)).view(self.copies, self.pixels, -1)
        return aligned.sum(0).T.reshape(-1, *self.input_shape)


def _columns(batch: Tensor) -> Tensor:
    """A column for each item. A single item becomes a vector, for which indexing has a much faster kernel."""
    return batch.flatten(1).T.contiguous().squeeze(1)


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
    """ASTRA's own calls, in float32. On the CPU the views are split among torch's threads."""

    def __init__(self, geometry: Geometry, gpu: bool) -> None:
        super().__init__(*_shapes(geometry))
        self.geometry, self.gpu, self.adjoint_is_approximate = geometry, gpu, gpu
        if gpu:
            require_astra_gpu()
            warnings.warn(
                "ASTRA's CUDA backprojector is not the transpose of its projector, so solutions carry no error bound. "
                "backend='auto' has a true transpose.",
                stacklevel=2,
            )

    @property
    def rounding(self) -> float:
        return 4e-6

    def _forward(self, x: Images) -> Measurements:
        def project(image: NDArray) -> NDArray:
            return np.concatenate(self._over_views(lambda part, _: part.project(image, self.gpu)))

        return _on_host(project, x)

    def _adjoint(self, y: Measurements) -> Images:
        def backproject(sinogram: NDArray) -> NDArray:
            return np.sum(self._over_views(lambda part, views: part.backproject(sinogram[views], self.gpu)), axis=0)

        return _on_host(backproject, y)

    def _over_views(self, work: Callable[[Geometry, NDArray], NDArray]) -> list[NDArray]:
        vectors = self.geometry.vectors
        groups = np.array_split(np.arange(len(vectors)), 1 if self.gpu else min(torch.get_num_threads(), len(vectors)))
        with ThreadPoolExecutor(len(groups)) as pool:
            return list(pool.map(lambda views: work(self.geometry.with_views(vectors[views]), views), groups))


def _on_host(function: Callable[[NDArray], NDArray], batch: Tensor) -> Tensor:
    results = [function(item[0]) for item in batch.detach().float().cpu().numpy()]
    return torch.from_numpy(np.stack(results)[:, None]).to(batch)
