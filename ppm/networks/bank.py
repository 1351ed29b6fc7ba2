"""The network for operators that vary over the image or the detector: banks of windowed filters, on both sides."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from ppm.batched import PerImage
from ppm.checks import whole_number
from ppm.errors import InputError
from ppm.krylov import Inverse, Side
from ppm.networks.base import MARGIN, FactorCache, LinearNetwork
from ppm.networks.coarse import Deflation
from ppm.networks.filters import Filters, Layout
from ppm.networks.spectrum import Gram
from ppm.networks.trial import Trial
from ppm.operators import LinearOperator
from ppm.operators.base import seeded_noise

_WINDOWS = {"image": 2, "measurement": 4}
_OTHER_WINDOWS = 2
# Of a side that is so many times the larger, as the samples of many coils are, a bank would outweigh all the rest.
_LARGEST_OTHER_SIDE = 4
_PROBED_VALUES = 2**22


class Bank(LinearNetwork):
    """h = P Aᵀ Q r on the image side, or h = Q Aᵀ P r on the measurement side, where P and Q are banks of filters,

        b ↦ Σₖ aₖ ⊙ ifft(mₖ ⊙ fft(aₖ ⊙ b)),

    with learned windows aₖ and positive multipliers mₖ, over all axes but the channels.

    P is symmetric, starts at mₖ = 1 / (spectrum in window k + λ), and alone serves as the preconditioner. On the image
    side it leaves the smoothest cosine modes to the inverse of AᵀA + λI among them. Q starts as the identity, and
    learns what one call can gain on the other side.

    P takes the side on which six steps leave the smaller true error. That is the measurement side for blurs, where h
    stays in the range of Aᵀ, and the image side for scans and MRI.

    Set one up with `ppm.fit` or `build_network`, which pass their options to `for_operator`.
    """

    name = "bank"
    recipe = {
        "loss": "error",
        "noise": "coloured",
        "pool": 40,
        "steps": 450,
        "batch": 2,
        "learning_rate": 3.5e-2,
        "beta2": 0.99,
        "samples_per_epoch": 450,
        "validation_samples": 4,
    }
    range_recipe = {"pool": 128, "steps": 1200, "learning_rate": 1.5e-2}

    def __init__(
        self,
        lam: float,
        side: Side,
        layout: Sequence[Any],
        windows: int,
        modes: Sequence[int] = (),
        other_layout: Sequence[Any] | None = None,
        span: float = 1.0,
    ) -> None:
        super().__init__(lam, span)
        self.side, self.both_sides = side, other_layout is not None
        self.filters = Filters(_layout(layout), windows, span)
        self.deflation = Deflation(layout[0], modes) if modes else None
        self.other = None if other_layout is None else Filters(_layout(other_layout), _OTHER_WINDOWS, span)
        self._cache, self._other_cache = FactorCache(), FactorCache()

    @classmethod
    def for_operator(
        cls,
        A: LinearOperator,
        lam: float,
        side: Side | None = None,
        windows: int | None = None,
        modes: int = 640,
        both_sides: bool | None = None,
        *,
        span: float = 1.0,
    ) -> Self:
        """Set P up from A and Aᵀ.

        Args:
            side: That of P. By default the one on which a few steps leave the smaller true error on noise.
            windows: How many filters P has; by default 2 on the image side and 4 on the measurement side.
            modes: The most cosine modes to invert on the image side. Each costs one A and one Aᵀ, once.
            both_sides: Whether there is a Q. By default there is, unless its side is much the larger.
        """
        if side not in (None, *_WINDOWS):
            raise InputError(f"side must be 'image', 'measurement' or None, but it is {side!r}.")
        windows = None if windows is None else whole_number("windows", windows)
        options = whole_number("modes", modes, minimum=0), both_sides, span
        sides: Sequence[Side] = (side,) if side else ("image", "measurement")
        networks = [cls._started(A, lam, each, windows or _WINDOWS[each], *options) for each in sides]
        if len(networks) == 1:
            return networks[0]
        return min(networks, key=Trial(A, lam).slowness)

    @classmethod
    def _started(
        cls, A: LinearOperator, lam: float, side: Side, windows: int, modes: int, both_sides: bool | None, span: float
    ) -> Self:
        ways: list[tuple[Callable[[Tensor], Tensor], tuple[int, ...], Gram]]
        ways = [(A.adjoint, A.input_shape, A.normal), (A, A.output_shape, lambda u: A(A.adjoint(u)))]
        (into, shape, gram), (_, other_shape, other_gram) = ways if side == "image" else ways[::-1]
        layout = _probed(gram, shape, A.device)
        if both_sides is None:
            both_sides = math.prod(other_shape) <= _LARGEST_OTHER_SIDE * math.prod(shape)
        other = _probed(other_gram, other_shape, A.device) if both_sides else None
        counts = Deflation.counts(layout.shape, modes) if side == "image" else ()
        network = cls(lam, side, layout, windows, counts, other, span).to(A.device)
        count = max(8, min(64, _PROBED_VALUES // math.prod(shape)))
        probes = torch.cat([into(seeded_noise(other_shape, 20 + part, A.device, 4)) for part in range(count // 4)])
        network.filters.start(probes.reshape(-1, *layout.shape), lam)
        if network.deflation is not None:
            network.deflation.start(_on(layout.shape, gram, shape))
        return network

    def forward(self, b: Tensor, lam: float | PerImage | None = None) -> Tensor:
        """P b."""
        lam = self.lam if lam is None else lam
        windows, multipliers, *coarse = self._kept(self._cache, self._factors, lam)
        inverse = partial(self.filters, windows=windows, multipliers=multipliers)
        with torch.autocast("cpu" if b.is_cpu else "cuda", enabled=False):
            x = b.reshape(-1, *self.filters.layout.shape)
            p = inverse(x) if self.deflation is None else self.deflation(x, self.each(lam), inverse, *coarse)
        return p.reshape(b.shape)

    def at(self, lam: float | PerImage) -> Inverse:
        return partial(self.solve, lam=lam)

    def other_side(self, b: Tensor, lam: float | PerImage | None) -> Tensor:
        """Q b."""
        if (other := self.other) is None:
            return b
        factors = self._kept(self._other_cache, lambda lam: other.factors(self.place(lam)), lam)
        with torch.autocast("cpu" if b.is_cpu else "cuda", enabled=False):
            return other(b.to(self.dtype).reshape(-1, *other.layout.shape), *factors).reshape(b.shape).to(b.dtype)

    def _factors(self, lam: float | PerImage | None) -> tuple[Tensor, ...]:
        """P's windows and multipliers. Outside the range, m follows λ as 1 / (spectrum + λ) does."""
        windows, gains = self.filters.factors(self.place(lam))
        asked = self.each(lam).view(-1, *[1] * self.filters.spectra.ndim)
        if lam is None or (not isinstance(lam, Tensor) and self.serves(lam)):
            is_kept = self.span == 1 and not self.filters.windows.requires_grad
            coarse = [self.deflation.inverse(self.lam)] if self.deflation is not None and is_kept else []
            return windows, gains / (self.filters.spectra + asked), *coarse
        served = asked.clamp(self.lam / self.span**MARGIN, self.lam * self.span**MARGIN)
        m = gains / (self.filters.spectra + served)
        spectra = (1 / m - served).clamp_min(0)
        return windows, m * (spectra + served) / (spectra + asked)

    def _kept(
        self, cache: FactorCache, factors: Callable[..., tuple[Tensor, ...]], lam: float | PerImage | None
    ) -> tuple[Tensor, ...]:
        if isinstance(lam, Tensor):
            return factors(lam)
        return cache.values(lam) or cache.make(partial(factors, lam), [*self.parameters(), *self.buffers()], lam)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._cache, self._other_cache = FactorCache(), FactorCache()
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._cache, self._other_cache = FactorCache(), FactorCache()
        super()._load_from_state_dict(*arguments)

    def start_from(self, weights: Mapping[str, Tensor]) -> None:
        """What was probed belongs to this operator, so this network keeps its own."""
        super().start_from({**weights, **dict(self.named_buffers())})

    def settings(self) -> dict[str, Any]:
        return self.ratio_settings() | {
            "side": self.side,
            "layout": self.filters.layout,
            "windows": len(self.filters.windows),
            "modes": () if self.deflation is None else self.deflation.modes,
            "other_layout": None if self.other is None else self.other.layout,
        }


def _layout(values: Sequence[Any]) -> Layout:
    return Layout(tuple(values[0]), tuple(values[1]), values[2])


def _probed(gram: Gram, shape: tuple[int, ...], device: torch.device) -> Layout:
    with_channel = shape if len(shape) > 1 else (1, *shape)
    return Layout.probed(_on(with_channel, gram, shape), with_channel, device)


def _on(shape: Sequence[int], gram: Gram, own_shape: Sequence[int]) -> Gram:
    return lambda b: gram(b.reshape(-1, *own_shape)).reshape(-1, *shape)
