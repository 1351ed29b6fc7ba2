"""The learned prior, which has seen generated pictures only."""

import os
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from ppm.batched import Images
from ppm.checks import positive_number
from ppm.errors import InputError
from ppm.precision import has_fast_bf16
from ppm.reconstruction.priors.denoiser import OPPONENT, Denoiser, from_planes, to_planes
from ppm.reconstruction.priors.learned.network import CHANNELS
from ppm.reconstruction.priors.learned.weights import SHIPPED, load_network
from ppm.reconstruction.priors.tiles import tiles

_CPU_TILE_SIDE, _GPU_TILE_SIDE, _TILE_MARGIN = 656, 2048, 32
DAMPING, _MOST_DAMPING = 0.02, 0.2
_BLOCK = 4
# These four are in units of σ.
_TRUSTED_CONTRAST = 100.0
_LARGEST_NOISE = 5.0
_LARGEST_CONTRAST = 1e8  # float32 holds no trace of the noise beyond this, and must not overflow.
_LARGEST_BF16_CONTRAST = 64.0  # bf16 has 8 bits, and beyond this its rounding would show beside the noise.


class LearnedPrior(Denoiser):
    """A small network, trained on generated pictures. It runs on the input's device, in tiles.

    Three channels are taken as RGB. Any other channels, and the slices of a volume, are denoised one by one. The
    network sees only differences between pixels, over σ, so the image may have any unit and any offset.

    Three equal channels count as grey. It fades out beside edges of more than 100 σ, and leaves those of 200 σ as they
    are, so for a picture in [0, 1] at a σ below about 0.003, use `BM3D`.

    Its tiles overlap, and are 656² on a CPU and 2,048² on a GPU. It uses bf16 where the hardware has it, in tiles with
    no edge above 64 σ. No gradients pass through it.

    Shapes:
        (batch, channel, height, width) or (batch, channel, depth, height, width), of any size, to the same.

    Args:
        sigma: The standard deviation of the noise to remove.
        weights: A file written by ``ppm train task=prior``. By default, the one in the package.
        damping: The least share of the Laplacian that is removed anywhere. Iterated without that, the network would
            grow stripes that a blur hides from the data. A wide blur needs 0.1.
    """

    def __init__(self, sigma: float, weights: str | os.PathLike[str] | None = None, damping: float = DAMPING) -> None:
        super().__init__(sigma)
        self.damping = 0.0 if damping == 0 else positive_number("damping", damping)
        if weights is not None and not isinstance(weights, str | os.PathLike):
            raise InputError(f"weights must be the path of a file, but it is {weights!r}.")
        self.weights = SHIPPED if weights is None else Path(weights).expanduser()
        self._network = load_network(self.weights)

    def __repr__(self) -> str:
        weights = "" if self.weights == SHIPPED else f", weights={str(self.weights)!r}"
        damping = "" if self.damping == DAMPING else f", damping={self.damping:g}"
        return f"LearnedPrior(sigma={self.sigma:g}{weights}{damping})"

    def _denoise(self, v: Images) -> Images:
        planes = to_planes(v)
        result = torch.empty_like(planes)
        self._network.to(v.device)
        side = _CPU_TILE_SIDE if v.is_cpu else _GPU_TILE_SIDE
        together = max(1, side**2 // (v.shape[-2] * v.shape[-1]))
        for start in range(0, len(planes), together):
            noisy, clean = planes[start : start + together], result[start : start + together]
            grey = (noisy[:, 1:] == noisy[:, :1]).flatten(1).all(1)  # Also when saved as RGB.
            for tile in tiles(v.shape[-2:], side, _TILE_MARGIN, self._network.multiple):
                clean[tile.target] = self._denoise_tile(noisy[tile.source], grey)[tile.kept]
        return from_planes(result, like=v)

    def _denoise_tile(self, v: Tensor, grey: Tensor) -> Tensor:
        v = v.to(torch.promote_types(v.dtype, torch.float32))
        scaled = ((v - v.mean((2, 3), keepdim=True)) / self.sigma).nan_to_num_()
        scaled = scaled.clamp_(-_LARGEST_CONTRAST, _LARGEST_CONTRAST).float()
        with torch.autocast(v.device.type, enabled=False):
            if v.shape[1] == CHANNELS:
                transform = _colour_transform(grey)
                found = self._find_noise((transform @ scaled.flatten(2)).view(v.shape), grey, CHANNELS)
                noise = (transform.mT @ found.flatten(2)).view(v.shape)
                noise = torch.where(grey.view(-1, 1, 1, 1), found[:, :1], noise)
            else:
                noise = self._find_noise(F.pad(scaled, (0, 0, 0, 0, 0, CHANNELS - 1)), grey, 1)
        return v - self.sigma * noise.to(v.dtype)

    def _find_noise(self, noisy: Tensor, grey: Tensor, channels: int) -> Tensor:
        """The network's answer, held within what noise can be where the picture is unlike those it was trained on."""
        height, width = noisy.shape[-2:]
        noisy = _mirrored(noisy, self._network.multiple)
        contrast = _local_contrast(noisy[:, :channels])
        bf16 = has_fast_bf16(noisy.device) and bool(contrast.max() < _LARGEST_BF16_CONTRAST)
        with torch.autocast(noisy.device.type, torch.bfloat16, enabled=bf16):
            noise = self._network(noisy, grey)[:, :channels].float().contiguous()
        if self.damping:
            noise = _damped(noise, noisy[:, :channels], self.damping)
        # The network's error grows with the contrast. At an edge far above the noise, it is better to change nothing.
        trust = (2 - contrast / _TRUSTED_CONTRAST).clamp(0, 1)
        bound = contrast.clamp(max=_LARGEST_NOISE)
        trust, bound = (F.interpolate(blocks, scale_factor=_BLOCK) for blocks in (trust, bound))
        return (trust * noise.clamp(-bound, bound))[..., :height, :width]


def _colour_transform(grey: Tensor) -> Tensor:
    """A matrix for each picture. Of three equal channels the first is the luminance, as their noise is the same."""
    opponent = torch.tensor(OPPONENT, dtype=torch.float32, device=grey.device)
    first = torch.zeros_like(opponent)
    first[0, 0] = 1
    return torch.where(grey.view(-1, 1, 1), first, opponent)


def _damped(noise: Tensor, noisy: Tensor, least: float) -> Tensor:
    """``noise``, raised to at least ``least`` times the picture's Laplacian L in each block."""
    L = _laplacian(noisy)
    LL = _laplacian(L)
    share = _block_sums(noise * LL) / (_block_sums(L * LL).clamp_min_(0) + 1e-4)
    return noise.addcmul(
        F.interpolate((least - share).clamp_(0, _MOST_DAMPING), scale_factor=_BLOCK, mode="bilinear"), L
    )


def _laplacian(x: Tensor) -> Tensor:
    wider = F.pad(x, (1, 1, 1, 1), mode="replicate")
    neighbours = wider[..., :-2, 1:-1] + wider[..., 2:, 1:-1]
    return neighbours.add_(wider[..., 1:-1, :-2]).add_(wider[..., 1:-1, 2:]).sub_(x, alpha=4).neg_()


def _block_sums(x: Tensor) -> Tensor:
    return x.unflatten(2, (-1, _BLOCK)).sum(3).unflatten(3, (-1, _BLOCK)).sum(4)


def _local_contrast(picture: Tensor) -> Tensor:
    """For each block, the range of values in it and its eight neighbours, in the channel where that is widest."""
    rows = picture.unflatten(2, (-1, _BLOCK))
    highest, minus_lowest = (
        F.max_pool2d(extreme, (3, 3 * _BLOCK), stride=(1, _BLOCK), padding=(1, _BLOCK))
        for extreme in (rows.amax(3), -rows.amin(3))
    )
    return (highest + minus_lowest).amax(1, keepdim=True)


def _mirrored(picture: Tensor, multiple: int) -> Tensor:
    """Extended to sides divisible by ``multiple``. torch's reflection refuses a picture smaller than its padding."""
    for axis in (-2, -1):
        length = picture.shape[axis]
        if length % multiple:
            index = torch.arange(length + -length % multiple, device=picture.device) % (2 * length)
            picture = picture.index_select(axis, torch.minimum(index, 2 * length - 1 - index))
    return picture
