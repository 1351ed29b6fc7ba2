"""Whether a result explains its data."""

import torch
from torch import Tensor

from ppm.batched import Images, PerImage
from ppm.operators import Operator
from ppm.pipeline.readings import Readings

FAR_ABOVE_THE_NOISE = 3.0


class MisfitWarning(UserWarning):
    """The result leaves far more of the data unexplained than the noise accounts for."""


def measure_misfit(A: Operator, x: Images, readings: Readings, sigma: float) -> tuple[PerImage, Tensor]:
    """For each image, the RMS of the weighted residual over σ, and whether the noise accounts for that."""
    fitted = torch.cat([A(plane[None]) for plane in x.reshape(-1, *A.input_shape)]).view(readings.y.shape)
    squares = fitted.sub_(readings.y).div_(sigma).square_().flatten(1)
    if readings.weights is None:
        misfit = squares.mean(1).sqrt()
    else:
        W = readings.weights.flatten(1)
        misfit = ((W * squares).sum(1) / (W > 0).sum(1).clamp_min(1)).sqrt()
    return misfit, misfit <= FAR_ABOVE_THE_NOISE


def complaint(misfit: PerImage, explained: Tensor) -> str:
    which = f" in {int((~explained).sum())} of {len(misfit)} images" * (len(misfit) > 1)
    return (
        f"The result does not explain the data{which}: the residual is {float(misfit[~explained].max()):.1f} times the "
        "noise. Likely causes: the operator does not match the instrument (a scan's axis or angles, a blur's kernel or "
        "borders), the data hold outliers or clipped values, sigma is too small, or strength is too large."
    )
