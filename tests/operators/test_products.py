import numpy as np
import pytest
import torch

import ppm
from ppm.batched import nrmse
from ppm.operators import Blur, FourierParallelBeam, FunctionOperator, check_operator, gaussian_kernel
from ppm.prox import Analytic, reference_map
from tests.problems import LOPSIDED, NOISE, dense_matrix, dense_prox, random_problem

BLUR, SCAN = Blur(LOPSIDED, (1, 10, 10)), FourierParallelBeam((1, 10, 10), 16)


def test_products_are_those_of_the_matrices():
    A = np.float64(2) * -SCAN / 8 @ (BLUR * torch.tensor(3))
    np.testing.assert_allclose(dense_matrix(A), -0.75 * dense_matrix(SCAN) @ dense_matrix(BLUR), atol=1e-12)
    assert (A.subject, A.measures_projections) == ("ct", True)


def test_a_multiple_keeps_the_closed_form_the_convolution_and_the_first_guess():
    v, y = random_problem(A := -7 * BLUR)
    F = reference_map(A, **NOISE)
    assert isinstance(F, Analytic)
    torch.testing.assert_close(F(v, y), dense_prox(A, v, y, **NOISE))
    A = 5 * SCAN
    assert A.normal_is_convolution
    assert nrmse(A.normal(v.float()), A.adjoint(A(v))).max() < 1e-4
    torch.testing.assert_close(A.initial_guess(A(v)), SCAN.initial_guess(SCAN(v)))


def test_a_model_file_rebuilds_a_product_unless_a_part_is_the_users(tmp_path):
    F, (v, y) = ppm.fit(2 * SCAN @ BLUR, **NOISE, steps=0), random_problem(SCAN)
    F.save(tmp_path / "map")
    assert torch.equal(ppm.load(tmp_path / "map")(v, y), F(v, y))
    ppm.fit(2 * FunctionOperator(torch.neg, shape=(1, 10, 10)) @ BLUR, **NOISE, steps=0).save(tmp_path / "map")
    with pytest.raises(ValueError, match="operator=A"):
        ppm.load(tmp_path / "map")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BLUR @ SCAN, "B acts first"),
        (lambda: BLUR @ torch.ones(1, 1, 10, 10), r"call A\(x\)"),
        (lambda: BLUR * BLUR, "A @ B"),
        (lambda: torch.ones(10, 10) * BLUR, "mask"),
        (lambda: BLUR / 0, "other than zero"),
        (lambda: 1j * BLUR, "real"),
    ],
)
def test_a_bad_product_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_writing_a_closed_form_is_enough_and_it_is_checked():
    class Double(ppm.operators.LinearOperator):
        def _forward(self, x):
            return 2 * x

        _adjoint = _forward

        def closed_form(self, r, lam):
            return 2 * r / (4 + lam)

    class Brighter(Blur):
        def closed_form(self, r, lam):
            return 2 * super().closed_form(r, lam)

    check_operator(A := Double((1, 3, 3), (1, 3, 3)))
    assert isinstance(reference_map(A, **NOISE), Analytic)
    with pytest.raises(ValueError, match="closed_form"):
        check_operator(Brighter(gaussian_kernel(3, 1.0), (1, 4, 4)))
