import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

from ppm.operators import FunctionOperator, MatrixOperator, check_operator
from ppm.prox import ConjugateGradient
from tests.gpu.stand_in import stand_in_device
from tests.problems import NOISE, dense_matrix, random_problem

M = np.random.default_rng(0).normal(size=(7, 12))


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        np.asfortranarray,
        torch.from_numpy,
        lambda M: torch.from_numpy(M).to_sparse(),
        scipy.sparse.coo_matrix,
        scipy.sparse.csc_array,
        scipy.sparse.linalg.aslinearoperator,
        pylops.MatrixMult,
    ],
)
def test_every_form_of_a_matrix_is_that_matrix(form):
    A = MatrixOperator(form(M), (1, 3, 4))
    np.testing.assert_allclose(dense_matrix(A), M)
    check_operator(A)


def test_a_pylops_operator_with_dimensions_takes_flat_vectors():
    derivative = pylops.FirstDerivative((3, 4), axis=1)
    A = MatrixOperator(derivative, (1, 3, 4), output_shape=(1, 3, 4))
    np.testing.assert_allclose(dense_matrix(A), derivative.todense())


def test_autograd_derives_the_transpose_of_a_float32_module_even_in_inference_mode():
    convolution = torch.nn.Conv2d(2, 3, 3, stride=2, bias=False)
    A = FunctionOperator(convolution, shape=(2, 9, 9))
    _, y = random_problem(A)
    with torch.inference_mode():
        derived = A.adjoint(y.clone())
    torch.testing.assert_close(
        derived, torch.conv_transpose2d(y, convolution.weight.double(), stride=2).detach(), atol=1e-6, rtol=0
    )
    assert 1e-8 < A.rounding < 1e-5
    assert not list(A.parameters())


def test_a_function_that_works_in_place_harms_nothing():
    A, x = FunctionOperator(lambda x: x.mul_(2), lambda y: y.mul_(2), (1, 4, 4)), torch.ones(1, 1, 4, 4)
    assert (A.normal(x) == 4).all()
    assert (x == 1).all()


@pytest.mark.parametrize("side", [8, 256])
def test_a_wrong_transpose_is_refused_with_its_mismatch_and_gives_no_bound(side):
    A = FunctionOperator(lambda x: x + x.roll(1, -1), lambda y: y + 0.98 * y.roll(-1, -1), (1, side, side))
    with pytest.raises(ValueError, match=r"not the transpose.*mismatch of 0\.0"):
        check_operator(A)
    solution = ConjugateGradient(A, **NOISE).solve(*random_problem(A), tol=1e-2, max_iter=30)
    assert solution.error_bound.isinf().all()
    assert not solution.converged.any()


@pytest.mark.parametrize("forward", [torch.relu, lambda x: x + 0.1, lambda x: x + 0.01 * torch.randn_like(x)])
def test_a_map_that_is_not_linear_is_refused(forward):
    with pytest.raises(ValueError, match="not linear"):
        check_operator(FunctionOperator(forward, shape=(1, 8, 8)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FunctionOperator(torch.fft.fft2, shape=(1, 4, 4)), "complex"),
        (lambda: FunctionOperator(lambda x: x[0], shape=(1, 4, 4)), "batch axis"),
        (lambda: FunctionOperator(lambda x: x, lambda y: y[..., 1:], (1, 4, 4)), "adjoint returns"),
        (lambda: FunctionOperator(lambda x: torch.from_numpy(x.numpy()), shape=(1, 4, 4)), "pass adjoint="),
        (lambda: FunctionOperator(lambda x: x), "shape"),
        (lambda: MatrixOperator(M, (1, 4, 4)), "needs 7 × 16"),
        (lambda: MatrixOperator(1j * M, (1, 3, 4)), "complex"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("with_adjoint", [False, True])
def test_a_function_whose_tensor_stays_behind_still_works_and_names_it(with_adjoint):
    mask, x = torch.rand(4, 4), torch.rand(2, 1, 4, 4)
    A = FunctionOperator(lambda x: mask * x, (lambda y: mask * y) if with_adjoint else None, shape=(1, 4, 4))
    with stand_in_device() as device:
        with pytest.warns(UserWarning, match="mask stayed on cpu"):
            moved = A.to(device).normal(x.to(device))
        assert moved.device == device
        torch.testing.assert_close(moved.cpu(), mask**2 * x)


def test_a_function_is_first_tried_where_its_tensors_are():
    with stand_in_device() as device:
        mask = torch.rand(4, 4).to(device)
        assert FunctionOperator(lambda x: mask * x, shape=(1, 4, 4)).device == device


def test_a_module_that_moves_only_in_part_names_the_rest():
    class Masked(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("gain", torch.rand(4, 4))
            self.mask = torch.rand(4, 4)

        def forward(self, x):
            return self.mask * self.gain * x

    A = FunctionOperator(Masked(), shape=(1, 4, 4))
    with stand_in_device() as device, pytest.raises(ValueError, match=r"Masked\.mask stayed on cpu"):
        A.to(device)(torch.rand(1, 1, 4, 4).to(device))
