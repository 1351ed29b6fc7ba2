"""The total-variation prior, in torch."""

import math

import torch
from torch import Tensor

from ppm.batched import Images
from ppm.checks import positive_number, whole_number
from ppm.reconstruction.priors.denoiser import Denoiser
from ppm.reconstruction.priors.tiles import tiles


class TotalVariation(Denoiser):
    """The proximal map of isotropic total variation, for images and volumes on any device:

        argminₓ ½‖x − v‖² + weight · Σ_pixels ‖∇x‖,    weight = strength · σ · √channels.

    The norm runs over directions and channels together, so that the channels share their edges.

    Args:
        sigma: The standard deviation of the noise to remove.
        strength: The weight for one channel, in units of σ.
        iterations: Steps of Beck and Teboulle's fast gradient projection on the dual problem.
    """

    def __init__(self, sigma: float, strength: float = 0.75, iterations: int = 20) -> None:
        super().__init__(sigma)
        self.strength = positive_number("strength", strength)
        self.iterations = whole_number("iterations", iterations)

    def __repr__(self) -> str:
        return f"TotalVariation(sigma={self.sigma:g}, strength={self.strength:g}, iterations={self.iterations})"

    def _denoise(self, v: Images) -> Images:
        weight = self.strength * self.sigma * math.sqrt(v.shape[1])
        precision = torch.promote_types(v.dtype, torch.float32)
        # Each step reaches one pixel further, so with this margin the tiles give exactly the whole image's answer.
        # They bound the memory, and on a CPU they keep the work in its cache.
        margin = self.iterations + 1
        side = max(256 if v.is_cpu or v.ndim > 4 else 2048, 8 * margin)
        x = torch.empty_like(v)
        for image, result in zip(v, x, strict=True):
            for tile in tiles(image.shape[1:], side, margin):
                scaled = image[tile.source].to(precision).contiguous() / weight
                result[tile.target] = weight * _unit_weight_prox(scaled, self.iterations)[tile.kept]
        return x


def _unit_weight_prox(v: Tensor, iterations: int) -> Tensor:
    """x = v + div p, where p minimises ‖v + div p‖² subject to ‖p‖ ≤ 1 at each pixel. v is (channel, *space)."""
    directions = v.ndim - 1
    step = 1 / (4 * directions)  # 1 / ‖∇‖²
    p, q = v.new_zeros(directions, *v.shape), v.new_zeros(directions, *v.shape)
    x, length = torch.empty_like(v), v.new_empty(v.shape[1:])
    t = 1.0
    for _ in range(iterations):
        _add_divergence(v, q, out=x)
        for axis, field in enumerate(q, start=1):
            _head(field, axis).add_(_tail(x, axis), alpha=step).sub_(_head(x, axis), alpha=step)

        length.zero_()
        for component in q.flatten(0, 1):
            length.addcmul_(component, component)
        q.mul_(length.clamp_(min=1).rsqrt_())

        t, previous_t = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        p, q = q, p.lerp_(q, 1 + (previous_t - 1) / t)
    return _add_divergence(v, p, out=x)


def _add_divergence(v: Tensor, p: Tensor, out: Tensor) -> Tensor:
    # Along its own axis each field's last entry stays zero, which is the Neumann boundary.
    for axis, field in enumerate(p, start=1):
        torch.add(v if axis == 1 else out, field, out=out)
        _tail(out, axis).sub_(_head(field, axis))
    return out


def _head(x: Tensor, axis: int) -> Tensor:
    return x.narrow(axis, 0, x.shape[axis] - 1)


def _tail(x: Tensor, axis: int) -> Tensor:
    return x.narrow(axis, 1, x.shape[axis] - 1)
