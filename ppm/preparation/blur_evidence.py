"""What a blurred picture says of two readings of its kernel. Each check takes a few Fourier transforms of one plane."""

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.optimize
import torch

from ppm.preparation.evidence import BEYOND_CHANCE, CLEARLY, FAINT, PLAIN
from ppm.preparation.levels import contrast
from ppm.preparation.noise import estimate_noise

_TILES = 8  # along each side
_LEAST_GAIN = 0.01


def spectral_evidence(picture: np.ndarray, kernel: np.ndarray, other: np.ndarray) -> float:
    """By how many standard deviations the picture's spectrum is likelier under ``kernel`` than under ``other``.

    A scene's power falls as some power of the frequency f, so the picture's is S = a f⁻ᵇ |K|² + σ². Each kernel gets
    the a, b and σ with the least Σ log S + 2 log(1 + P / S) over the periodogram P. That is Whittle's likelihood with
    a long tail, which allows for the spectral lines of a periodic scene.
    """
    window = np.outer(*map(np.hanning, picture.shape))
    f = np.hypot(scipy.fft.fftfreq(len(picture))[:, None], scipy.fft.rfftfreq(picture.shape[1]))
    used = f > 2 / min(picture.shape)
    P = np.abs(scipy.fft.rfft2((picture - picture.mean()) * window))[used] ** 2
    P, log_f = P / P.mean(), np.log(f[used])

    def surprise(k: np.ndarray) -> np.ndarray:
        # The window spreads each frequency over its neighbours, and so fills the zeros of K.
        K = scipy.ndimage.gaussian_filter(np.abs(scipy.fft.rfft2(k / k.sum(), picture.shape)) ** 2, 0.6)[used]

        def terms(p: np.ndarray) -> np.ndarray:
            S = np.exp(p[0] - p[1] * log_f) * K + np.exp(p[2])
            return np.asarray(np.log(S) + 2 * np.log1p(P / S))

        start, bounds = [-5, 2, np.log(np.median(P))], [(-40, 10), (0, 6), (-40, 10)]
        return terms(scipy.optimize.minimize(lambda p: terms(p).mean(), start, bounds=bounds).x)

    gain = surprise(other) - surprise(kernel)
    # Kernels that differ only by a shift gain next to nothing, however steadily.
    return float(gain.sum() / max(gain.std() * np.sqrt(len(gain)), BEYOND_CHANCE))


def is_sharper_if_turned(picture: np.ndarray, kernel: np.ndarray) -> bool:
    """Whether the kernel, turned by 180°, leaves clearly sparser edges.

    Both fit the data equally well, and after a Wiener filter the gradients have the same ℓ₂ norm. But the wrong phase
    scatters each edge, which raises their ℓ₁ norm. Tiles of the picture say how far chance does so.
    """
    if np.allclose(kernel, kernel[::-1, ::-1]):
        return False
    shape = [scipy.fft.next_fast_len(int(side), real=True) for side in np.add(picture.shape, kernel.shape)]
    middle = [-(taps // 2) for taps in kernel.shape]
    K = scipy.fft.rfft2(np.roll(np.pad(kernel, [(0, n) for n in np.subtract(shape, kernel.shape)]), middle, (0, 1)))
    f = np.hypot(scipy.fft.fftfreq(shape[0])[:, None], scipy.fft.rfftfreq(shape[1]))
    noise = max(estimate_noise(torch.from_numpy(picture)) / picture.std(), BEYOND_CHANCE * FAINT)
    window = np.outer(*(np.minimum(1, 4 * np.hanning(side)) for side in picture.shape))
    G = scipy.fft.rfft2(np.stack(np.gradient(picture)) * window, shape) / (
        np.abs(K / K[0, 0]) ** 2 + (15 * noise * f) ** 2
    )

    def scatter(inverse: np.ndarray) -> np.ndarray:
        edges = np.hypot(*scipy.fft.irfft2(G * inverse, shape))
        edges /= np.sqrt(np.square(edges).mean())
        # Each tile's part in ℓ₁ / ℓ₂, to first order.
        part = edges / edges.mean() - edges**2 / 2
        tiles = [tile.mean() for strip in np.array_split(part, _TILES) for tile in np.array_split(strip, _TILES, 1)]
        return np.array(tiles) + np.log(edges.mean())

    gain = scatter(K.conj()) - scatter(K)
    return bool(gain.mean() > max(CLEARLY * gain.std() / _TILES, _LEAST_GAIN))


def rules_out_glare(picture: np.ndarray, share: float, size: tuple[int, ...]) -> bool:
    """Whether parts of the picture are darker than any scene could be, with this share of the light spread evenly."""
    local = scipy.ndimage.uniform_filter(picture, 3)
    scale = contrast(torch.from_numpy(local))
    light = local - min(local.min(), 0)
    # The scene's mean around each pixel is at least the picture's, less what the glare brought from further away.
    around = scipy.ndimage.uniform_filter(light, size, mode="constant")
    further = (scipy.ndimage.uniform_filter(around, size) - around).clip(0)
    lacking = share * (around - share / (1 - share) * further) - light
    return bool(np.quantile(lacking, 0.99) > PLAIN / BEYOND_CHANCE * scale)
