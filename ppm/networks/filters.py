"""A symmetric bank of filters, each seen through its own window, over any number of axes."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from ppm.batched import PerImage
from ppm.networks.base import drifted, new_drift
from ppm.networks.coarse import along_axes
from ppm.networks.lines import treats_as_complex
from ppm.networks.spectrum import Gram
from ppm.operators.base import seeded_noise

_KNOTS, _FREQUENCY_KNOTS = 9, 17
# Adam's steps for a weight of one pixel or one frequency, whose gradient is noisy, beside those for a knot.
_FINE = 0.25
_EDGE, _MOST_MARGIN = 20, 32


class Layout(NamedTuple):
    """Arrays of ``shape`` are transformed on ``grid``. If ``paired``, their two channels are one complex number."""

    shape: tuple[int, ...]
    grid: tuple[int, ...]
    paired: bool

    @classmethod
    def probed(cls, gram: Gram, shape: Sequence[int], device: torch.device) -> Self:
        """An axis gets a margin unless ``gram`` joins its two ends, as it does the views of a full turn."""
        x, grid = seeded_noise(shape, 19, device), []
        for axis, side in enumerate(shape[1:], start=2):
            first = torch.zeros_like(x)
            first.select(axis, 0).copy_(x.select(axis, 0))
            reach = gram(first).movedim(axis, 0).flatten(1).norm(dim=1)
            wraps = side < 4 or (reach[-1] > 0.5 * reach[1] and reach[-1] > 2 * reach.median())
            grid.append(side if wraps else _quick_length(side + min(side // 10 + 4, _MOST_MARGIN)))
        return cls(tuple(shape), tuple(grid), treats_as_complex(gram, x))

    @property
    def channels(self) -> int:
        return 1 if self.paired else self.shape[0]

    @property
    def frequencies(self) -> tuple[int, ...]:
        return self.grid if self.paired else (*self.grid[:-1], self.grid[-1] // 2 + 1)

    def numbers(self, x: Tensor) -> Tensor:
        return torch.complex(x[:, :1], x[:, 1:]) if self.paired else x

    def parts(self, x: Tensor) -> Tensor:
        return torch.cat([x.real, x.imag], dim=1) if self.paired else x

    def transform(self, x: Tensor) -> Tensor:
        return (torch.fft.fftn if self.paired else torch.fft.rfftn)(x, s=self.grid)

    def inverse_transform(self, x: Tensor) -> Tensor:
        return (torch.fft.ifftn if self.paired else torch.fft.irfftn)(x, s=self.grid)


class Filters(nn.Module):
    """b ↦ Eᵀ Σₖ aₖ ⊙ ifft(mₖ ⊙ fft(aₖ ⊙ E b)), with learned windows aₖ, positive multipliers mₖ and extension E.

    E predicts b in the margin from its edges. Zeros there would make a step, which an inverse filter magnifies, whereas
    with the best linear prediction the periodic inverse is that of the cut-off convolution.

    Windows and multipliers are each a smooth part, between a few knots, plus a value for each entry. Until `start` is
    called, the whole is the identity.
    """

    spectra: Tensor

    def __init__(self, layout: Layout, count: int, span: float) -> None:
        super().__init__()
        self.layout, front = layout, (count, layout.channels)
        window_knots = [min(side, _KNOTS) for side in layout.grid]
        gain_knots = [min(side, _FREQUENCY_KNOTS) for side in layout.frequencies]
        self.windows = nn.Parameter(torch.zeros(*front, *layout.grid))
        self.smooth_windows = nn.Parameter(torch.zeros(*front, *window_knots))
        self.log_gains = nn.Parameter(torch.zeros(*front, *layout.frequencies))
        self.smooth_log_gains = nn.Parameter(torch.zeros(*front, *gain_knots))
        self.window_drift, self.gain_drift = new_drift(self.smooth_windows, span), new_drift(self.log_gains, span)
        self.smooth_gain_drift = new_drift(self.smooth_log_gains, span)
        self.predictions = nn.ParameterList(
            torch.zeros(length - side, 2 * min(_EDGE, side // 2))
            for side, length in zip(layout.shape[1:], layout.grid, strict=True)
        )
        self.register_buffer("spectra", torch.zeros(*front, *layout.frequencies))
        self.window_hats, self.gain_hats = _Hats(layout.grid, window_knots), _Hats(layout.frequencies, gain_knots)
        self.windows.data.copy_(_partition(_radius(layout.grid).expand(layout.channels, *layout.grid), count) / _FINE)

    def start(self, probes: Tensor, lam: float) -> None:
        """From ``probes`` whose covariance is the matrix to invert, less λI.

        The windows part the places of high variance from those of low, and else the middle from the rim. Each filter
        has the spectrum of the probes through its window, which cannot be negative as a point's response can.
        """
        layout, b = self.layout, self.layout.numbers(probes) / (1 + self.layout.paired) ** 0.5
        sides, axes = layout.shape[1:], tuple(range(2, b.ndim))
        variance = b.abs().square().mean(0)
        hats = _Hats(sides, [min(side, _KNOTS) for side in sides]).to(b.device)
        place = _radius(sides).to(b.device) / 2 - (hats.smoothed(variance) + lam).log()
        place = (place - place.min()) / (place.max() - place.min()).clamp_min(1e-6)
        windows = _partition(place, len(self.windows))
        taper, bell = (_taper(layout, share).to(b.device) for share in (1 / 8, 1 / 2))

        def spectrum(window: Tensor) -> Tensor:
            power = sum(layout.transform(part * window).abs().square().sum(0) for part in b.split(4))
            return power / (len(b) * window[None].square().sum(axes, keepdim=True)[0].clamp_min(1e-6))

        self.spectra.copy_(torch.stack([spectrum(window * taper) for window in windows]))
        # What A never touches is passed on by a small window, lest it be mixed into the rest.
        windows = windows * torch.where(variance > 1e-9 * variance.mean(), 1.0, 0.3)
        for axis, (side, length, prediction) in enumerate(zip(sides, layout.grid, self.predictions, strict=True), 2):
            windows = windows.index_select(axis, torch.arange(length, device=b.device).clamp_max(side - 1))
            if length > side:
                prediction.copy_(_best_prediction((b * bell).movedim(axis, -1), bell, lam, prediction.shape) / _FINE)
        self.windows.copy_(windows / _FINE)

    def factors(self, t: PerImage) -> tuple[Tensor, Tensor]:
        """The windows, and the learned factors of the multipliers, at each `Network.place` or for all images."""
        smooth_windows, gains = self.smooth_windows[None], self.log_gains[None]
        smooth_gains: Tensor = self.smooth_log_gains
        if self.window_drift is not None and self.gain_drift is not None and self.smooth_gain_drift is not None:
            smooth_windows, gains = smooth_windows + drifted(self.window_drift, t), gains + drifted(self.gain_drift, t)
            smooth_gains = smooth_gains + drifted(self.smooth_gain_drift, t)
        windows = torch.add(self.window_hats(smooth_windows), self.windows, alpha=_FINE)
        return windows, torch.add(self.gain_hats(2 * smooth_gains), gains, alpha=2 * _FINE).exp()

    def forward(self, b: Tensor, windows: Tensor, multipliers: Tensor) -> Tensor:
        layout, margins = self.layout, [(axis, E) for axis, E in enumerate(self.predictions, start=2) if len(E)]
        for axis, E in margins:
            rows, edge = b.movedim(axis, -1), E.shape[1] // 2
            predicted = torch.cat([rows[..., :edge], rows[..., -edge:]], dim=-1) @ (_FINE * E.T)
            b = torch.cat([b, predicted.movedim(-1, axis)], dim=axis)
        filtered = layout.inverse_transform(multipliers * layout.transform(windows * layout.numbers(b)[:, None]))
        p = layout.parts((windows * filtered).sum(1))
        for axis, E in margins:
            p, margin = p.split([p.shape[axis] - len(E), len(E)], dim=axis)
            first, last = (margin.movedim(axis, -1) @ (_FINE * E)).movedim(-1, axis).chunk(2, dim=axis)
            edge = first.shape[axis]
            head, middle, tail = p.split([edge, p.shape[axis] - 2 * edge, edge], dim=axis)
            p = torch.cat([head + first, middle, tail + last], dim=axis)
        return p


class _Hats(nn.Module):
    """Linear interpolation from evenly spaced knots, along each of the last axes."""

    def __init__(self, sides: Sequence[int], knots: Sequence[int]) -> None:
        super().__init__()
        for axis, (side, count) in enumerate(zip(sides, knots, strict=True)):
            apart = torch.linspace(0, count - 1, side)[:, None] - torch.arange(count)
            self.register_buffer(f"axis{axis}", (1 - apart.abs()).clamp_min(0))

    def forward(self, values: Tensor) -> Tensor:
        return along_axes(values, list(self.buffers()))

    def smoothed(self, x: Tensor) -> Tensor:
        return self(along_axes(x, [(hats / hats.sum(0)).T for hats in self.buffers()]))


def _quick_length(least: int) -> int:
    """A multiple of 4 with small factors."""
    return 4 * next_fast_len(math.ceil(least / 4), real=True)


def _radius(sides: Sequence[int]) -> Tensor:
    """From 0 in the middle to 1 in the corners."""
    axes = torch.meshgrid([torch.linspace(-1, 1, side) for side in sides], indexing="ij")
    return torch.stack(axes).square().mean(0).sqrt()


def _partition(place: Tensor, count: int) -> Tensor:
    """Windows whose squares sum to 1, from one end of ``place`` in [0, 1] to the other."""
    return torch.stack([(1 - (place * (count - 1) - k).abs()).clamp_min(0) for k in range(count)]).sqrt()


def _taper(layout: Layout, share: float) -> Tensor:
    """Falls to zero over this share of each end that does not wrap, whose step would leak into the weak frequencies."""
    taper = torch.ones(())
    for side, length in zip(layout.shape[1:], layout.grid, strict=True):
        inside = torch.minimum(torch.arange(side), side - 1 - torch.arange(side)) + 1
        ramp = (inside / (side * share + 1)).clamp_max(1) if length > side else torch.ones(side)
        taper = taper[..., None] * torch.sin(ramp * math.pi / 2).square()
    return taper


def _best_prediction(rows: Tensor, taper: Tensor, lam: float, shape: Sequence[int]) -> Tensor:
    """The conditional mean of a periodic row's margin given its two edges, −Q_mm⁻¹ Q_me, where Q is its precision."""
    (margin, edges), side = shape, rows.shape[-1]
    length = side + margin
    power = torch.fft.fft(rows, length).abs().square().reshape(-1, length).mean(0) / (side * taper.square().mean())
    precision = torch.fft.ifft(1 / (power.double() + lam)).real
    index = torch.arange(length, device=rows.device)
    hidden, known = index[side:], torch.cat([index[: edges // 2], index[side - edges // 2 : side]])
    return -torch.linalg.solve(precision[hidden[:, None] - hidden], precision[(hidden[:, None] - known) % length])
