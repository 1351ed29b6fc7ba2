"""Generated pictures of a few large shapes with smooth outlines: objects seen closely, and sections through them.

They have what dead leaves lack: long clean edges, rims, rounded shading, cloth, hair and wide plain regions. A shape is
its signed distance in pixels, positive inside, so its edge can be given any sharpness without a finer canvas. The
channels are those of dead leaves.
"""

import math

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from ppm.training.pictures import textures
from ppm.training.pictures.leaves import SIDE

_SECTION_SHARE = 0.22
_PICTURES_PER_TEXTURE = 12
_PLACES = torch.cartesian_prod(*[torch.arange(SIDE) - SIDE / 2] * 2).T.reshape(2, SIDE, SIDE)


def generate(count: int, rng: np.random.Generator) -> Tensor:
    """(count, 3, SIDE, SIDE) pictures, with about the contrast of photographs in [0, 1]."""
    bank = torch.from_numpy(np.stack([textures.texture(rng) for _ in range(count // _PICTURES_PER_TEXTURE + 4)]))
    return torch.stack([(_section if rng.random() < _SECTION_SHARE else _objects)(rng, bank) for _ in range(count)])


def _objects(rng: np.random.Generator, bank: Tensor) -> Tensor:
    """Lit surfaces in front of each other. A built scene has straight edges, mostly upright and level."""
    built, softness, vividness = rng.random() < 0.35, _between(rng, 0.28, 0.8), _between(rng, 0.03, 0.35)
    tilt = rng.normal(0, 0.04) if rng.random() < 0.6 else rng.uniform(0, math.pi)
    picture = torch.zeros(3, SIDE, SIDE)
    for layer in range(int(_between(rng, 3, 22))):
        aligned = built and rng.random() < 0.7
        angle = tilt + rng.integers(2) * math.pi / 2 if aligned else rng.uniform(0, math.pi)
        u, v = _frame(rng, angle, bend=0 if built else _between(rng, 1, 14))
        depth = _outline(rng, u, v, built) if layer else torch.full_like(u, SIDE)
        blur = softness * _between(rng, 0.85, 1.3) if rng.random() < 0.85 else _between(rng, 1, 4)
        if rng.random() < 0.3:  # the shadow that it casts
            picture *= 1 - rng.uniform(0.1, 0.6) * _step(depth + rng.normal(0, 2) * _waves(rng, 3), _between(rng, 1, 7))
        light = _lit(rng, depth, blur) + _markings(rng, u, v, bank) * min(1, 1 / blur**2)
        picture.lerp_(_coloured(rng, light.sigmoid(), vividness), _step(depth, blur))
    return _recorded(rng, picture, blur=_between(rng, 0.25, 0.7), grain=_between(rng, 0.002, 0.018))


def _section(rng: np.random.Generator, bank: Tensor) -> Tensor:
    """Materials of nearly even density, with walls, pores and vessels, as a scanner or a microscope shows them."""
    densities = np.r_[0, rng.uniform(0.2, 0.7) + rng.normal(0, 0.05, 3), rng.uniform(0.1, 1)]
    picture = torch.zeros(3, SIDE, SIDE)
    for layer in range(int(_between(rng, 3, 14))):
        u, v = _frame(rng, rng.uniform(0, math.pi), bend=_between(rng, 0.5, 12))
        depth = _outline(rng, u, v, built=rng.random() < 0.1) if layer else torch.full_like(u, SIDE)
        density = rng.choice(densities) + _between(rng, 0.001, 0.04) * _texture(rng, u, v, bank)
        if rng.random() < 0.3:
            density += rng.uniform(-0.1, 0.6) * _step(_between(rng, 1, 5) * (0.4 * _waves(rng, 8)).exp() - depth, 0.7)
        if rng.random() < 0.35:
            specks = _waves(rng, int(_between(rng, 16, 64))) + 0.4 * _waves(rng, 6) - rng.uniform(1.2, 2.4)
            density += rng.normal(0.15, 0.25) * specks.clamp(0, 1)
        blur = _between(rng, 0.3, 0.6) if rng.random() < 0.75 else _between(rng, 0.6, 2.5)
        picture.lerp_(_coloured(rng, density.clamp(0, 1), 0.1), _step(depth, blur))
    return _recorded(rng, picture, blur=_between(rng, 0.25, 1.3), grain=_between(rng, 0.001, 0.02))


def _frame(rng: np.random.Generator, angle: float, bend: float) -> Tensor:
    """Coordinates about a random centre, turned by ``angle`` and bent by about ``bend`` pixels."""
    cos, sin = math.cos(angle), math.sin(angle)
    row, column = (place - rng.uniform(-0.5, 0.5) * SIDE for place in _PLACES)
    knots = int(rng.integers(3, 6))
    turned = (cos * row + sin * column, cos * column - sin * row)
    return torch.stack([axis + bend * _waves(rng, knots) for axis in turned])


def _outline(rng: np.random.Generator, u: Tensor, v: Tensor, built: bool) -> Tensor:
    """The signed distance to a box, an ellipse, a leaf, a stroke or a coast, or to a row of them."""
    length = _between(rng, 5, 80)
    width = length * _between(rng, 0.1, 1)
    if rng.random() < 0.2:
        length, width = length / 3, width / 4 + 0.4
        period, reach = width * rng.uniform(2.6, 6) + 1, _between(rng, 15, 90)
        v = torch.where(v.abs() < period * (reach // period + 0.5), (v + period / 2) % period - period / 2, v)
    kind = rng.choice(5, p=(0.55, 0.12, 0.03, 0.27, 0.03) if built else (0.08, 0.27, 0.2, 0.2, 0.25))
    if kind == 0:
        return torch.minimum(length - (u + rng.normal(0, 0.3) * (rng.random() < 0.4) * v).abs(), width - v.abs())
    if kind == 1:
        return _distance(1 - torch.hypot(u / length, v / width))
    if kind == 2:
        return _distance(width * (1 - (u / length).square()) - v.abs())
    if kind == 3:
        return torch.minimum(_between(rng, 0.3, 4) - v.abs(), 2 * length - u.abs())
    coast = _waves(rng, int(_between(rng, 3, 12))) + _between(rng, 0.01, 0.25) * _waves(rng, 24)
    return _distance(coast - rng.uniform(0, 1.2))


def _distance(field: Tensor) -> Tensor:
    """To the zero level of ``field``, which is exact only near it."""
    slope = sum(change.square() for change in torch.gradient(field))
    return field / (slope + (field / 25).square() + 1e-12).sqrt()


def _lit(rng: np.random.Generator, depth: Tensor, blur: float) -> Tensor:
    """The logit of a surface's brightness: shaded, rounded towards its edge, and at times with a line along that."""
    light = rng.normal(0, 1.15) + _between(rng, 0.04, 0.6) * _waves(rng, int(_between(rng, 2, 9)))
    if rng.random() < 0.5:
        light += (0.6 * _waves(rng, 4) - rng.uniform(0, 0.7)) * (-depth.clamp_min(0) / _between(rng, 1.5, 12)).exp()
    if rng.random() < 0.25:
        light += (rng.normal(-0.4, 1.2) + 0.4 * _waves(rng, 5)) * _step(_between(rng, 0.8, 4) - depth, blur)
    return light


def _markings(rng: np.random.Generator, u: Tensor, v: Tensor, bank: Tensor) -> Tensor:
    kind = rng.choice(4, p=(0.25, 0.35, 0.2, 0.2))
    fading = (rng.uniform(0.1, 0.7) * _waves(rng, int(rng.integers(3, 10)))).exp()
    if kind == 0:
        return _between(rng, 0.005, 0.05) * _texture(rng, u, v, bank)
    if kind == 1:
        return _between(rng, 0.04, 0.5) * fading * _texture(rng, u, v, bank)
    if kind == 2:  # hair, grain and folds: a texture drawn out along one axis
        return _between(rng, 0.08, 0.6) * fading * _texture(rng, u * _between(rng, 0.02, 0.25), v, bank)
    return _between(rng, 0.08, 0.7) * fading * _cloth(rng, u, v)


def _cloth(rng: np.random.Generator, u: Tensor, v: Tensor) -> Tensor:
    """Regular stripes or checks, down to the finest that pixels can hold."""
    period = _between(rng, 2.6, 11)
    phase = 2 * math.pi / period * (v + _between(rng, 0.05, 1.2) * _waves(rng, int(rng.integers(4, 12))))
    pattern = phase.sin()
    for harmonic in range(2, int(period / 2.3) + 1):
        pattern += rng.uniform(0, 0.8) / harmonic * (harmonic * phase + rng.uniform(0, 7)).sin()
    if rng.random() < 0.3:
        across = (2 * math.pi / (period * rng.uniform(1, 1.6)) * (u + rng.normal(0, 0.3) * v)).sin()
        pattern = pattern * across if rng.random() < 0.3 else 0.7 * (pattern + across)
    return pattern


def _texture(rng: np.random.Generator, u: Tensor, v: Tensor, bank: Tensor) -> Tensor:
    grid = torch.stack([u, v], dim=-1) * (_between(rng, 0.5, 2) * 2 / textures.SIDE) + rng.uniform(-0.5, 0.5)
    sheet = bank[rng.integers(len(bank))] * rng.choice((-1, 1))
    return F.grid_sample(sheet[None, None], grid[None], padding_mode="reflection", align_corners=False)[0, 0]


def _coloured(rng: np.random.Generator, light: Tensor, vividness: float) -> Tensor:
    saturation = 1.6 * light * (1 - light.square())
    hues = (
        spread * (rng.normal() + rng.normal(0, 0.8) * (light - light.mean()) + 0.12 * _waves(rng, 5))
        for spread in (vividness, 0.6 * vividness)
    )
    return torch.stack([light, *(saturation * hue for hue in hues)])


def _recorded(rng: np.random.Generator, picture: Tensor, blur: float, grain: float) -> Tensor:
    """Through an instrument, which blurs each axis differently, may sharpen, and adds its own ``grain``."""
    planes = ndimage.gaussian_filter(picture.numpy(), blur * np.exp(rng.normal(0, 0.15, 2)), axes=(1, 2))
    noise = ndimage.gaussian_filter(rng.standard_normal((SIDE, SIDE)), rng.uniform(0.3, 0.8, 2))
    planes[0] += grain * noise / noise.std()
    if rng.random() < 0.35:
        planes[0] += rng.uniform(0, 0.8) * (planes[0] - ndimage.gaussian_filter(planes[0], rng.uniform(0.7, 1.6)))
    planes[1:] = ndimage.gaussian_filter(planes[1:], rng.uniform(0.2, 1), axes=(1, 2))
    return torch.from_numpy(planes)


def _waves(rng: np.random.Generator, knots: int) -> Tensor:
    """A smooth random field of about unit variance, with so many ``knots`` along a side."""
    values = torch.from_numpy(rng.standard_normal((1, 1, knots, knots), dtype=np.float32))
    return F.interpolate(values, (SIDE, SIDE), mode="bicubic", antialias=True)[0, 0]


def _step(depth: Tensor, blur: float) -> Tensor:
    return torch.special.ndtr(depth / blur)


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(textures.log_uniform(rng, low, high))
