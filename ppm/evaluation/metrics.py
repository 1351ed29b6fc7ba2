"""The two error measures as torchmetrics metrics, and PSNR and SSIM.

All average a figure taken per image. torchmetrics' own NRMSE pools all images and normalises differently.
"""

import math

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.image import peak_signal_noise_ratio, structural_similarity_index_measure

from ppm.batched import Images, PerImage, nrmse, residual_nrmse
from ppm.errors import InputError

_SSIM_WINDOW = 11


class _MeanOverImages(Metric):
    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    total: Tensor
    images: Tensor

    def __init__(self, sync_on_compute: bool = True) -> None:
        super().__init__(sync_on_compute=sync_on_compute)
        self.add_state("total", torch.tensor(0.0), dist_reduce_fx="sum")
        self.add_state("images", torch.tensor(0), dist_reduce_fx="sum")

    def _add(self, errors: PerImage) -> None:
        self.total += errors.sum().to(self.total)
        self.images += len(errors)

    def compute(self) -> Tensor:
        return self.total / self.images


class NRMSE(_MeanOverImages):
    """The relative error, as a torchmetrics metric::

        ‖estimate − reference‖ / ‖reference‖

    It is taken for each image, and then averaged. ``update(estimate, reference)`` takes batches of one shape,
    (batch, …), and raises `InputError` if their shapes differ.

    Args:
        sync_on_compute: Pass False where only one process of several computes the metric.
    """

    def update(self, estimate: Images, reference: Images) -> None:
        _require_one_shape(estimate, reference)
        self._add(nrmse(estimate, reference))


class ResidualNRMSE(_MeanOverImages):
    """A proximal map's error at v, as a share of the exact map's step. It is a torchmetrics metric::

        ‖estimate − reference‖ / ‖reference − v‖

    It is taken for each image, and then averaged. ``update(estimate, reference, v)`` takes batches of one shape,
    (batch, …), and raises `InputError` if their shapes differ.

    Args:
        sync_on_compute: Pass False where only one process of several computes the metric.
    """

    def update(self, estimate: Images, reference: Images, v: Images) -> None:
        _require_one_shape(estimate, reference, v)
        self._add(residual_nrmse(estimate, reference, v))


def psnr_and_ssim(estimate: Tensor, truth: Tensor) -> tuple[float, float]:
    """Of one image, with a peak of 1 unless the truth reaches beyond [0, 1].

    SSIM is the mean over channels and slices, and NaN for an image smaller than its window.
    """
    estimate, truth = estimate.cpu().float(), truth.cpu().float()
    peak = max(1.0, float(truth.max())) - min(0.0, float(truth.min()))
    psnr = float(peak_signal_noise_ratio(estimate, truth, data_range=peak))
    if truth.ndim < 3 or min(truth.shape[-2:]) < _SSIM_WINDOW:
        return psnr, math.nan
    estimate, truth = (x.reshape(1, -1, *x.shape[-2:]) for x in (estimate, truth))
    _, local = structural_similarity_index_measure(estimate, truth, data_range=peak, return_full_image=True)
    # As Wang et al. (2004) and scikit-image do, count only the windows that lie within the image.
    rim = _SSIM_WINDOW // 2
    return psnr, float(local[..., rim:-rim, rim:-rim].mean())


def _require_one_shape(*batches: Images) -> None:
    shapes = [tuple(batch.shape) for batch in batches]
    if len(set(shapes)) > 1:
        raise InputError(f"The images to compare must have one shape, but they have {', '.join(map(str, shapes))}.")
