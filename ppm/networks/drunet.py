"""DRUNet (Zhang et al. 2021), without its noise-level channel."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor, nn

from ppm.batched import Images, PerImage
from ppm.checks import whole_number
from ppm.errors import InputError
from ppm.networks.base import Network, drifted, new_drift
from ppm.operators import LinearOperator
from ppm.operators.base import seeded_noise


class DRUNet(Network):
    """A U-Net of residual blocks with summed skips, no bias, no normalisation and no global skip.

    It computes ``output_scale * unet(input_scale * z)``. A single-channel network treats each channel on its own.
    Over a range of λ, each 3 × 3 convolution has a gain for each channel that drifts with λ, and adds no bias.

    For a convolution it trains on one channel of a small patch, with circular padding, and then serves any size.
    Outside the published recipe, the two scales bring its input and output to about unit variance.

    Shapes:
        (batch, channel, height, width) to the same. It refuses volumes.
    """

    name = "drunet"
    operators = "linear"
    takes_bf16 = True
    recipe = {"steps": 2000, "batch": 8, "learning_rate": 2e-4, "patch": 64}
    range_recipe = {"loss": "energy", "steps": 4000}

    def __init__(
        self,
        lam: float,
        channels: int,
        widths: Sequence[int] = (64, 128, 256, 512),
        blocks: int = 4,
        circular: bool = False,
        input_scale: float = 1.0,
        output_scale: float = 1.0,
        span: float = 1.0,
    ) -> None:
        super().__init__(lam, span)
        self.channels, self.blocks, self.circular = channels, whole_number("blocks", blocks), circular
        self.widths = [whole_number("Each of widths", width) for width in widths]
        if not self.widths:
            raise InputError("widths needs one entry for each scale, such as [16, 32, 64, 128], but it is empty.")
        self.input_scale, self.output_scale = input_scale, output_scale

        def residual_blocks(width: int) -> list[nn.Module]:
            return [_ResidualBlock(width, circular) for _ in range(blocks)]

        self.head = _convolution(channels, self.widths[0], circular)
        self.down = nn.ModuleList(
            nn.Sequential(*residual_blocks(fine), nn.Conv2d(fine, coarse, 2, stride=2, bias=False))
            for fine, coarse in pairwise(self.widths)
        )
        self.body = nn.Sequential(*residual_blocks(self.widths[-1]))
        self.up = nn.ModuleList(
            nn.Sequential(nn.ConvTranspose2d(coarse, fine, 2, stride=2, bias=False), *residual_blocks(fine))
            for coarse, fine in pairwise(reversed(self.widths))
        )
        self.tail = _convolution(self.widths[0], channels, circular)
        layers = [layer for layer in self.modules() if isinstance(layer, nn.Conv2d) and layer.kernel_size == (3, 3)]
        self._gained_widths = [layer.out_channels for layer in layers]
        self.gain_drift = new_drift(torch.empty(sum(self._gained_widths)), span)

    @classmethod
    def for_operator(
        cls,
        A: LinearOperator,
        lam: float,
        widths: Sequence[int] = (64, 128, 256, 512),
        blocks: int = 4,
        padding: str = "auto",
        normalize: bool = True,
        *,
        span: float = 1.0,
    ) -> Self:
        """A fresh network for A.

        Args:
            padding: ``"auto"`` wraps around where A does; ``"zeros"`` never.
            normalize: scale input and output to about unit variance, whatever ‖A‖ and λ are.
        """
        if len(A.input_shape) != 3:
            raise InputError(f"DRUNet needs images, (channel, height, width), not {A.input_shape}. Use model=auto.")
        if padding not in ("auto", "zeros"):
            raise InputError(f"padding must be 'auto' or 'zeros', but it is {padding!r}.")
        scales = _unit_scales(A, lam) if normalize else (1.0, 1.0)
        return cls(lam, A.input_shape[0], widths, blocks, padding == "auto" and A.periodic, *scales, span)

    def forward(self, z: Images, lam: float | PerImage | None = None) -> Images:
        height, width = z.shape[-2:]
        x = self._padded(z.reshape(-1, self.channels, height, width) * self.input_scale)
        gained = self._gains(lam, len(x))

        def through(layers: nn.Module, x: Tensor) -> Tensor:
            for layer in layers.children():
                x = layer(x, gained) if isinstance(layer, _ResidualBlock) else layer(x)
            return x

        skips = [gained(self.head(x))]
        for down in self.down:
            skips.append(through(down, skips[-1]))
        x = through(self.body, skips[-1])
        for up in self.up:
            x = through(up, x + skips.pop())
        h = gained(self.tail(x + skips.pop()))[..., :height, :width]
        return h.to(z.dtype).reshape(z.shape) * self.output_scale

    def _gains(self, lam: float | PerImage | None, planes: int) -> Callable[[Tensor], Tensor]:
        """A function that scales the result of each 3 × 3 convolution in turn."""
        if self.gain_drift is None:
            return lambda x: x
        t = self.place(lam)
        gains = drifted(self.gain_drift, t.repeat_interleave(planes // len(t))).exp()[..., None, None]
        each = iter(gains.split(self._gained_widths, dim=1))
        return lambda x: x * next(each).to(x.dtype)

    def _padded(self, x: Images) -> Images:
        """Extend the sides to a multiple of the coarsest pixel."""
        multiple = 2 ** len(self.down)
        height, width = x.shape[-2:]
        if height % multiple == 0 and width % multiple == 0:
            return x
        if not self.circular:
            return nn.functional.pad(x, (0, -width % multiple, 0, -height % multiple))
        # Each edge must see its true neighbour across the wrap, so the seam goes in the middle of a wide margin.
        for axis, side in ((-2, height), (-1, width)):
            margin = -side % multiple + 4 * multiple
            after = torch.arange(side + margin // 2, device=x.device)
            before = torch.arange(margin // 2 - margin, 0, device=x.device)
            x = x.index_select(axis, torch.cat([after, before]) % side)
        return x

    def settings(self) -> dict[str, Any]:
        names = ("channels", "widths", "blocks", "circular", "input_scale", "output_scale")
        return self.ratio_settings() | {name: getattr(self, name) for name in names}


class SmallDRUNet(DRUNet):
    """The same design at a size that trains in minutes on a CPU. A fifth scale lets it see across a CT slice."""

    name = "drunet_small"
    recipe = {"steps": 3000, "batch": 2, "learning_rate": 5e-3, "beta2": 0.9, "patch": 64}

    @classmethod
    def for_operator(
        cls,
        A: LinearOperator,
        lam: float,
        widths: Sequence[int] = (8, 16, 32, 48, 64),
        blocks: int = 1,
        padding: str = "auto",
        normalize: bool = True,
        *,
        span: float = 1.0,
    ) -> Self:
        return super().for_operator(A, lam, widths, blocks, padding, normalize, span=span)


class _ResidualBlock(nn.Module):
    def __init__(self, width: int, circular: bool) -> None:
        super().__init__()
        self.first, self.second = _convolution(width, width, circular), _convolution(width, width, circular)

    def forward(self, x: Tensor, gained: Callable[[Tensor], Tensor]) -> Tensor:
        hidden = gained(self.first(x)).relu_()
        return x + gained(self.second(hidden))


def _convolution(inputs: int, outputs: int, circular: bool) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1, padding_mode="circular" if circular else "zeros", bias=False)


def _unit_scales(A: LinearOperator, lam: float) -> tuple[float, float]:
    """Factors that bring z to unit variance and back to the size of γε. Only their product, a gain, matters in effect.

    With no bias the network commutes with scaling, so both are taken at γ = 1.
    """
    eps, w = seeded_noise(A.input_shape, 3, A.device), seeded_noise(A.output_shape, 4, A.device)
    z = A.adjoint(A(eps) + lam**0.5 * w).double()
    # The part of ε that z explains, by least squares, is a lower estimate of the size of h.
    explained = (z * eps).mean().abs() / z.square().mean().sqrt()
    return 1 / float(z.square().mean().sqrt()), float(explained)
