"""Inner products and norms that treat each image of a batch on its own."""

import torch
from jaxtyping import Float
from torch import Tensor

Images = Float[Tensor, "batch channel *space"]
Measurements = Float[Tensor, "batch *measurement"]
PerImage = Float[Tensor, " batch"]


def dot(a: Images, b: Images) -> PerImage:
    """⟨a, b⟩ for each image."""
    return (a * b).flatten(1).sum(1)


def norm(a: Images) -> PerImage:
    """‖a‖ for each image."""
    return dot(a, a).sqrt()


def spread(values: PerImage, like: Images) -> Tensor:
    """One value per image, shaped to broadcast against ``like``."""
    return values.view(-1, *[1] * (like.ndim - 1))


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """numerator / denominator, and zero where a solved problem makes that 0 / 0."""
    return torch.nan_to_num(numerator / denominator, nan=0.0, posinf=0.0, neginf=0.0)


def unit_norm(a: Images) -> tuple[Images, PerImage]:
    """a / ‖a‖, at which float32 neither overflows nor underflows, and ‖a‖."""
    size = norm(a.double()).to(a.dtype)
    return ratio(a, spread(size, a)), size


def nrmse(estimate: Images, reference: Images) -> PerImage:
    """‖estimate − reference‖ / ‖reference‖, per image."""
    return _relative(norm(estimate - reference), norm(reference))


def residual_nrmse(estimate: Images, reference: Images, v: Images) -> PerImage:
    """Error of a proximal map's correction, per image: ‖estimate − reference‖ / ‖reference − v‖."""
    return _relative(norm(estimate - reference), norm(reference - v))


def _relative(error: PerImage, size: PerImage) -> PerImage:
    return torch.where(error == 0, error, error / size)
