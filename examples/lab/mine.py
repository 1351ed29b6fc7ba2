"""A network and a loss that are not ours. The YAML files in the folders beside this one name them.

ppm train --config-dir examples/lab model=backbone loss=huber operator=xct
"""

import timm
import torch
from torch import Tensor, nn
from torch.nn.functional import huber_loss, interpolate

from ppm.training.losses import measurement


class Backbone(nn.Module):
    """From z to h: a filter for the fine detail, plus the first stages of a timm classifier for the coarse."""

    def __init__(self, backbone: str = "resnet10t", stages: int = 2, kernel: int = 9) -> None:
        super().__init__()
        self.encoder = timm.create_model(backbone, in_chans=1, features_only=True, out_indices=range(stages))
        self.heads = nn.ModuleList(nn.Conv2d(width, 1, 1, bias=False) for width in self.encoder.feature_info.channels())
        self.filter = nn.Conv2d(1, 1, kernel, padding="same", bias=False)
        for layer in (*self.heads, self.filter):  # Training then starts from h = 0, which leaves v as it is.
            nn.init.zeros_(layer.weight)

    def forward(self, z: Tensor) -> Tensor:
        planes = z.flatten(0, 1)[:, None]  # each channel on its own
        # The exact map is linear, so the size of z is taken out and put back.
        size = planes.square().mean((1, 2, 3), keepdim=True).sqrt().clamp_min(1e-12)
        h = self.filter(planes)
        for head, features in zip(self.heads, self.encoder(planes / size), strict=True):
            h = h + 0.1 * size * interpolate(head(features), z.shape[-2:], mode="bilinear")
        return h.view_as(z)


class Huber(nn.Module):
    """The published loss, made linear for errors above ``threshold`` times γ."""

    def __init__(self, threshold: float = 1.0) -> None:
        super().__init__()
        self.threshold = threshold

    def forward(self, network, A, eps, w, *, sigma, gamma, v=None) -> torch.Tensor:
        y = measurement(A, eps, w, sigma=sigma, gamma=gamma, v=v)
        h = network.answer(A, v, y, (sigma / gamma) ** 2)
        return huber_loss(h / gamma, eps, delta=self.threshold)
