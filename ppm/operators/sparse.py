"""Products with a sparse matrix, in the layout that is fastest on each device."""

import warnings
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ppm.operators.memory import empty

# From this many columns on, the CPU's embedding kernel beats its sparse one.
_WIDE = 24


def to_torch_csr(matrix: scipy.sparse.csr_array, like: Tensor) -> Tensor:
    """``matrix`` with the dtype and device of ``like``, sharing memory where it can.

    Indices are 32 bits wide where they fit: MKL converts wider ones on every call.
    """
    index_type = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    starts, columns = (
        torch.from_numpy(indices.astype(index_type, copy=False)).to(like.device)
        for indices in (matrix.indptr, matrix.indices)
    )
    return csr_of(starts, columns, torch.from_numpy(matrix.data).to(like.device, like.dtype), matrix.shape)


def csr_of(starts: Tensor, columns: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(starts, columns, values, tuple(shape), check_invariants=False)


def transposed(matrix: Tensor) -> Tensor:
    """A CSR matrix's transpose, as CSR. On a CPU, SciPy's counting sort is several times quicker than torch's sort."""
    starts, columns, values = matrix.crow_indices(), matrix.col_indices(), matrix.values()
    if matrix.is_cpu:
        same = scipy.sparse.csr_array((values.numpy(), columns.numpy(), starts.numpy()), tuple(matrix.shape))
        return to_torch_csr(same.T.tocsr(), values)
    columns, order = columns.sort(stable=True)
    rows = torch.repeat_interleave(starts.diff(), output_size=len(values))[order]
    every_column = torch.arange(matrix.shape[1] + 1, dtype=columns.dtype, device=columns.device)
    return csr_of(torch.searchsorted(columns, every_column).to(rows), rows, values[order], matrix.shape[::-1])


def multiply(matrix: Tensor, columns: Tensor) -> Tensor:
    """matrix @ columns, for a CSR matrix and a dense one."""
    if columns.shape[1] == 1:
        return torch.mv(matrix, columns.reshape(-1))[:, None]
    if columns.is_cpu and columns.dtype == torch.float32 and columns.shape[1] >= _WIDE:
        return torch.nn.functional.embedding_bag(
            matrix.col_indices(),
            columns.detach().contiguous(),
            matrix.crow_indices(),
            mode="sum",
            per_sample_weights=matrix.values(),
            include_last_offset=True,
        )
    # The @ operator would fill a result with zeros, and then copy it.
    result = empty((matrix.shape[0], columns.shape[1]), columns)
    return torch.addmm(result, matrix, columns.detach().contiguous(), beta=0, out=result)
