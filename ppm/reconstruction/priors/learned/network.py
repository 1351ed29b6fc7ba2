"""The learned prior's network: a small U-Net that finds noise of unit variance in a grey or colour picture.

It has 32, 64 and 96 features at 1/2, 1/4 and 1/8 of the size. Each block filters, gates each coefficient by the sizes
of all, and filters back.
"""

import itertools
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

CHANNELS = 3
_PACKED = 4 * CHANNELS  # Each 2 × 2 block of pixels is one position, which quarters the work.


class NoiseNetwork(nn.Module):
    """Estimates w from x + w, where w is standard normal. The channels are luminance and two of chrominance.

    A grey picture has zero chrominance. Each scale reads the picture through filters that sum to zero, so the answer
    does not depend on an offset, and no statistic of the whole picture enters it.

    Args:
        widths: The number of features at 1/2, 1/4, … of the picture's size.
    """

    def __init__(self, widths: Sequence[int] = (32, 64, 96)) -> None:
        super().__init__()
        self.widths = tuple(widths)
        self.multiple = 2 ** len(widths)
        pairs = list(itertools.pairwise(widths))
        self.readers = nn.ModuleList(_Contrasts(width) for width in widths)
        self.grey = nn.Parameter(torch.zeros(widths[0], 1, 1))
        self.encoders = nn.ModuleList(_Shrinkage(width) for width in widths)
        self.downs = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2, bias=False) for fine, coarse in pairs)
        self.ups = nn.ModuleList(nn.ConvTranspose2d(coarse, fine, 2, stride=2, bias=False) for fine, coarse in pairs)
        self.decoders = nn.ModuleList(_Shrinkage(width) for width in widths[:-1])
        self.last = _Shrinkage(widths[0])
        self.writer = nn.Conv2d(widths[0], _PACKED, 3, padding=1, bias=False)
        self.bypass = _Contrasts(_PACKED)  # The linear part of the answer then takes up no features.
        nn.init.zeros_(self.writer.weight)
        nn.init.zeros_(self.bypass.weight)

    def forward(self, noisy: Tensor, grey: Tensor) -> Tensor:
        """``noisy`` is (batch, 3, height, width), with sides divisible by ``multiple``. ``grey`` is (batch,)."""
        packed = _pack(noisy)
        features = self.encoders[0](self.readers[0](packed) + grey.view(-1, 1, 1, 1) * self.grey)
        skips = []
        for scale, down in enumerate(self.downs, start=1):
            skips.append(features)
            noisy = F.avg_pool2d(noisy, 2)
            features = self.encoders[scale](down(features) + self.readers[scale](_pack(noisy)))
        for up, decoder in zip(self.ups[::-1], self.decoders[::-1], strict=True):
            features = decoder(up(features) + skips.pop())
        return F.pixel_shuffle(self.bypass(packed) + self.writer(self.last(features)), 2)


def _pack(picture: Tensor) -> Tensor:
    padded = F.pad(picture, (2, 2, 2, 2), mode="replicate")
    return F.pixel_unshuffle(padded, 2).contiguous(memory_format=torch.channels_last)


class _Contrasts(nn.Conv2d):
    """Filters of 6 × 6 pixels that sum to zero in each channel."""

    def __init__(self, width: int) -> None:
        super().__init__(_PACKED, width, 3, bias=False)

    def forward(self, packed: Tensor) -> Tensor:
        filters = self.weight.reshape(self.out_channels, CHANNELS, -1)
        with torch.autocast(packed.device.type, enabled=False):  # bf16 would round the noise away from a bright pixel.
            return F.conv2d(packed, (filters - filters.mean(-1, keepdim=True)).view(self.weight.shape))


class _Shrinkage(nn.Module):
    """A residual block shaped like a Wiener filter: analyse, scale each coefficient by all their sizes, synthesise."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.analysis = nn.Conv2d(width, width, 3, padding=1)
        self.gate = nn.Conv2d(width, width, 1)
        self.synthesis = nn.Conv2d(width, width, 3, padding=1, bias=False)
        nn.init.zeros_(self.synthesis.weight)

    def forward(self, features: Tensor) -> Tensor:
        coefficients = self.analysis(features)
        change = self.synthesis(coefficients * self.gate(coefficients.abs()).sigmoid_())
        return change.add_(features.to(change.dtype))  # On a CPU, adding float32 to bf16 is ten times slower.
