"""Σ W (y − A x)² is ‖W^½y − W^½A x‖², so weights make one more operator, and the solvers stay as they are."""

import math

import torch
from torch import Tensor

from ppm.batched import Images, Measurements, PerImage, ratio, spread
from ppm.errors import InputError
from ppm.krylov import Side
from ppm.operators import LinearOperator


def checked_weights(weights: Tensor, y: Measurements) -> Tensor:
    """The weights as floating-point numbers, if there is one for each reading, finite and not negative."""
    if not isinstance(weights, Tensor):
        raise InputError(f"weights must be a torch tensor, not {type(weights).__name__}. Use torch.as_tensor(weights).")
    if weights.shape != y.shape:
        raise InputError(
            f"weights has shape {tuple(weights.shape)}, but y has {tuple(y.shape)}. "
            "Give one weight for each reading, as weights.expand_as(y) does."
        )
    if weights.is_complex():
        raise InputError("weights is complex. Give each reading's inverse variance, relative to 1/σ².")
    if weights.device != y.device:
        raise InputError(f"weights is on {weights.device} but y is on {y.device}. Move them to one device.")
    weights = weights.to(torch.promote_types(weights.dtype, torch.float32))
    if count := int((~weights.isfinite()).sum()):
        raise InputError(f"weights holds {count} NaN or infinite values. Give such readings a weight of zero.")
    if count := int((weights < 0).sum()):
        raise InputError(f"weights holds {count} negative values. They are inverse variances; zero masks a reading.")
    return weights


class Weighted(LinearOperator):
    """W^½A, for one batch of measurements."""

    may_use_tf32 = False

    def __init__(self, A: LinearOperator, weights: Tensor) -> None:
        super().__init__(A.input_shape, A.output_shape)
        self.unweighted, self.weights, self.device = A, weights.detach().clone(), A.device
        self._norm = A.norm() * math.sqrt(self.weights.max())

    @property
    def exact_adjoint(self) -> bool:
        return self.unweighted.exact_adjoint

    @property
    def rounding(self) -> float:
        return self.unweighted.rounding + super().rounding

    def whitened(self, y: Measurements) -> Measurements:
        """W^½y, in float64, so that a certificate is one of the problem as it was given."""
        y = y.detach().double()
        return y * self._root(y)

    def _forward(self, x: Images) -> Measurements:
        return self.unweighted(x) * self._root(x)

    def _adjoint(self, y: Measurements) -> Images:
        return self.unweighted.adjoint(y * self._root(y))

    def _root(self, like: Tensor) -> Tensor:
        return self.constant("root", like, lambda: self.weights.double().sqrt().to(like))

    def local_weights(self, side: Side) -> tuple[Tensor, PerImage]:
        """The weight that each unknown of a side meets, over the mean for its image, and that mean."""
        W = self.weights.float()
        if side == "image":
            return self.unweighted.pixel_weights(W)
        mean = W.flatten(1).mean(1)
        return ratio(W, spread(mean, W)), mean.masked_fill(mean == 0, 1)
