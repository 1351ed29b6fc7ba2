"""Rays that are mirror images or quarter turns of each other share one row of the projection matrix.

A symmetry G of the pixel grid carries a ray onto another, and the image x onto G x. The first ray's integral of x is
the second's integral of G x. Evenly spaced views of a square need an eighth of the rows, each applied to eight images.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ppm.operators.tomography.astra_geometry import Geometry

# Rays that stay this close, in pixels, across the image count as one. ASTRA's own float32 rounding is of that order.
_SAME_RAY = 1e-4


@dataclass(frozen=True)
class SharedRays:
    """Ray i of the scan is stored ray ``slots[i] // copies`` applied to copy ``slots[i] % copies`` of the image."""

    stored: Geometry
    slots: NDArray[np.int64]
    orbits: NDArray[np.int64]
    """(orbit, member): the pixels that the symmetries carry onto each other. One on a mirror axis appears twice."""
    shuffles: NDArray[np.int64]
    """(member, copy): the member of its orbit that each pixel shows in each copy."""

    @property
    def saving(self) -> float:
        return len(self.slots) / len(self.stored.vectors)


def share_rays(geometry: Geometry, alone: NDArray[np.bool_] | None = None) -> SharedRays:
    """Group the rays of a scan by symmetry. Those marked ``alone`` keep a row of their own."""
    rays = geometry.single_rays()
    symmetries = _grid_symmetries(geometry.height, geometry.width)
    normal, t = rays.lines()
    # The standard member of each group has t ≥ 0 and its normal in the first quadrant, or on a square the first octant.
    normal = np.where(t[:, None] < 0, -normal, normal)
    chosen = np.argmax(np.einsum("gij,rj,i->rg", symmetries, normal, [2.0, 1.0], optimize=True), axis=1)
    own_row = np.zeros(len(t))
    if alone is not None:
        chosen[alone], own_row[alone] = 0, 1 + np.flatnonzero(alone)
    x, y = np.einsum("rij,rj->ir", symmetries[chosen], normal)
    angle = np.arctan2(y, x) * max(geometry.height, geometry.width) / 2
    keys = np.stack([_clusters(angle), _clusters(np.abs(t)), own_row], axis=1)
    _, first, row = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    stored = np.einsum("rij,rvj->rvi", symmetries[chosen[first]], rays.vectors[first])
    used, copy = np.unique(chosen, return_inverse=True)
    orders = np.stack([_pixel_order(G, geometry.height, geometry.width) for G in symmetries], axis=1)
    orbits = orders[orders.min(axis=1) == np.arange(len(orders))]
    # Member H of an orbit is the pixel Hᵀp, and in copy G it shows GᵀHᵀp, which is member HG.
    products = symmetries[:, None] @ symmetries[used]
    shuffles = np.einsum("hgij,kij->hgk", products, symmetries).argmax(axis=2)
    return SharedRays(rays.with_views(stored), row.ravel() * len(used) + copy, orbits, shuffles)


def _clusters(values: NDArray[np.float64]) -> NDArray[np.int64]:
    """Label nearly equal values alike. Unlike rounding, this never parts two that straddle a step."""
    order = np.argsort(values)
    labels = np.empty(len(values), np.int64)
    labels[order] = np.cumsum(np.diff(values[order], prepend=values[order[0]]) > _SAME_RAY)
    return labels


def _grid_symmetries(height: int, width: int) -> NDArray[np.float64]:
    mirrors = np.array([np.diag([a, b]) for a in (1.0, -1.0) for b in (1.0, -1.0)])
    return np.concatenate([mirrors, mirrors[:, ::-1]]) if height == width else mirrors


def _pixel_order(G: NDArray[np.float64], height: int, width: int) -> NDArray[np.int64]:
    """(G x)(p) = x(Gᵀp), as indices into the flattened image."""
    rows, columns = np.divmod(np.arange(height * width), width)
    x, y = G.T @ np.stack([columns - (width - 1) / 2, (height - 1) / 2 - rows])
    return np.rint(((height - 1) / 2 - y) * width + x + (width - 1) / 2).astype(np.int64)


def ray_permutations(geometry: Geometry) -> list[tuple[NDArray[np.float64], NDArray[np.int64]]]:
    """Each symmetry G of the grid that maps the scan onto itself, with the ray that each ray becomes."""
    from scipy.spatial import KDTree  # not above, since it is slow to import and few need it

    normal, t = geometry.single_rays().lines()
    reach = max(geometry.height, geometry.width) / 2

    def fingerprint(n: NDArray[np.float64]) -> NDArray[np.float64]:
        # Unchanged when n and t both change sign, which is the same line.
        return np.column_stack([reach * n[:, 0] ** 2, reach * n[:, 0] * n[:, 1], t[:, None] * n])

    rays, found = KDTree(fingerprint(normal)), []
    for G in _grid_symmetries(geometry.height, geometry.width):
        distance, image = rays.query(fingerprint(normal @ G.T), distance_upper_bound=_SAME_RAY)
        if np.isfinite(distance).all() and len(np.unique(image)) == len(image):
            found.append((G, image))
    return found
