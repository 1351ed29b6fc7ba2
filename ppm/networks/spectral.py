"""The spectral network: linear, as the true map is, and set up from A and Aᵀ alone."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from ppm.batched import PerImage, dot, ratio
from ppm.krylov import Inverse, Side
from ppm.networks.base import FactorCache, LinearNetwork, Network, drifted, new_drift
from ppm.networks.coarse import CoarseLayer, apply_coarse, mode_counts
from ppm.networks.spectrum import estimates, inverse, tapered_estimate
from ppm.networks.trial import Trial, is_inverse
from ppm.operators import LinearOperator
from ppm.operators.base import seeded_noise
from ppm.operators.filtering import filtered

_QUICK_EFFORT = 12
# The worse a scan's conditioning, the longer its measurement side seems to lead. Beside a training, this costs little.
_THOROUGH_EFFORT, _THOROUGH_STEPS = 60, 30


class Spectral(LinearNetwork):
    """b ↦ w ⊙ ifft(m ⊙ fft(pad(w ⊙ b))) + coarse(b), with a learned weight w and a positive multiplier m.

    The transform runs over all axes but the channels. Where a few channels are coupled, as the real and imaginary parts
    of MRI are, m is a matrix at each frequency. The last term is a `CoarseLayer`, which an exact network goes without.
    Over a range, m follows λ as 1 / (spectrum + λ) does, and every learned weight drifts with it.

    Set-up estimates the spectra of AᵀA and AAᵀ from their responses to a point and to noise, and keeps the side and the
    padding that do best. That is already exact for circular blur and super-resolution, inpainting and single-coil
    Cartesian MRI. What it leaves in CT is aliasing between the pixels and the detector, which no convolution describes.
    Its weights fit one image size.
    """

    name = "spectral"
    recipe = {"loss": "energy", "steps": 800, "batch": 4, "learning_rate": 3e-2}
    range_recipe = {"steps": 1000, "batch": 8, "learning_rate": 2e-2, "beta2": 0.95}
    start: Tensor

    def __init__(
        self,
        lam: float,
        side: Side,
        shape: Sequence[int],
        grid: Sequence[int],
        channels: int,
        mixing: bool,
        modes: Sequence[int] = (),
        span: float = 1.0,
    ) -> None:
        super().__init__(lam, span)
        self.side, self.shape, self.grid, self.channels, self.mixing = side, tuple(shape), tuple(grid), channels, mixing
        # The halved axis comes first, as `forward` leaves it.
        frequencies = (grid[-1] // 2 + 1, *grid[:-1])
        self.weight = nn.Parameter(torch.ones(channels, *shape[1:]))
        # m = start · exp(log_gain), so that Adam's steps are relative, whatever the size of m.
        self.log_gain = nn.Parameter(torch.zeros(1 if mixing else channels, *frequencies))
        start_shape = (channels, channels, *frequencies, 2) if mixing else (channels, *frequencies)
        self.register_buffer("start", torch.ones(start_shape))
        self.weight_drift, self.gain_drift = new_drift(self.weight, span), new_drift(self.log_gain, span)
        self.coarse = CoarseLayer(shape[1:], modes, span) if modes else None
        self._cache = FactorCache()

    @classmethod
    def for_operator(
        cls,
        A: LinearOperator,
        lam: float,
        coarse: bool = True,
        by_energy: bool = False,
        will_train: bool = True,
        *,
        span: float = 1.0,
    ) -> Network:
        """Start m at 1 / (spectrum + λ), on the side and with the estimate of the spectrum that do best on noise.

        Args:
            coarse: add the dense layer. Without it, and untrained, this is a circulant preconditioner.
            by_energy: choose by the energy gained instead of the true error, as checkpoints of version 1 did.
            will_train: with the dense layer, choose by a trial that takes several times as long.
        """
        if (known := A.normal_spectrum()) is not None:
            network = cls._started(lam, span, "image", A.input_shape, *known)
        elif A.normal_is_convolution:
            # Only the image side spares A and Aᵀ, and there the spectrum is known.
            grid, spectrum = tapered_estimate(A.normal, A.input_shape, A.device)
            network = cls._started(lam, span, "image", A.input_shape, grid, spectrum)
        else:
            judge: Callable[[Network], Any] = Trial(A, lam, _QUICK_EFFORT).slowness
            if coarse and will_train:
                judge = partial(Trial(A, lam, _THOROUGH_EFFORT).slowness, most_steps=_THOROUGH_STEPS)
            network = cls._best_on_noise(A, lam, span, partial(_energy, A, lam) if by_energy else judge)
        if coarse and not network.exact:
            network._add_coarse_layer()
        return network

    @classmethod
    def _best_on_noise(cls, A: LinearOperator, lam: float, span: float, judge: Callable[[Network], Any]) -> Self:
        best, least = None, None
        for candidate in cls._candidates(A, lam, span):
            if is_inverse(candidate, A, lam):
                candidate.exact = True
                return candidate
            fault = judge(candidate)
            if least is None or fault < least:
                best, least = candidate, fault
        assert best is not None
        return best

    @classmethod
    def _candidates(cls, A: LinearOperator, lam: float, span: float) -> Iterator[Self]:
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

            for grid, spectrum in estimates(on_grid, shape, A.periodic, A.device):
                yield cls._started(lam, span, side, shape, grid, spectrum)

    @classmethod
    def _started(
        cls, lam: float, span: float, side: Side, shape: Sequence[int], grid: Sequence[int], spectrum: Tensor
    ) -> Self:
        m = inverse(spectrum, lam).movedim(-1, -len(grid))
        network = cls(lam, side, shape, grid, len(m), m.is_complex(), span=span).to(m.device)
        network.start.copy_(torch.view_as_real(m) if m.is_complex() else m)
        return network

    def _add_coarse_layer(self) -> None:
        sides = self.shape[1:]
        self.coarse = CoarseLayer(sides, mode_counts(sides), self.span).to(self.start.device)
        multiplier = self.start[0, 0, ..., 0] if self.mixing else self.start.mean(0)
        self.coarse.scale_like(multiplier.movedim(0, -1), sides, self.grid)

    def forward(self, b: Tensor, lam: float | PerImage | None = None) -> Tensor:
        if self.span > 1:
            return self._linear(b, *self._factors_at(self.lam if lam is None else lam))
        return self._linear(b, *(self._cache.values() or self._factors()))

    def at(self, lam: float | PerImage) -> Inverse:
        """w²m stands for 1 / (spectrum + λ), which says how it follows λ."""
        if self.span > 1:
            return partial(self.solve, lam=lam)  # A number stays one, so that its factors are kept.
        if self.mixing or (not isinstance(lam, Tensor) and self.serves(lam)):
            return self.solve
        w, m, *coarse = self._cache.values() or self._factors()
        change = torch.as_tensor(lam, dtype=w.dtype, device=w.device).view(-1, *[1] * len(self.shape)) - self.lam
        # Training has moved m, so for a smaller λ only the untrained start is sure to keep the denominator positive.
        w2 = w.square().mean()
        gain = torch.where(change > 0, m.real * (math.prod(self.grid) * w2), self.start * w2.clamp_max(1))
        m = m / (1 + change * gain).clamp_min(1e-4)
        if self.coarse is None:
            return partial(self._adapted, (w, m), None)
        return partial(self._adapted, (w, m, *coarse), (1 + change.clamp_min(0) * self.coarse.largest_gain()) ** -2)

    def _adapted(self, factors: tuple[Tensor, ...], coarse_share: Tensor | None, b: Tensor) -> Tensor:
        return self._linear(b.to(self.dtype), *factors, coarse_share=coarse_share).to(b.dtype)

    def _linear(self, b: Tensor, w: Tensor, m: Tensor, *coarse: Tensor, coarse_share: Tensor | None = None) -> Tensor:
        if torch.is_autocast_enabled(device := "cpu" if b.is_cpu else "cuda"):
            with torch.autocast(device, enabled=False):
                return self._linear(b, w, m, *coarse, coarse_share=coarse_share)
        if b.shape[1:] != self.shape:
            return self._linear(b.reshape(-1, *self.shape), w, m, *coarse, coarse_share=coarse_share).reshape(b.shape)
        convolved = filtered(w * b, m, self.grid, self.mixing)
        if not coarse:
            return w * convolved
        return apply_coarse(b if coarse_share is None else b * coarse_share, *coarse).addcmul_(w, convolved)

    def _factors(self) -> tuple[Tensor, ...]:
        """w, m with the inverse transform's scale, and those of the coarse layer."""

        def make() -> tuple[Tensor, ...]:
            start = torch.view_as_complex(self.start) if self.mixing else self.start
            m = start * (self.log_gain.exp() / math.prod(self.grid))
            return (self.weight, m.to(m.dtype.to_complex()), *(self.coarse.factors() if self.coarse else ()))

        return self._cache.make(make, sources=[*self.parameters(), self.start])

    def _factors_at(self, lam: float | PerImage) -> tuple[Tensor, ...]:
        """Those of a range, for each image. They are kept for as long as one λ is asked for."""

        def make() -> tuple[Tensor, ...]:
            assert self.weight_drift is not None
            assert self.gain_drift is not None
            change, t = self.each(lam) - self.lam, self.place(lam)
            gain = (self.log_gain + drifted(self.gain_drift, t)).exp() / math.prod(self.grid)
            m = self._start_at(change) * (gain[:, None] if self.mixing else gain)
            coarse = self.coarse.factors_at(change, t) if self.coarse else ()
            return (self.weight + drifted(self.weight_drift, t), m.to(m.dtype.to_complex()), *coarse)

        if isinstance(lam, Tensor):
            return make()
        return self._cache.values(lam) or self._cache.make(make, [*self.parameters(), self.start], lam)

    def _start_at(self, change: PerImage) -> Tensor:
        """(start⁻¹ + change)⁻¹."""
        if not self.mixing:
            return self.start / (1 + change.view(-1, *[1] * self.start.ndim) * self.start).clamp_min(1e-6)
        start = torch.view_as_complex(self.start).movedim((0, 1), (-2, -1))
        shifted = change.view(-1, *[1] * start.ndim) * start + torch.eye(self.channels, device=start.device)
        return (torch.linalg.inv(shifted) @ start).movedim((-2, -1), (1, 2))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._cache = FactorCache()
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._cache = FactorCache()
        super()._load_from_state_dict(*arguments)

    def start_from(self, weights: Mapping[str, Tensor]) -> None:
        """The learned weights are relative to a start that belongs to one λ, so this network keeps its own."""
        super().start_from({**weights, **dict(self.named_buffers())})

    def settings(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("side", "shape", "grid", "channels", "mixing")}
        return {**self.ratio_settings(), **plain, "modes": () if self.coarse is None else self.coarse.modes}


def _energy(A: LinearOperator, lam: float, network: Network) -> float:
    """At the best step in the network's direction, on one draw of noise."""
    eps, w = seeded_noise(A.input_shape, 8, A.device), seeded_noise(A.output_shape, 9, A.device)
    r = (A(eps) + lam**0.5 * w) / A.norm()
    z, h = A.adjoint(r).double(), network.correction(A, r, lam).double()
    return -float(ratio(dot(z, h) ** 2, dot(h, A.normal(h) + lam * h)))
