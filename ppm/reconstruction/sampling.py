"""Generative plug-and-play (Bouman and Buzzard 2023): a Markov chain whose states follow the posterior."""

import math
from collections.abc import Callable, Iterable, Iterator

from ppm.batched import Images
from ppm.prox.draws import Noise


def generative_pnp(
    draw: Callable[[Images, float], Images],
    denoise: Callable[[Images, float], Images],
    start: Images,
    levels: Iterable[float],
    beta: float,
    noise: Noise,
) -> Iterator[Images]:
    """The denoised state D(x, t) after each of the falling ``levels`` t. With γ = √β t, a step is

        v = (1 − β) x + β D(x, t) + γε,    x = draw(v, γ).

    By Tweedie's formula, (D(x, t) − x) / t² is the score of the prior blurred by noise of level t. So the first half is
    about a draw from that prior near x, and the second is one from the likelihood near v.

    Args:
        draw: From the Gaussian posterior of the data step, at v and γ.
        denoise: D, which should give the mean of the clean image.
        start: A clean image, which gets the noise of the first level.
    """
    x, denoised = None, start
    for t in levels:
        x = start + t * noise(start) if x is None else x
        gamma = math.sqrt(beta) * t
        x = draw(x.lerp(denoised, beta).add_(noise(x), alpha=gamma), gamma)
        yield (denoised := denoise(x, t))
