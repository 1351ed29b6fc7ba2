"""The one model of the noise: its level, its growth with the signal, and its correlation between neighbours.

All of it is read from differences of the data, which leave little but noise and sharp edges, and in the data's units.

In a scan, correlation is read from what changes between views faster than a turning object can. In a picture, it is
read from the lowest frequencies of which the blur leaves nothing.

A grid of pixels cannot hold the edges of a real wire or thin wall, and a fit of them to the noise grows a chequered
pattern. So where that detail is above half the noise, it counts as noise too.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from scipy.special import gammaincinv
from torch import Tensor

from ppm.preparation.levels import contrast, quantile

Planes = Float[Tensor, "*planes height width"]

# As a share of the measurement's contrast: no operator is a better model of an instrument than this.
LEAST_NOISE = 0.002
_BLOCK, _BINS, _FEWEST_IN_A_BIN = 4, 6, 8
# Weights pay, and are told from texture, where bright parts have this many times the variance of dark ones.
_CLEAR_RISE, _MOST_MISFIT = 2.5, 0.35
_LEAST_VARIANCE, _SMOOTHING = 0.1, 5  # of the brightest parts'; pixels
_VIEW_ORDER = 8
_CLEARLY_COARSER, _LEAST_SIDE, _MOST_SIDE = 1.5, 48, 512
_ROUGHEST_SCENE = 5  # the level of its finest detail, over the standard deviation of its blurred picture
_MOST_READINGS, _MOST_ROWS = 2**21, 8
# A grid of pixels cannot hold an edge's detail beyond one column. Unlike noise, that error does not average out over
# the views, so it counts for more with each. Chosen on exact chords through ellipses. The most is of the contrast.
_EDGE_ERROR, _MOST_EDGE_ERROR, _MANY_VIEWS = 2.0, 0.06, 180
# Detail in this share of the readings may be thin layers. A prior that took them for noise would erase them.
_WIDESPREAD, _MOST_IF_WIDESPREAD = 0.3, 0.025


@dataclass(frozen=True)
class Noise:
    """The noise in a measurement. With weights, each level is that of a reading of weight 1.

    Attributes:
        level: The standard deviation of a typical reading's noise, if that is white.
        gain, floor: The variance at a value c is ``gain`` c + ``floor``.
        rise: The variance of the bright parts over that of the dark ones, along that line.
        is_clear: Whether the data show such a line, and a rise, beyond doubt.
        rms: The level over all values, where it changes so much with them that no reading is typical. Otherwise 0.
        correlation: Of neighbouring detector columns, in a scan.
        coarse: The level in broad features, where that is clearly above the level in its finest. Otherwise 0.
        unresolved: The RMS of a scan's detail at the scale of one column, without the noise.
        is_widespread: Whether that detail is in much of the scan, and not at a few edges.
    """

    level: float
    gain: float = 0.0
    floor: float = 0.0
    rise: float = 1.0
    is_clear: bool = False
    rms: float = 0.0
    correlation: float = 0.0
    coarse: float = 0.0
    unresolved: float = 0.0
    is_widespread: bool = False

    @property
    def sigma(self) -> float:
        """The level of the white noise that would do as much harm."""
        return max(self.level, self.rms, self.coarse)


def measure_noise(y: Planes, weights: Tensor | None = None, angles: Float[Tensor, " height"] | None = None) -> Noise:
    """The noise in y. Second differences along both axes are taken in blocks, and the median block stands for it.

    Args:
        y: Pictures, or sinograms with a view in each row.
        weights: Inverse variances, of the shape of y. The growth is then the weights' business, and is not measured.
        angles: Of the views, in radians. They are independent, which shows how the columns correlate.
    """
    power, value = _blocks(y, weights)
    noise = Noise(math.sqrt(quantile(power, 0.5)) if len(power) else 0.0)
    if weights is None and len(power) >= _BINS * _FEWEST_IN_A_BIN:
        noise = _with_growth(noise, power, value)
    if angles is not None and len(angles) > 2 * _VIEW_ORDER and y.shape[-1] > 8:
        noise = _with_spectrum(noise, y, weights, angles)
    return noise


def with_coarse_level(noise: Noise, y: Planes, response: Planes) -> Noise:
    """A picture's ``noise`` with its level at the lowest frequencies of which the blur leaves nothing.

    ``response`` is the blurred picture of white noise of level 1. A narrow blur leaves no such frequencies.
    """
    if min(y.shape[-2:]) < _LEAST_SIDE:
        return noise
    power, passed = _periodogram(y), _periodogram(response)
    passed = torch.nn.functional.avg_pool2d(passed[None], 7, 1, 3, count_include_pad=False)[0]
    rows, columns = (torch.linspace(-1, 1, side, device=y.device) for side in power.shape)
    blind = passed * (_ROUGHEST_SCENE * y.std()) ** 2 < noise.level**2
    rising = power[blind][torch.hypot(rows[:, None], columns)[blind].argsort()]
    if len(rising) < power.numel() / 4:
        return noise
    coarse, fine = (math.sqrt(band.median() / math.log(2)) for band in (rising[: len(rising) // 8], rising))
    is_clear = coarse > _CLEARLY_COARSER * max(fine, noise.sigma)
    return replace(noise, coarse=coarse) if is_clear else noise


def estimate_noise(y: Planes, weights: Tensor | None = None) -> float:
    """The level alone, or 0 if y shows no noise."""
    return measure_noise(y, weights).level


def typical_root(weights: Tensor | None) -> float:
    """By how much the noise of a reading of weight 1 exceeds that of a typical one."""
    return math.sqrt(quantile(weights[weights > 0], 0.5)) if weights is not None and weights.any() else 1.0


def with_model_error(
    y: Float[Tensor, "row 1 view column"], weights: Tensor | None, angles: Sequence[float]
) -> tuple[float | None, dict[str, str]]:
    """A ``least_noise`` that also covers what a projector cannot represent of a real object, and a sentence on it.

    It is None where that adds little to the noise.
    """
    radians, root = torch.tensor(angles, dtype=torch.float64), typical_root(weights)
    sigma = measure_noise(y, weights, radians).sigma / root
    found = []
    for row in range(len(y))[:: -(-len(y) // _MOST_ROWS)]:
        noise = measure_noise(y[row], None if weights is None else weights[row], radians)
        most = (_MOST_IF_WIDESPREAD if noise.is_widespread else _MOST_EDGE_ERROR) * contrast(y[row])
        found.append((_EDGE_ERROR * noise.unresolved / root, most))
    # One σ serves all rows, so a few with sharp edges must not blur the others.
    error, most = statistics.median_low(found)
    if error < max(sigma / 2, LEAST_NOISE * contrast(y)):
        return None, {}
    error = min(error, most) * math.sqrt(min(len(angles) / _MANY_VIEWS, 1))
    sentence = f"detail finer than the pixels counts as an error of {error:.2g} beside a noise of {sigma:.2g}"
    return max(math.hypot(sigma, error), LEAST_NOISE * contrast(y)), {"edges": f"{sentence} (sigma sets both)"}


def measure_grain(y: Planes) -> Noise | None:
    """`measure_noise`, or None if the picture is too small or too even to show how the noise grows."""
    noise = measure_noise(y)
    return noise if noise.gain or noise.floor else None


def photon_weights(y: Planes, grain: Noise | None = None) -> Tensor:
    """Inverse variances, 1 at the mean variance. Without a rising ``grain``, the variance is taken as the value itself.

    They follow the light around each pixel. By its own value, a pixel that happens to be dark would count for more.
    """
    planes = y.reshape(-1, 1, *y.shape[-2:])
    light = torch.nn.functional.avg_pool2d(planes, _SMOOTHING, 1, _SMOOTHING // 2, count_include_pad=False)
    variance = light if grain is None or grain.gain <= 0 else light + grain.floor / grain.gain
    variance = variance.clamp_min(_LEAST_VARIANCE * max(quantile(variance, 0.99), 1e-30))
    return (variance.mean() / variance).view(y.shape)


def _periodogram(y: Planes) -> Tensor:
    """Of the middle of the middle plane, with frequency zero in its centre. White noise has its variance there."""
    planes = y.reshape(-1, *y.shape[-2:])
    top, left = (max(0, side - _MOST_SIDE) // 2 for side in y.shape[-2:])
    plane = planes[len(planes) // 2, top : top + _MOST_SIDE, left : left + _MOST_SIDE].double()
    window = torch.outer(*(torch.hann_window(side).to(plane) for side in plane.shape))
    return torch.fft.fftshift(torch.fft.fft2((plane - plane.mean()) * window)).abs().square() / window.square().sum()


def _blocks(y: Planes, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """For each block: a power whose median is the noise's variance, and the block's mean value.

    Flat blocks are left out, since they are clipped or padded rather than quiet.
    """
    if min(y.shape[-2:]) < 3:
        return y.new_empty(0), y.new_empty(0)
    planes = y.reshape(-1, *y.shape[-2:])
    powers, values = [], []
    for k, plane in enumerate(planes):
        # Every third sample shares no pixel with its neighbours, so a block's power has a χ² distribution.
        detail = _stencil(plane.double(), -2).square()
        # A weight of zero makes the variance infinite, so that the whole block is left out below.
        variance = 36.0 if weights is None else _stencil(1 / weights.reshape(planes.shape)[k].double(), 4)
        detail = detail / variance + 0 * variance
        block = [min(_BLOCK, side) for side in detail.shape]
        powers.append(torch.nn.functional.avg_pool2d(detail[None], block).flatten())
        values.append(torch.nn.functional.avg_pool2d(_stencil(plane, 1)[None] / 9, block).flatten().double())
    power, value, samples = torch.cat(powers), torch.cat(values), block[0] * block[1]
    chi2_median = 2 * float(gammaincinv(samples / 2, 0.5))
    return power[power > 0] * (samples / chi2_median), value[power > 0]


def _stencil(plane: Tensor, middle: float) -> Tensor:
    """The sum over each 3 × 3 cell, with the taps (1, middle, 1) along both axes."""
    for _ in range(2):
        plane = (plane[:-2:3] + middle * plane[1:-1:3] + plane[2::3]).T
    return plane


def _with_growth(noise: Noise, power: Tensor, value: Tensor) -> Noise:
    """The line through the median variances of blocks of like value."""
    groups = value.argsort().tensor_split(_BINS)
    c, variance = (torch.stack([values[group].median() for group in groups]) for values in (value, power))
    if variance[[0, -1]].max() > _CLEAR_RISE**2 * variance[[0, -1]].min():
        noise = replace(noise, rms=float(variance.mean().sqrt()))
    if not (unit := float(c[-1] - c[0])) > 0:
        return noise
    # Relative errors count, so that the dark parts decide the floor.
    design = torch.stack([c / unit, torch.ones_like(c)], dim=1) * (variance.mean() / variance)[:, None]
    slope, floor = (variance.mean() * torch.linalg.lstsq(design, torch.ones_like(c)[:, None]).solution[:, 0]).tolist()
    line = slope * c / unit + floor
    rise = float(line[-1] / line[0].clamp_min(_LEAST_VARIANCE * line[-1]))
    is_clear = rise > _CLEAR_RISE and bool((line / variance - 1).abs().max() < _MOST_MISFIT)
    return replace(noise, gain=slope / unit, floor=floor, rise=rise, is_clear=is_clear)


def _with_spectrum(noise: Noise, y: Planes, weights: Tensor | None, angles: Tensor) -> Noise:
    """The noise along the detector, from what changes from view to view faster than a turning object can.

    A feature with b periods across the detector has at most π b periods in a turn. So for small b, differences of
    high order between the views hold noise alone, however sharp the object is.
    """
    angles, order = (angles.double().cpu() % math.tau).sort()
    sinograms = y.reshape(-1, *y.shape[-2:])
    some = slice(None, None, -(-sinograms.numel() // _MOST_READINGS))
    y = sinograms[some].cpu().double()[:, order]
    variance = torch.ones_like(y) if weights is None else 1 / weights.reshape(sinograms.shape)[some].cpu()[:, order]

    taps = _differences_at(angles)
    change, spread = _along_views(y, taps), _along_views(variance.double(), taps.square())
    white = (change / spread.sqrt()).nan_to_num_()
    columns, steps = y.shape[-1], angles.diff(append=angles[:1] + math.tau)
    views_in_a_turn = math.tau * (len(angles) - 1) / max(float(math.tau - steps.max()), 1e-9)
    highest = int(min(views_in_a_turn / 20, columns / 16))

    # The lowest frequencies hold the flicker of the beam. Medians over the views pass over a frame that is amiss.
    window = torch.hann_window(columns, periodic=True, dtype=torch.float64)
    spectrum = torch.fft.rfft(white * window).abs().square() / window.square().sum()
    fine = float((spectrum @ _second_difference_power(spectrum.shape[-1])).median())
    if not fine > 0:
        return noise
    coarse = math.sqrt(spectrum[..., 2 : highest + 1].mean(-1).median()) if highest >= 4 else 0.0
    correlation = float(((white[..., 1:] * white[..., :-1]).mean(-1) / white.square().mean(-1)).nanmedian())
    detail, of_noise = _finest_power(y, variance.double()), _finest_power(change, spread)
    return replace(
        noise,
        correlation=correlation,
        coarse=coarse if coarse > _CLEARLY_COARSER * math.sqrt(fine) else 0.0,
        unresolved=math.sqrt(max(float(detail.mean() - of_noise.mean()), 0)),
        is_widespread=quantile(detail, 1 - _WIDESPREAD) > _CLEAR_RISE * quantile(of_noise, 1 - _WIDESPREAD),
    )


def _differences_at(angles: Tensor) -> Tensor:
    """For each run of views, the taps of unit norm that leave nothing of a polynomial in their angles."""
    runs = angles.unfold(0, _VIEW_ORDER + 1, 1)
    t = 2 * (runs - runs[:, :1]) / (runs[:, -1:] - runs[:, :1]).clamp_min(1e-12) - 1
    return torch.linalg.qr(torch.linalg.vander(t, N=_VIEW_ORDER), mode="complete").Q[..., -1]


def _along_views(y: Tensor, taps: Tensor) -> Tensor:
    return sum((tap[:, None] * y[:, k : k + len(taps)] for k, tap in enumerate(taps.T)), torch.zeros(()))


def _second_difference_power(frequencies: int) -> Tensor:
    """How ``level`` weighs the frequencies along the detector."""
    power = torch.linspace(0, math.pi / 2, frequencies, dtype=torch.float64).sin() ** 4
    return power / power.sum()


def _finest_power(y: Tensor, variance: Tensor) -> Tensor:
    """The squares of the fourth differences along the detector, over what noise of ``variance`` has there."""
    return (y.diff(n=4).square() / (variance.unfold(-1, 5, 1) @ variance.new_tensor([1, 16, 36, 16, 1]))).nan_to_num_()
