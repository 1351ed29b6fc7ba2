"""What a caller may decide, checked before any work."""

import os
from dataclasses import dataclass

from ppm.checks import positive_number, whole_number
from ppm.errors import InputError
from ppm.pipeline.priors import Prior, check_prior
from ppm.prox import ProximalMap
from ppm.training.recipes import quick_recipe


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of ``ppm.reconstruct``. Whatever is None is chosen from the operator and the data.

    Attributes:
        sigma: The standard deviation of the noise, in the units of y. With weights, that of a reading of weight 1.
        least_noise: A floor under the estimate of σ, for errors that are not white noise, such as a JPEG's.
        prior: A prior's name, a mapping with its ``name`` and arguments, a prior itself, or ``denoiser(x, sigma)``.
        strength: Multiplies the prior's noise level. Above 1 is smoother, below 1 sharper and noisier.
        nonnegative: Keep the result from falling below zero.
        gamma: How far the data step may move, in the units of the result.
        iterations: Run exactly so many, instead of stopping each image when it has settled.
        steps: Warm-started steps in each data step. By default, as many as the map's error on noise calls for.
        tol: Solve each data step to this certified Res-NRMSE instead.
        certify: Compare the last data step with a certified solution, which may take longer than all the rest.
        map: A map from ``ppm.fit`` or ``ppm.load``, for this operator or a similar one. Each step is solved to 5 %.
        model: The network of the map that is made, as for ``ppm.fit``. By default, the best that is quick to set up.
        training_steps: Train the map that is made for so many steps. By default it trains only if that pays.
        images: How many images the whole job has, which says whether it does. By default, those of the sample.
        cache: A folder in which to keep maps, up to 1 GiB. Without one, nothing is written.
    """

    sigma: float | None = None
    least_noise: float | None = None
    prior: Prior | None = None
    strength: float = 1.0
    nonnegative: bool = False
    gamma: float | None = None
    iterations: int | None = None
    steps: int | None = None
    tol: float | None = None
    certify: bool = False
    map: ProximalMap | None = None
    model: str | None = None
    training_steps: int | None = None
    images: int | None = None
    cache: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        for name in ("sigma", "least_noise", "gamma", "tol"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, positive_number(name, getattr(self, name)))
        object.__setattr__(self, "strength", positive_number("strength", self.strength))
        for name, minimum in (("iterations", 1), ("steps", 1), ("training_steps", 0), ("images", 1)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), minimum))
        for name in ("nonnegative", "certify"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, but it is {getattr(self, name)!r}.")
        if self.steps is not None and self.tol is not None:
            raise InputError("Give steps or tol, not both.")
        if not isinstance(self.map, ProximalMap | None):
            raise InputError(f"map must come from ppm.fit or ppm.load, but it is a {type(self.map).__name__}.")
        if not isinstance(self.cache, str | os.PathLike | None):
            raise InputError(f"cache must be a folder, such as ppm.pipeline.default_cache(), but it is {self.cache!r}.")
        if self.model is not None:
            quick_recipe(self.model)
        check_prior(self.prior)
