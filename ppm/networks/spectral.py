"""The spectral network: linear, as the true map is, and set up from A and Aᵀ alone."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from ppm.batched import Measurements, dot, norm, ratio
from ppm.networks.base import Network, Side
from ppm.networks.spectrum import inverse, mean_spectrum, point_spectrum, transform
from ppm.operators import LinearOperator
from ppm.operators.base import seeded_noise


class Spectral(Network):
    """b ↦ w ⊙ ifft(m ⊙ fft(pad(w ⊙ b))), with a learned weight w and a positive multiplier m.

    The transform runs over all axes but the channels. Where a few channels are coupled, as the real and imaginary parts
    of MRI are, m is a matrix at each frequency.
    """

    name = "spectral"
    start: Tensor

    def __init__(
        self, lam: float, side: Side, shape: Sequence[int], grid: Sequence[int], channels: int, mixing: bool
    ) -> None:
        super().__init__(lam)
        self.side, self.shape, self.grid, self.channels, self.mixing = side, tuple(shape), tuple(grid), channels, mixing
        frequencies = (*grid[:-1], grid[-1] // 2 + 1)
        self.weight = nn.Parameter(torch.ones(channels, *shape[1:]))
        # m = start · exp(log_gain), so that Adam's steps are relative, whatever the size of m.
        self.log_gain = nn.Parameter(torch.zeros(1 if mixing else channels, *frequencies))
        start_shape = (channels, channels, *frequencies, 2) if mixing else (channels, *frequencies)
        self.register_buffer("start", torch.ones(start_shape))

    @classmethod
    def for_operator(cls, A: LinearOperator, lam: float) -> Network:
        """Start m at 1 / (spectrum + λ), on the side and with the estimate of the spectrum that do best on noise."""
        eps, w = seeded_noise(A.input_shape, 8, A.device), seeded_noise(A.output_shape, 9, A.device)
        r = (A(eps) + lam**0.5 * w) / A.norm()
        best, best_gain = None, -math.inf
        for candidate in cls._candidates(A, lam):
            gain, residual = _quality(candidate, A, r)
            if residual < 1e-5:
                candidate.exact = True
                return candidate
            if best is None or gain > best_gain:
                best, best_gain = candidate, gain
        assert best is not None
        return best

    @classmethod
    def _candidates(cls, A: LinearOperator, lam: float) -> Iterator[Self]:
        sides: list[tuple[Side, Any, tuple[int, ...]]] = [
            ("image", A.normal, A.input_shape),
            ("measurement", lambda u: A(A.adjoint(u)), A.output_shape),
        ]
        for side, gram, full_shape in sides:
            if len(full_shape) == 1 and side == "measurement":
                continue
            shape = full_shape if len(full_shape) > 1 else (1, *full_shape)

            def on_grid(b: Tensor, gram: Any = gram, full_shape: tuple[int, ...] = full_shape) -> Tensor:
                return gram(b.reshape(-1, *full_shape)).reshape(b.shape)

            tight = shape[1:]
            padded = tuple(next_fast_len(n + min(n // 4, 64), real=True) for n in tight)
            grids = [tight] if A.periodic else [tight, padded]
            estimates = list(zip(grids, point_spectrum(on_grid, shape, grids, A.device), strict=True))
            if (probes := min(64, 2**21 // math.prod(shape))) >= 8 and not A.periodic:
                estimates.append((padded, mean_spectrum(on_grid, shape, padded, A.device, probes)))
            for grid, spectrum in estimates:
                m = inverse(spectrum, lam)
                network = cls(lam, side, shape, grid, len(m), m.is_complex()).to(A.device)
                network.start.copy_(torch.view_as_real(m) if m.is_complex() else m)
                yield network

    def forward(self, b: Tensor) -> Tensor:
        with torch.autocast(b.device.type, enabled=False):
            spectrum = transform(self.weight * b.reshape(-1, *self.shape), self.grid)
            if self.mixing:
                spectrum = (torch.view_as_complex(self.start) * spectrum[:, None]).sum(2) * self.log_gain.exp()
            else:
                spectrum = spectrum * (self.start * self.log_gain.exp())
            filtered = torch.fft.irfftn(spectrum, s=self.grid)
            return (self.weight * filtered[(..., *map(slice, self.shape[1:]))]).reshape(b.shape)

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("lam", "side", "shape", "grid", "channels", "mixing")}


def _quality(network: Network, A: LinearOperator, r: Measurements) -> tuple[float, float]:
    """The energy that the network's direction gains at the best step length, and its relative residual."""
    z, h = A.adjoint(r).double(), network.correction(A, r).double()
    Kh = A.normal(h) + network.lam * h
    return float(ratio(dot(z, h) ** 2, dot(h, Kh))), float(norm(Kh - z) / norm(z))
