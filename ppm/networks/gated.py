"""The network for a nonlinear operator: the linear answer, and a few gated blocks that learn what it leaves."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from ppm.batched import Images, Measurements, PerImage
from ppm.checks import whole_number
from ppm.errors import InputError
from ppm.networks.average_jacobian import local_gain, typical_inverse
from ppm.networks.base import Network, drifted, new_drift
from ppm.operators import NonlinearOperator

# As a share of the image's range of values: about how far a proximal map moves a pixel at an edge.
_STEP = 0.05


class Gated(Network):
    """h = h₀ ⊙ (1 + m) + a + P b, with h₀ = P (s ⊙ z), z = J(v)ᵀ(y − A(v)) and (m, a, b) = blocks(v, s, z, h₀).

    P is `typical_inverse`, and s undoes most of the `local_gain`. The blocks work at half the size.
    A single-channel network treats each channel on its own.
    """

    name = "gated"
    operators = "nonlinear"
    takes_bf16 = True
    recipe = {"loss": "energy", "steps": 8000, "batch": 4, "learning_rate": 5e-3, "beta2": 0.99, "patch": 48}

    def __init__(
        self,
        lam: float,
        channels: int,
        width: int,
        blocks: int,
        value_range: Sequence[float],
        gain: float,
        span: float = 1.0,
    ) -> None:
        super().__init__(lam, span)
        self.channels, self.width, self.blocks = channels, whole_number("width", width), whole_number("blocks", blocks)
        self.value_range, self.gain = tuple(value_range), gain
        self.head = nn.Conv2d(16 * channels, width, 3)
        self.mixers = nn.ModuleList(nn.Conv2d(width, 2 * width, 3) for _ in range(blocks))
        self.merges = nn.ModuleList(nn.Conv2d(width, width, 1, bias=False) for _ in range(blocks))
        self.tail = nn.Conv2d(width, 12 * channels, 3, bias=False)
        nn.init.zeros_(self.tail.weight)
        self.gain_drift = new_drift(torch.empty(blocks + 1, width), span)

    @classmethod
    def for_operator(
        cls, A: NonlinearOperator, lam: float, width: int = 16, blocks: int = 3, *, span: float = 1.0
    ) -> Self:
        if len(A.input_shape) != 3:
            raise InputError(f"Model gated needs (channel, height, width), not {A.input_shape}. Use GaussNewton.")
        return cls(lam, A.input_shape[0], width, blocks, A.value_range, A.typical()[2].norm() ** 2, span)

    def answer(self, A: NonlinearOperator, v: Images | None, y: Measurements, lam: float | PerImage) -> Images:
        """h, for one A, two Jᵀ and one pass through the network."""
        assert v is not None
        Av, J = A.linearized(v)
        P, log_s = typical_inverse(A, lam), local_gain(A, J, v).to(self.dtype).log_().mul_(-0.75)
        z = J.adjoint(y - Av).to(self.dtype) * log_s.exp()
        direct, b = self(v.to(self.dtype), log_s, z, P(z), lam, A.periodic)
        return (direct + P(b)).to(v.dtype)

    def forward(
        self, v: Images, log_s: Images, z: Images, linear: Images, lam: float | PerImage, periodic: bool
    ) -> tuple[Images, Images]:
        (low, high), (height, width) = self.value_range, v.shape[-2:]
        step = _STEP * (high - low)
        force = 0.2 * step * self.gain  # the z that gives about such a step
        level = ((v - low) / (high - low)).clamp_min(0).add_(0.05).log_().add_(1)
        inputs = [level, 4 * log_s, linear / step, z / force]
        x = torch.cat([part.reshape(-1, self.channels, height, width) for part in inputs], dim=1)
        x = nn.functional.pixel_unshuffle(_extended(x, 2 * (self.blocks + 2), periodic), 2)
        x = self.head(x.contiguous(memory_format=torch.channels_last))
        gains = self._gains(lam, len(x))
        for number, (mixer, merge) in enumerate(zip(self.mixers, self.merges, strict=True)):
            gated = nn.functional.glu(mixer(x if gains is None else x * gains[:, number]), dim=1)
            x = merge(gated).add_(x[..., 1:-1, 1:-1])
        x = self.tail(x if gains is None else x * gains[:, -1])
        outputs = nn.functional.pixel_shuffle(x, 2)[..., :height, :width].to(v.dtype).chunk(3, dim=1)
        m, a, b = (part.reshape(v.shape) for part in outputs)
        return torch.addcmul(linear, linear, m).add_(a, alpha=step), force * b

    def _gains(self, lam: float | PerImage, planes: int) -> Tensor | None:
        if self.gain_drift is None:
            return None
        t = self.place(lam)
        return drifted(self.gain_drift, t.repeat_interleave(planes // len(t))).exp()[..., None, None]

    def settings(self) -> dict[str, Any]:
        names = ("channels", "width", "blocks", "value_range", "gain")
        return self.ratio_settings() | {name: getattr(self, name) for name in names}


def _extended(x: Images, margin: int, periodic: bool) -> Images:
    """With a margin all round, and even sides. The convolutions use it up, and so need no padding of their own."""
    height, width = x.shape[-2:]
    mode = "circular" if periodic and margin < min(height, width) else "replicate"
    return nn.functional.pad(x, (margin, margin + width % 2, margin, margin + height % 2), mode=mode)
