"""The BM3D prior, from the ``bm3d`` package, whose licence allows only non-commercial use."""

import os
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import numpy as np
import torch

from ppm.batched import Images
from ppm.checks import whole_number
from ppm.errors import InputError
from ppm.reconstruction.priors.denoiser import OPPONENT, Denoiser, from_planes, to_planes
from ppm.reconstruction.priors.tiles import Tile, tiles

_BLOCK = 8
_SMALLEST_SIDE = 2 * _BLOCK  # An image of one block is a segmentation fault.
_TILE_SIDE, _TILE_MARGIN = 384, 24
_SIGMA_RANGE = (0.002, 0.3)  # The package works in float32, with thresholds made for pictures in [0, 1].


class BM3D(Denoiser):
    """Block matching and 3-D filtering (Dabov et al. 2007), on the CPU.

    Three channels are taken as RGB. Any other channels, and the slices of a volume, are denoised one by one. Images,
    and tiles of large ones, are spread over the cores; the result does not depend on how many there are.

    Args:
        sigma: The standard deviation of the noise to remove.
        stride: Pixels between reference blocks, from 1 to 8. Larger is quicker and a little worse.
        workers: How many cores to use. By default, all that this process may run on.
    """

    def __init__(self, sigma: float, stride: int = 3, workers: int | None = None) -> None:
        super().__init__(sigma)
        self.stride = whole_number("stride", stride)
        if self.stride > _BLOCK:
            raise InputError(f"stride must be at most {_BLOCK}, the side of a block, but it is {stride}.")
        self.workers = available_cores() if workers is None else whole_number("workers", workers)
        _package()

    def __repr__(self) -> str:
        return f"BM3D(sigma={self.sigma:g}, stride={self.stride})"

    def _denoise(self, v: Images) -> Images:
        planes = to_planes(v.cpu().to(torch.promote_types(v.dtype, torch.float32))).numpy()
        result = np.empty_like(planes)

        def denoise_tile(job: tuple[int, Tile]) -> None:
            k, tile = job
            result[k][tile.target] = self._denoise_plane(planes[k][tile.source])[tile.kept]

        jobs = [(k, tile) for k in range(len(planes)) for tile in tiles(v.shape[-2:], _TILE_SIDE, _TILE_MARGIN)]
        # Threads suffice, because ctypes releases the interpreter's lock.
        with ThreadPoolExecutor(self.workers) as pool:
            list(pool.map(denoise_tile, jobs))
        return from_planes(torch.from_numpy(result), like=v)

    def _denoise_plane(self, plane: np.ndarray) -> np.ndarray:
        bm3d = _package()
        profile = bm3d.BM3DProfile()
        profile.num_threads = 1  # Its own threads add their parts in a different order each time.
        profile.nf = 0  # The variance model for correlated noise triples the time and gains nothing on white noise.
        profile.step_ht = profile.step_wiener = self.stride

        channels, height, width = plane.shape
        # bm3d_rgb divides by each opponent channel's range, which is zero in a flat or grey picture.
        transform = OPPONENT if channels == 3 else np.eye(1)
        sigma = float(np.clip(self.sigma, *_SIGMA_RANGE))
        scale = sigma / self.sigma
        padding = [(0, max(_SMALLEST_SIDE - side, 0)) for side in (height, width)]
        noisy = np.pad(np.einsum("oc,chw->hwo", scale * transform, plane), [*padding, (0, 0)], mode="symmetric")
        try:
            clean = np.atleast_3d(bm3d.bm3d(noisy, sigma, profile))
        except ValueError:
            # Where its first stage finds the luminance flat, the package loses the matches for the other channels.
            clean = np.dstack([bm3d.bm3d(noisy[..., c], sigma, profile) for c in range(channels)])
        return np.einsum("oc,hwo->chw", transform / scale, clean[:height, :width])


def available_cores() -> int:
    """The cores that this process may run on, which under Slurm are fewer than the node has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _package() -> ModuleType:
    try:
        import bm3d
    except (ImportError, OSError) as error:
        raise InputError(
            f"The bm3d package does not load on this machine ({error}). Use prior=learned or prior=tv; "
            "in Python, LearnedPrior or TotalVariation."
        ) from error
    return bm3d
