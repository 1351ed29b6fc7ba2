"""Seeded scans of ellipses. Their chords are integrated over each detector cell by formula, not by a projector."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from numpy.random import Generator

from ppm.io import Scan

Ellipse = tuple[float, float, float, float, float, float]  # x, y, the two half axes, their angle, attenuation


def disc(x: float, y: float, radius: float, attenuation: float) -> Ellipse:
    return x, y, radius, radius, 0, attenuation


def _somewhere(rng: Generator, within: float) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi)
    return rng.uniform(0, within) * np.array([np.cos(angle), np.sin(angle)])


def _spots(rng: Generator, count: int, radius: float, attenuation: float) -> list[Ellipse]:
    return [
        (
            *_somewhere(rng, 0.6 * radius),
            *rng.uniform(0.05, 0.25, 2) * radius,
            rng.uniform(0, np.pi),
            attenuation * rng.uniform(-0.4, 1),
        )
        for _ in range(count)
    ]


def body(rng: Generator, radius: float) -> list[Ellipse]:
    short, attenuation = radius * rng.uniform(0.65, 1), rng.uniform(0.2, 0.9) / radius
    return [(0, 0, radius, short, rng.uniform(0, np.pi), attenuation), *_spots(rng, 8, short, attenuation)]


def roll(rng: Generator, radius: float) -> list[Ellipse]:
    """Layers about the axis or nearly so, as in a battery."""
    middle, period = _somewhere(rng, rng.choice([0, 0.5, 2])), rng.uniform(2, 7)
    thickness, attenuation = period * rng.uniform(0.2, 0.6), rng.uniform(0.5, 2) / radius
    outer = np.arange(radius - 2, 0.15 * radius + period, -period)
    return [disc(*middle, r - inset, sign * attenuation) for r in outer for inset, sign in ((0, 1), (thickness, -1))]


def tube(rng: Generator, radius: float) -> list[Ellipse]:
    middle, outer = _somewhere(rng, rng.choice([0, 1, 3])), (radius - 3) * rng.uniform(0.3, 1)
    wall, attenuation = rng.uniform(0.5, 2.5), rng.uniform(0.01, 0.06)
    contents = _spots(rng, rng.integers(5), outer, attenuation / 10)
    return [disc(*middle, outer, attenuation), disc(*middle, outer - wall, -attenuation), *contents]


def wire(rng: Generator, radius: float) -> list[Ellipse]:
    size = rng.uniform(0.4, 1.8)
    return [disc(*_somewhere(rng, rng.choice([0, 1.5, 5])), size, rng.uniform(0.2, 0.8) / size)]


def wire_in_body(rng: Generator, radius: float) -> list[Ellipse]:
    faint = rng.uniform(0.05, 1)
    return [(*shape, faint * attenuation) for *shape, attenuation in body(rng, radius)] + wire(rng, radius)


def specks(rng: Generator, radius: float) -> list[Ellipse]:
    sizes = rng.uniform(0.8, 2.5, rng.integers(1, 4))
    return [disc(*_somewhere(rng, radius - 3), size, rng.uniform(0.06, 0.2) / size) for size in sizes]


def foam(rng: Generator, radius: float) -> list[Ellipse]:
    attenuation = rng.uniform(0.3, 1) / radius
    pores = [disc(*_somewhere(rng, radius - 4), rng.uniform(0.7, 3), -attenuation) for _ in range(30)]
    return [disc(0, 0, radius, attenuation), *pores]


def wide(rng: Generator, radius: float) -> list[Ellipse]:
    """It reaches past the detector."""
    return body(rng, radius * rng.uniform(1.4, 2))


OBJECTS = {make.__name__: make for make in (body, roll, tube, wire, wire_in_body, specks, foam, wide)}


@dataclass(frozen=True)
class SimulatedScan:
    """Counts of an object, with the axis at column ``center``. A fan's detector passes through the axis."""

    ellipses: list[Ellipse]
    angles: np.ndarray
    center: float
    source_distance: float | None
    counts: np.ndarray
    flat: float

    def scan(self) -> Scan:
        counts = torch.from_numpy(self.counts).float()[None]
        return Scan(counts, torch.tensor(float(self.flat)), None, torch.from_numpy(self.angles))

    def truth(self, side: int) -> np.ndarray:
        x = (np.arange(4 * side) + 0.5) / 4 - side / 2
        y, image = -x[:, None], np.zeros((4 * side, 4 * side))
        for x0, y0, a, b, angle, attenuation in self.ellipses:
            cos, sin = np.cos(angle), np.sin(angle)
            along, across = (x - x0) * cos + (y - y0) * sin, (y - y0) * cos - (x - x0) * sin
            image += attenuation * ((along / a) ** 2 + (across / b) ** 2 < 1)
        return image.reshape(side, 4, side, 4).mean(axis=(1, 3))


def chords(ellipses: list[Ellipse], angles: np.ndarray, borders: np.ndarray, source: float | None) -> np.ndarray:
    """The mean line integral between each two ``borders``, which are distances from the axis along the detector."""
    tilt = np.zeros(1) if source is None else np.arctan(borders / source)
    theta, t, total = angles[:, None] - tilt, borders * np.cos(tilt), 0.0
    cos, sin = np.cos(theta), np.sin(theta)
    for x, y, a, b, angle, attenuation in ellipses:
        shadow = np.hypot(a * np.cos(theta - angle), b * np.sin(theta - angle))
        u = t - x * cos - y * sin
        z = (u / shadow).clip(-1, 1)
        total = total + attenuation * a * b * np.diff(z * np.sqrt(1 - z**2) + np.arcsin(z)) / np.diff(u)
    return np.asarray(total)


@cache
def sound_scan(kind: str, seed: int, fan: bool | None = None) -> SimulatedScan:
    """One of `OBJECTS`, with nothing wrong but the photons' noise. Unless ``fan`` says, one in five is a fan beam's."""
    rng = np.random.default_rng([seed, *kind.encode()])
    columns, views, flat = int(rng.integers(64, 161)), int(rng.integers(60, 181)), round(10 ** rng.uniform(3.5, 5))
    fan = rng.random() < 0.2 if fan is None else fan
    source = columns * rng.uniform(2, 6) if fan else None
    angles = np.arange(views) * (2 if fan or rng.random() < 0.25 else 1) * np.pi / views
    offset = rng.uniform(-0.04, 0.04) * columns
    ellipses = OBJECTS[kind](rng, (columns / 2 - abs(offset)) * rng.uniform(0.75, 0.95))
    center = (columns - 1) / 2 + offset
    integrals = chords(ellipses, angles, np.arange(columns + 1) - 0.5 - center, source)
    return SimulatedScan(ellipses, angles, center, source, rng.poisson(flat * np.exp(-integrals)).astype(float), flat)


def dead_pixels(sound: SimulatedScan, rng: Generator) -> SimulatedScan:
    """One to three side by side, which are stuck or have lost much of their gain."""
    counts, first = sound.counts.copy(), rng.integers(sound.counts.shape[1] - 3)
    dead = slice(first, first + rng.integers(1, 4))
    counts[:, dead] = sound.flat * rng.uniform(0, 1) if rng.random() < 0.5 else counts[:, dead] * rng.uniform(0.1, 0.5)
    return replace(sound, counts=counts)


def zingers(sound: SimulatedScan, rng: Generator) -> SimulatedScan:
    hits = (rng.random(sound.counts.shape) < 0.003) * rng.uniform(0.3, 2, sound.counts.shape)
    return replace(sound, counts=sound.counts + sound.flat * hits)


def uneven_gains(sound: SimulatedScan, rng: Generator) -> SimulatedScan:
    return replace(sound, counts=sound.counts * rng.normal(1, rng.uniform(0.01, 0.03), sound.counts.shape[1]))


def few_stripes(sound: SimulatedScan, rng: Generator) -> SimulatedScan:
    gains = np.ones(sound.counts.shape[1])
    gains[rng.choice(len(gains), 3)] += rng.choice([-1, 1], 3) * rng.uniform(0.04, 0.1, 3)
    return replace(sound, counts=sound.counts * gains)


def other_exposure(sound: SimulatedScan, rng: Generator) -> SimulatedScan:
    return replace(sound, flat=sound.flat * rng.uniform(1.05, 3) ** rng.choice([-1, 1]))


def fading_beam(sound: SimulatedScan, rng: Generator) -> SimulatedScan:
    return replace(sound, counts=sound.counts * np.linspace(1, rng.uniform(0.8, 0.97), len(sound.counts))[:, None])


def reversed_fan(sound: SimulatedScan, rng: Generator) -> SimulatedScan:
    return replace(sound, angles=-sound.angles)


# Each defect, with the key of the correction that is meant for it.
DEFECTS: dict[Callable[[SimulatedScan, Generator], SimulatedScan], str] = {
    dead_pixels: "dead_pixels",
    zingers: "zingers",
    uneven_gains: "rings",
    few_stripes: "rings",
    other_exposure: "air",
    fading_beam: "air",
    reversed_fan: "direction",
}
