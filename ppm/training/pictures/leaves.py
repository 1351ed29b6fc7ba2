"""Generated pictures: "dead leaves" (Achddou, Gousseau and Ladjal 2021), with textures and a depth of field.

Shapes of all sizes are laid over each other, which gives the edges and the scale invariance of photographs. The
channels are luminance and two of chrominance, as the network takes them.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from scipy import ndimage
from torch import Tensor

from ppm.training.pictures import textures
from ppm.training.pictures.textures import log_uniform

SIDE = 128
_OVERSAMPLING = 3
_CANVAS = SIDE * _OVERSAMPLING
_MOST_LEAVES = 2500
_PICTURES_PER_TEXTURE = 6


class _Leaves(NamedTuple):
    """From the farthest to the nearest. Places are complex numbers, in pixels of the canvas."""

    centre: np.ndarray
    radius: np.ndarray
    angle: np.ndarray


def generate(count: int, rng: np.random.Generator) -> Tensor:
    """(count, 3, SIDE, SIDE) pictures, with about the contrast of photographs in [0, 1]."""
    bank = torch.from_numpy(np.stack([textures.texture(rng) for _ in range(count // _PICTURES_PER_TEXTURE + 8)]))
    return torch.stack([_picture(rng, bank) for _ in range(count)])


def _picture(rng: np.random.Generator, bank: Tensor) -> Tensor:
    built = rng.random() < 0.4
    leaves = _scatter(rng, built)
    nearest = _draw(rng, leaves, built)
    canvas = _paint(rng, leaves, nearest, bank, built)
    return _photograph(rng, canvas, nearest / len(leaves.radius))


def _scatter(rng: np.random.Generator, built: bool) -> _Leaves:
    """Radii have density r⁻³. A built scene's leaves are aligned; others may lean one way, as grass does."""
    least, most = float(log_uniform(rng, 4, 70)), 0.7 * _CANVAS
    count = min(int(log_uniform(rng, 0.05, 0.9) * (_CANVAS / least) ** 2) + 3, _MOST_LEAVES)
    radius = rng.uniform(most**-2, least**-2, count) ** -0.5
    backdrop = min(count // 2, 4)
    radius[:backdrop] = rng.uniform(0.3, 1, backdrop) * most
    centre = _CANVAS * (rng.uniform(-0.1, 1.1, count) + 1j * rng.uniform(-0.1, 1.1, count))
    if built:
        tilt = rng.normal(0, 0.03) if rng.random() < 0.65 else rng.uniform(0, np.pi)
        slant = rng.normal(0, 0.3) * (rng.random() < 0.5)
        angle = tilt + rng.choice((slant, np.pi / 2), count) + rng.uniform(0, np.pi, count) * (rng.random(count) < 0.1)
    else:
        angle = rng.uniform(0, np.pi) + rng.normal(0, log_uniform(rng, 0.15, 5), count)
    return _Leaves(centre, radius, angle)


def _draw(rng: np.random.Generator, leaves: _Leaves, built: bool) -> np.ndarray:
    """The number of the nearest leaf at each pixel. Leaves are blobs, boxes, polygons and bent strokes."""
    count = len(leaves.radius)

    def each(values: np.ndarray) -> np.ndarray:
        return values[:, None]

    turn = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    harmonics = np.arange(2, 20)
    amplitudes = (rng.normal(size=(count, 18)) + 1j * rng.normal(size=(count, 18))) * harmonics ** -rng.uniform(1, 2.5)
    ripple = (amplitudes @ np.exp(1j * each(harmonics) * turn)).real * each(rng.uniform(0, 0.7, count))
    blobs = np.exp(1j * turn + ripple * (rng.random() < 0.8))
    boxes = np.tile([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j], (count, 1)) * 0.8
    polygons = np.exp(1j * np.sort(rng.uniform(0, 2 * np.pi, (count, 5)))) * 1.3
    along = np.cos(turn)
    bend = each(rng.normal(0, 0.05 if built else 0.5, count)) * along**2
    thickness = each(log_uniform(rng, 1, 8, count) / leaves.radius) * np.sign(np.sin(turn)) * (1 - along**4) / 2
    strokes = 2.5 * along + 1j * (bend + thickness)

    stretch = each(np.exp(np.abs(rng.normal(0, rng.uniform(0.2, 1.2), count))))
    shapes = [shape.real * stretch + 1j * shape.imag / stretch for shape in (blobs, boxes, polygons)] + [strokes]
    placing = each(leaves.radius * np.exp(1j * leaves.angle))
    outlines = [(shape * placing + each(leaves.centre)).view(np.float64) for shape in shapes]
    kinds = rng.choice(4, count, p=rng.dirichlet((0.5, 4, 0.5, 0.8) if built else (2.5, 0.3, 0.8, 1)))

    image = Image.new("I", (_CANVAS, _CANVAS))
    pen = ImageDraw.Draw(image)
    for leaf in range(1, count):
        pen.polygon(outlines[kinds[leaf]][leaf].tolist(), fill=leaf)
    nearest = np.array(image)
    if not built and rng.random() < 0.4:  # Ragged outlines.
        knots = torch.from_numpy(rng.standard_normal((1, 2, *[int(log_uniform(rng, 12, 90))] * 2), dtype=np.float32))
        shift = rng.uniform(0.7, 3) * F.interpolate(knots, nearest.shape, mode="bicubic")[0].numpy()
        nearest = nearest[tuple((np.indices(nearest.shape) + shift).round().astype(int).clip(0, _CANVAS - 1))]
    return nearest


def _paint(rng: np.random.Generator, leaves: _Leaves, nearest: np.ndarray, bank: Tensor, built: bool) -> Tensor:
    """Each leaf is of one of a few materials, with a colour and a texture, and has a brightness and a shading."""
    count, materials = len(leaves.radius), int(rng.integers(2, 9))
    material = rng.choice(materials, count, p=rng.dirichlet(np.ones(materials)))
    index = torch.from_numpy(nearest).flatten()

    def spread(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).float().index_select(0, index).view(_CANVAS, _CANVAS)

    rows, columns = torch.arange(_CANVAS)[:, None], torch.arange(_CANVAS)
    x, y = columns - spread(leaves.centre.real), rows - spread(leaves.centre.imag)
    cos, sin = spread(np.cos(leaves.angle)), spread(np.sin(leaves.angle))
    u, v = x * cos + y * sin, y * cos - x * sin

    zoom = log_uniform(rng, 0.25, 1.1, materials)
    squeeze = np.where(rng.random(materials) < 0.35, log_uniform(rng, 0.1, 0.6, materials), 1)
    knots = torch.from_numpy(rng.standard_normal((1, 2, *[int(rng.integers(3, 8))] * 2), dtype=np.float32))
    warp = (0.7 if built else 7) * rng.random() * F.interpolate(knots, nearest.shape, mode="bicubic")[0]
    across = (u + warp[0]) * spread((zoom * squeeze)[material]) + spread(rng.uniform(0, textures.SIDE, count))
    down = (v + warp[1]) * spread(zoom[material]) + spread(rng.uniform(0, textures.SIDE, count))
    pattern = _look_up(bank[rng.integers(len(bank), size=materials)], spread(material), down, across)
    roughness = log_uniform(rng, 0.07, 0.65) * log_uniform(rng, 0.2, 1.6, materials) * (rng.random(materials) < 0.8)
    pattern *= spread((roughness * rng.choice((-1, 1), materials))[material])

    slopes = rng.normal(0, rng.uniform(0, 0.5), (2, count)) / leaves.radius
    shading = torch.tanh(u * spread(slopes[0] / 2) + v * spread(slopes[1]))
    brightness = rng.normal(0, rng.uniform(0.2, 0.9), materials)[material] + rng.normal(0, rng.uniform(0.1, 0.7), count)
    light = torch.sigmoid(
        rng.normal(-0.3, 0.5) + spread(brightness) + 1.5 * (pattern + shading) + _shadows(rng, nearest)
    )

    # In photographs chrominance is weak, mostly along one hue, and scales with the light until that saturates.
    hues = log_uniform(rng, 0.03, 0.36) * (rng.normal(size=materials) + 0.45j * rng.normal(size=materials))
    hues += rng.normal(0, 0.12) + 1j * rng.normal(0, 0.06)
    hue = hues[material] + log_uniform(rng, 0.004, 0.06) * (rng.normal(size=count) + 0.5j * rng.normal(size=count))
    tint = (rng.normal(0, 0.1, materials) + 1j * rng.normal(0, 0.05, materials))[material]
    saturation = 1.6 * light * (1 - light.square())
    chrominance = [saturation * (spread(part(hue)) + pattern * spread(part(tint))) for part in (np.real, np.imag)]
    return torch.stack([light, *chrominance])


def _look_up(sheets: Tensor, sheet: Tensor, row: Tensor, column: Tensor) -> Tensor:
    """Bilinear samples of periodic ``sheets``."""
    strip = F.pad(sheets[None], (0, 1, 0, 1), mode="circular").view(1, 1, -1, textures.SIDE + 1)
    row = row % textures.SIDE + sheet * (textures.SIDE + 1)
    grid = torch.stack([column % textures.SIDE / textures.SIDE, row / (strip.shape[2] - 1)], dim=-1)
    return F.grid_sample(strip, 2 * grid[None] - 1, align_corners=True)[0, 0]


def _shadows(rng: np.random.Generator, nearest: np.ndarray) -> Tensor:
    """Nearer leaves darken those just behind them."""
    depth = (nearest / (nearest.max() + 1)).astype(np.float32)
    above = ndimage.uniform_filter(depth, int(rng.integers(4, 24)), origin=rng.integers(-2, 2, 2)) - depth
    return torch.from_numpy(above.clip(min=0)) * -rng.uniform(0, 4) * (rng.random() < 0.5)


def _photograph(rng: np.random.Generator, canvas: Tensor, closeness: np.ndarray) -> Tensor:
    """What a camera does: defocus, sampling, sharpening, coarser chrominance and a little grain."""
    front = torch.from_numpy(closeness > rng.uniform(0.1, 0.9)).float()[None]
    layers = torch.cat([canvas, front])[None]
    sampled = F.interpolate(layers, (SIDE, SIDE), mode="bicubic", antialias=True)[0].numpy()
    picture, in_front = sampled[:3], sampled[3].clip(0, 1)

    def blurred(planes: np.ndarray, width: float | np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(planes, float(width), axes=(-2, -1))

    if rng.random() < 0.3:
        width = log_uniform(rng, 0.8, 5)
        behind = blurred(picture * (1 - in_front), width) / (blurred(1 - in_front, width) + 1e-4)
        picture = in_front * picture + (1 - in_front) * behind
    if rng.random() < 0.45:
        picture = blurred(picture, log_uniform(rng, 0.4, 1.0) if rng.random() < 0.75 else rng.uniform(1, 2.5))
    if rng.random() < 0.4:
        picture[0] += rng.uniform(0, 0.9) * (picture[0] - blurred(picture[0], rng.uniform(0.6, 1.5)))
    picture[1:] = blurred(picture[1:], rng.uniform(0.2, 1.2))
    picture[0] += log_uniform(rng, 0.001, 0.012) * blurred(rng.standard_normal((SIDE, SIDE)), 0.5)
    return torch.from_numpy(picture.copy())
