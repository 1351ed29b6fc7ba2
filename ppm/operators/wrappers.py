"""Users' own operators: functions, matrices, and SciPy or PyLops operators."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ppm.batched import Images, Measurements
from ppm.errors import InputError
from ppm.operators.base import LinearOperator
from ppm.operators.general import checked_shape
from ppm.operators.inspection import USE_CHANNELS, held_tensors, home_of, working_dtypes
from ppm.operators.sparse import multiply, to_torch_csr
from ppm.operators.verification import TOLERANCE, defects


class _Measured(LinearOperator):
    """An operator whose precision and transpose are measured, so that an error bound takes neither on trust."""

    @cached_property
    def _defect(self) -> float:
        return float(np.max(defects(self)))

    @property
    def exact_adjoint(self) -> bool:
        return self._defect <= TOLERANCE

    @property
    def rounding(self) -> float:
        return max(super().rounding, 8 * self._defect)


class FunctionOperator(_Measured):
    """An operator from functions on batched tensors.

    The functions take and return real tensors, with the batch axis first. They and their gradients run without autocast
    and TF32, since TF32 rounds at 3e-4 and the certificate needs more. The first guess is a multiple of Aᵀy.

    Args:
        forward: x ↦ A x. If it is a module, it moves with ``.to(device)``.
        adjoint: y ↦ Aᵀy. Without it, autograd derives the transpose from ``forward``.
        shape: the shape of x without the batch, channels first: an image, a volume or a signal.
        device: where the functions expect their input; by default where the tensors are that ``forward`` holds.
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor] | None = None,
        shape: Sequence[int] = (),
        *,
        device: torch.device | str | None = None,
    ) -> None:
        shape = checked_shape(shape)
        home = home_of(forward) if device is None else device
        dtypes, response = working_dtypes("forward", forward, torch.zeros(2, *shape, device=home))
        super().__init__(shape, response.shape[1:])
        self.device = self._home = response.device
        self._unreachable: set[torch.device] = set()
        # In a tuple, a module's weights stay out of the optimiser and the model file.
        self._functions = (forward, adjoint)
        self._forward_dtypes = dtypes
        self._adjoint_dtypes, image = working_dtypes("adjoint", adjoint or self._derived_adjoint, response)
        if image.shape[1:] != shape:
            raise InputError(f"adjoint returns images of shape {tuple(image.shape[1:])}, but shape is {shape}.")

    def _forward(self, x: Images) -> Measurements:
        return self._run(self._functions[0], x, self._forward_dtypes)

    def _adjoint(self, y: Measurements) -> Images:
        return self._run(self._functions[1] or self._derived_adjoint, y, self._adjoint_dtypes)

    def _run(self, function: Callable[[Tensor], Tensor], batch: Tensor, dtypes: list[torch.dtype]) -> Tensor:
        """On the batch's device or, if the function holds tensors that did not move there, where it was made."""
        if batch.device in self._unreachable:
            return _call(function, batch.to(self._home), dtypes).to(batch.device)
        try:
            return _call(function, batch, dtypes)
        except (RuntimeError, TypeError) as error:
            if batch.device == self._home or isinstance(error.__cause__ or error, torch.OutOfMemoryError):
                raise
            fault = self._left_behind(batch.device)
            try:
                result = _call(function, batch.to(self._home), dtypes).to(batch.device)
            except (RuntimeError, TypeError):
                raise InputError(f"{fault} ({error})") from error
        self._unreachable.add(batch.device)
        warnings.warn(f"{fault} Until then each call is copied to {self._home} and back.", stacklevel=2)
        return result

    def _left_behind(self, device: torch.device) -> str:
        held = held_tensors(self._functions[0]) | held_tensors(self._functions[1])
        names = [name for name, tensor in held.items() if tensor.device != device]
        return (
            f"The operator's function fails on {device}: {', '.join(names) or 'a tensor'} stayed on {self._home}. "
            f"Write {names[0] if names else 'tensor'}.to(x.device) in it, or make that a buffer of a module."
        )

    def _derived_adjoint(self, y: Measurements) -> Images:
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros(len(y), *self.input_shape, dtype=y.dtype, device=y.device, requires_grad=True)
            try:
                Ax = self._functions[0](x)
                return torch.autograd.grad(Ax, x, y.to(Ax.dtype).clone())[0]
            except RuntimeError as error:
                raise RuntimeError(f"autograd cannot derive it from forward, so pass adjoint=. {error}") from error

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        for function in self._functions:
            if isinstance(owner := getattr(function, "__self__", function), nn.Module):
                owner.to(self.device)
        return self


def _call(function: Callable[[Tensor], Tensor], batch: Tensor, dtypes: list[torch.dtype]) -> Tensor:
    # Both copies guard the solvers' state: a function may work in place, or return its argument or a buffer of its own.
    with torch.no_grad():
        result = function(batch.to(batch.dtype if batch.dtype in dtypes else dtypes[0], copy=True))
    return result.to(batch.dtype, copy=True, memory_format=torch.contiguous_format)


class MatrixOperator(_Measured):
    """y = M vec(x), with x flattened in row-major order.

    Args:
        matrix: M, as a NumPy, SciPy or torch matrix, dense or sparse, or as a SciPy or PyLops operator. The last two
            run on the CPU.
        shape: the shape of x without the batch, channels first.
        output_shape: the shape of y without the batch; by default flat.
    """

    def __init__(self, matrix: Any, shape: Sequence[int], output_shape: Sequence[int] | None = None) -> None:
        matrix = _checked_matrix(matrix)
        super().__init__(shape, (matrix.shape[0],) if output_shape is None else output_shape)
        needed = (math.prod(self.output_shape), math.prod(self.input_shape))
        if tuple(matrix.shape) != needed:
            raise InputError(
                f"matrix is {matrix.shape[0]} × {matrix.shape[1]}, but a map from shape {self.input_shape} to "
                f"{self.output_shape} needs {needed[0]} × {needed[1]}. Correct shape, or transpose the matrix."
            )
        self.matrix = matrix

    def _forward(self, x: Images) -> Measurements:
        return self._product(x.flatten(1), transposed=False).reshape(-1, *self.output_shape)

    def _adjoint(self, y: Measurements) -> Images:
        return self._product(y.flatten(1), transposed=True).reshape(-1, *self.input_shape)

    def _product(self, rows: Tensor, transposed: bool) -> Tensor:
        M = self.matrix
        if isinstance(M, np.ndarray):
            dense = self.constant("dense", rows, lambda: torch.from_numpy(M).to(rows))
            return rows @ (dense if transposed else dense.T)
        if scipy.sparse.issparse(M):
            name, oriented = ("At", M.T) if transposed else ("A", M)
            return multiply(self.constant(name, rows, lambda: to_torch_csr(oriented.tocsr(), rows)), rows.T).T
        product = M.rmatvec if transposed else M.matvec
        try:
            results = [np.array(product(row)).ravel() for row in rows.detach().cpu().numpy().copy()]
        except NotImplementedError as error:
            raise InputError("The operator has no transpose. Give it an rmatvec.") from error
        return torch.from_numpy(np.stack(results)).to(rows)


def _checked_matrix(matrix: Any) -> Any:
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        entries = matrix.detach().cpu().to_sparse_coo().coalesce()
        matrix = scipy.sparse.coo_array((entries.values().numpy(), tuple(entries.indices().numpy())), entries.shape)
    elif isinstance(matrix, Tensor):
        matrix = matrix.detach().cpu().numpy()
    if not (hasattr(matrix, "matvec") or scipy.sparse.issparse(matrix)):
        matrix = np.asarray(matrix)
    if np.dtype(matrix.dtype).kind == "c":
        raise InputError(f"matrix is complex. {USE_CHANNELS}")
    if len(matrix.shape) != 2 or np.dtype(matrix.dtype).kind not in "biuf":
        raise InputError(f"matrix must be 2-D and numeric, but it has shape {matrix.shape} and dtype {matrix.dtype}.")
    dtype = np.result_type(matrix.dtype, np.float32)
    if scipy.sparse.issparse(matrix):
        matrix = scipy.sparse.csr_array(matrix, dtype=dtype, copy=True)
        matrix.sum_duplicates()
        return matrix
    return np.array(matrix, dtype=dtype, order="C") if isinstance(matrix, np.ndarray) else matrix
