"""The two error measures as torchmetrics metrics.

Both average a ratio taken per image. torchmetrics' own NRMSE pools all images and normalises differently.
"""

import torch
from torch import Tensor
from torchmetrics import Metric

from ppm.batched import Images, PerImage, nrmse, residual_nrmse
from ppm.errors import InputError


class _MeanOverImages(Metric):
    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    total: Tensor
    images: Tensor

    def __init__(self, sync_on_compute: bool = True) -> None:
        """Pass ``sync_on_compute=False`` where only one process of several computes the metric."""
        super().__init__(sync_on_compute=sync_on_compute)
        self.add_state("total", torch.tensor(0.0), dist_reduce_fx="sum")
        self.add_state("images", torch.tensor(0), dist_reduce_fx="sum")

    def _add(self, errors: PerImage) -> None:
        self.total += errors.sum().to(self.total)
        self.images += len(errors)

    def compute(self) -> Tensor:
        return self.total / self.images


class NRMSE(_MeanOverImages):
    """‖estimate − reference‖ / ‖reference‖, per image, then averaged."""

    def update(self, estimate: Images, reference: Images) -> None:
        _require_one_shape(estimate, reference)
        self._add(nrmse(estimate, reference))


class ResidualNRMSE(_MeanOverImages):
    """Res-NRMSE of a proximal map at v: ‖estimate − reference‖ / ‖reference − v‖, per image, then averaged."""

    def update(self, estimate: Images, reference: Images, v: Images) -> None:
        _require_one_shape(estimate, reference, v)
        self._add(residual_nrmse(estimate, reference, v))


def _require_one_shape(*batches: Images) -> None:
    shapes = [tuple(batch.shape) for batch in batches]
    if len(set(shapes)) > 1:
        raise InputError(f"The images to compare must have one shape, but they have {', '.join(map(str, shapes))}.")
