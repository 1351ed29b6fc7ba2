"""Linear operators: A and its transpose Aᵀ."""

from ppm.operators.base import LinearOperator
from ppm.operators.convolution import Blur, SuperResolution, gaussian_kernel
from ppm.operators.tomography import FanBeam, FourierParallelBeam, ParallelBeam, astra_available
from ppm.operators.verification import check_operator, same_operator
from ppm.operators.wrappers import FunctionOperator, MatrixOperator

__all__ = [
    "Blur",
    "FanBeam",
    "FourierParallelBeam",
    "FunctionOperator",
    "LinearOperator",
    "MatrixOperator",
    "ParallelBeam",
    "SuperResolution",
    "astra_available",
    "check_operator",
    "gaussian_kernel",
    "same_operator",
]
