"""Users' operators run without TF32, whatever torch is set to. No CUDA is needed to see what a kernel is told."""

import pytest
import torch
from torch.nn.functional import conv2d
from torch.utils._python_dispatch import TorchDispatchMode

from ppm.operators import Blur, FunctionOperator, MatrixOperator, NonlinearOperator, gaussian_kernel

SHAPE = (1, 6, 6)
KERNEL = gaussian_kernel(3, 1.0).float()[None, None]


def settings():
    backends = torch.backends
    return [switch.fp32_precision for switch in (backends.cudnn.conv, backends.cuda.matmul, backends.mkldnn.matmul)]


class Kernels(TorchDispatchMode):
    """For each convolution and dense product, whether it was free to round."""

    def __init__(self):
        super().__init__()
        self.may_round = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.__name__.startswith(("conv", "mm", "addmm", "bmm")):
            self.may_round.append(not set(settings()) <= {"ieee", "none"})
        return function(*args, **(kwargs or {}))


@pytest.fixture(autouse=True, params=["highest", "high"])
def matmul_precision(request):
    torch.set_float32_matmul_precision(request.param)
    if request.param == "highest":  # As torch starts: only cuDNN may round.
        torch.backends.cuda.matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"
    before = settings()
    yield
    after = settings()
    torch.set_float32_matmul_precision("highest")
    torch.backends.cuda.matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"
    assert after == before


def convolve(x):
    return conv2d(x, KERNEL, padding=1)


class OwnBlur(Blur):
    def _forward(self, x):
        return convolve(x)

    _adjoint = _forward


OPERATORS = {
    "function": lambda: FunctionOperator(convolve, convolve, SHAPE),
    "derived adjoint": lambda: FunctionOperator(convolve, shape=SHAPE),
    "subclass": lambda: OwnBlur(KERNEL[0, 0], SHAPE),
    "matrix": lambda: MatrixOperator(torch.eye(36), SHAPE),
    "product": lambda: 2 * Blur(KERNEL[0, 0], SHAPE) @ FunctionOperator(convolve, shape=SHAPE),
    "nonlinear": lambda: NonlinearOperator(lambda x: convolve(x.exp_()).tanh(), SHAPE),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_and_its_gradient_do_not_round_but_what_is_around_them_may(name):
    A, x = OPERATORS[name](), torch.rand(2, *SHAPE, requires_grad=True)
    with Kernels() as kernels:
        Ax, J = A.linearized(x.detach())
        J(J.adjoint(Ax))
    assert len(kernels.may_round) >= 3
    assert not any(kernels.may_round)

    loss = A(convolve(x)).square().sum()
    with Kernels() as kernels:
        loss.backward()
    *of_the_operator, before_it = kernels.may_round
    assert set(of_the_operator) == {False}
    assert before_it


def test_a_nonlinear_operator_keeps_second_derivatives():
    A = NonlinearOperator(lambda x: x**3, (4,))
    assert torch.autograd.gradgradcheck(A, torch.linspace(0, 1, 4, dtype=torch.float64)[None].requires_grad_())


def test_a_failing_operator_leaves_the_settings_as_they_were():
    A, before = OwnBlur(KERNEL[0, 0], SHAPE), settings()
    with pytest.raises(RuntimeError):
        A(torch.zeros(1, *SHAPE, dtype=torch.float64))
    assert settings() == before
