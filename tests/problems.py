"""Small operators and dense reference solutions, shared by the tests."""

import numpy as np
import scipy.sparse
import torch

from ppm.operators import (
    Blur,
    ConeBeam,
    FanBeam,
    FourierParallelBeam,
    FunctionOperator,
    MatrixOperator,
    ParallelBeam,
    SuperResolution,
    astra_available,
    gaussian_kernel,
)

NOISE = {"sigma": 0.01, "gamma": 0.05}

_random = np.random.default_rng(0)
LOPSIDED = _random.random((4, 3)) / 6
_mask = torch.from_numpy(_random.random((2, 3, 6, 5)) > 0.4)

SMALL_OPERATORS = {
    "blur": lambda: Blur(gaussian_kernel(7, 1.0), (3, 9, 12)),
    "blur, even kernel": lambda: Blur(LOPSIDED, (1, 11, 8)),
    "blur, kernel larger than the image": lambda: Blur(gaussian_kernel(13, 2.0), (1, 5, 6)),
    "blur, valid": lambda: Blur(LOPSIDED, (2, 13, 11), boundary="valid"),
    "sr": lambda: SuperResolution(gaussian_kernel(13, 2.0), 4, (2, 16, 12)),
    "sr, odd": lambda: SuperResolution(LOPSIDED, 3, (1, 9, 15)),
    "sr, valid": lambda: SuperResolution(LOPSIDED, 2, (1, 14, 13), boundary="valid"),
    "function on a volume": lambda: FunctionOperator(lambda x: _mask * (x + x.roll(1, 1) / 2), shape=(2, 3, 6, 5)),
    "dense matrix": lambda: MatrixOperator(np.random.default_rng(1).normal(size=(50, 42)) / 12, (1, 6, 7)),
    "sparse matrix": lambda: MatrixOperator(scipy.sparse.random(30, 42, 0.1, random_state=2), (1, 6, 7)),
    "fourier ct": lambda: FourierParallelBeam((1, 12, 12), 8),
    "fourier ct, circle": lambda: FourierParallelBeam((2, 9, 10), [0.1, 1.3, 2.8, 4.0], 10, 4.2, circle=True),
    "fourier ct, narrow": lambda: FourierParallelBeam((1, 11, 8), [0.1, 0.9, 2.8, 5.0], 7, 2.6),
    "blur of a volume, valid": lambda: Blur(LOPSIDED.reshape(2, 3, 2), (1, 4, 7, 6), boundary="valid"),
    "cone": lambda: ConeBeam((1, 4, 6, 6), 8, (5, 9), 4.4, detector_distance=6, detector_spacing=1.5, center_row=1.7),
    "product": lambda: -3 * SuperResolution(LOPSIDED, 2, (1, 8, 6)) @ Blur(LOPSIDED.T / 3, (1, 10, 9), "valid"),
}
if astra_available():
    SMALL_OPERATORS |= {
        "ct": lambda: ParallelBeam((1, 16, 16), 12),
        "ct, symmetric": lambda: ParallelBeam((1, 15, 15), 8, backend="symmetric"),
        "ct, oblong": lambda: ParallelBeam((2, 13, 10), 7, backend="symmetric"),
        "ct, off centre": lambda: ParallelBeam((1, 12, 14), [0.1, 0.9, 1.3, 2.8, 4.0], center=8.3),
        "fan": lambda: FanBeam((1, 14, 14), 12, source_distance=30, detector_distance=10, backend="symmetric"),
    }


def dense_matrix(A):
    size = int(np.prod(A.input_shape))
    return A(torch.eye(size, dtype=torch.float64).view(size, *A.input_shape)).flatten(1).T.numpy()


def dense_prox(A, v, y, sigma, gamma):
    """The minimiser by NumPy's least squares on the stacked system, which uses neither Aᵀ nor the normal equations."""
    M = dense_matrix(A)
    stacked = np.vstack([M / sigma, np.eye(M.shape[1]) / gamma])
    r = y.double().flatten(1).numpy().T - M @ v.double().flatten(1).numpy().T
    h = np.linalg.lstsq(stacked, np.vstack([r / sigma, np.zeros((M.shape[1], len(v)))]), rcond=None)[0]
    return v.double() + torch.from_numpy(h.T).reshape(v.shape)


def random_problem(A, seed=0, batch=2, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)
    x, v = torch.rand(2, batch, *A.input_shape, generator=generator, dtype=dtype)
    return v, A(x) + 0.01 * torch.randn(batch, *A.output_shape, generator=generator, dtype=dtype)
