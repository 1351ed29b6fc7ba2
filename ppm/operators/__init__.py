"""Operators: a linear A with its transpose Aᵀ, or a nonlinear one with its Jacobian."""

from ppm.operators.base import LinearOperator
from ppm.operators.camera import Camera
from ppm.operators.convolution import Blur, SuperResolution, gaussian_kernel
from ppm.operators.general import Operator
from ppm.operators.nonlinear import NonlinearOperator
from ppm.operators.tomography import ConeBeam, FanBeam, FourierParallelBeam, ParallelBeam, astra_available
from ppm.operators.verification import check_operator, same_operator
from ppm.operators.wrappers import FunctionOperator, MatrixOperator

__all__ = [
    "Blur",
    "Camera",
    "ConeBeam",
    "FanBeam",
    "FourierParallelBeam",
    "FunctionOperator",
    "LinearOperator",
    "MatrixOperator",
    "NonlinearOperator",
    "Operator",
    "ParallelBeam",
    "SuperResolution",
    "astra_available",
    "check_operator",
    "gaussian_kernel",
    "same_operator",
]
