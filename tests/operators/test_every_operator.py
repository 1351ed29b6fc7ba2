import copy
import json

import numpy as np
import pytest
import torch

from ppm.operators import check_operator, same_operator
from tests.problems import dense_matrix, random_problem


def test_adjoint_is_the_transpose_of_the_dense_matrix(A):
    _, y = random_problem(A)
    np.testing.assert_allclose(A.adjoint(y).flatten(1), y.flatten(1).numpy() @ dense_matrix(A), atol=1e-12)
    check_operator(A)
    assert A.exact_adjoint


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [1, 3, 17])
def test_a_batch_is_its_images_one_by_one(A, dtype, batch):
    x, y = random_problem(A, batch=batch, dtype=dtype)
    for apply, argument, shape in [
        (A, x, A.output_shape),
        (A.adjoint, y, A.input_shape),
        (A.initial_guess, y, A.input_shape),
    ]:
        before = argument.clone()
        result = apply(argument)
        assert (result.shape, result.dtype) == ((batch, *shape), dtype)
        torch.testing.assert_close(result[-1:], apply(argument[-1:].double()).to(dtype), rtol=1e-4, atol=1e-5)
        assert torch.equal(argument, before)


def test_norm_is_close_below_the_largest_singular_value(A):
    assert 0.9 <= A.norm() / np.linalg.norm(dense_matrix(A), 2) <= 1 + 1e-5


def test_gradient_is_the_transpose(A):
    x, y = random_problem(A)
    (gradient,) = torch.autograd.grad((A(x.requires_grad_()) * y).sum(), x)
    torch.testing.assert_close(gradient, A.adjoint(y))


def test_autocast_leaves_the_precision_alone(A):
    x, _ = random_problem(A, dtype=torch.float32)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        under_autocast = A.normal(x)
    assert torch.equal(under_autocast, A.normal(x))


def test_copies_and_casts_are_the_same_operator(A):
    x, _ = random_problem(A)
    assert torch.equal(copy.deepcopy(A).float().double()(x), A(x))
    assert not A.state_dict()
    assert A.to("meta").device.type == "meta"


def test_settings_rebuild_a_built_in_operator(A):
    if A.settings() is None:
        assert type(A).__name__ not in A.kinds
    else:
        assert same_operator(A, type(A)(**json.loads(json.dumps(A.settings()))))


def test_a_wrong_tensor_is_named(A):
    x, y = random_problem(A)
    with pytest.raises(ValueError, match=r"x has shape .* x\[None\]"):
        A(x[0])
    with pytest.raises(ValueError, match="y has shape"):
        A.adjoint(y[..., :-1])
    with pytest.raises(ValueError, match="floating point"):
        A(x.long())


def test_a_linear_operator_is_its_own_jacobian(A):
    x, _ = random_problem(A, batch=1, dtype=torch.float32)
    x0, y0, J = A.typical()
    Ax, Jx = A.linearized(x)
    assert A.is_linear
    assert J is Jx is A
    assert torch.equal(Ax, A(x))
    torch.testing.assert_close(y0 + J(x - x0), Ax)
