"""The prior agent, from any of the ways in which a caller may name one."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from ppm.batched import Images
from ppm.errors import InputError
from ppm.operators import Operator
from ppm.reconstruction import Agent, CustomPrior, LearnedPrior, TotalVariation, build_prior

_DAMPING_IF_BLIND, _LEAST_BLINDNESS, _DAMPING_IF_ALIASED = 0.11, 0.1, 0.05
Prior = str | Mapping[str, Any] | Callable[..., Images]
Views = Callable[[Agent], Agent]


def check_prior(prior: Prior | None) -> None:
    if isinstance(prior, str | Mapping):
        build_prior(_as_mapping(prior), 1.0)
    elif prior is not None and (not callable(prior) or isinstance(prior, type)):
        raise InputError(f"prior must be a name, a prior such as BM3D(0.05), or denoiser(x, sigma), not {prior!r}.")


def or_default(prior: Prior | None, shape: tuple[int, ...]) -> Prior:
    """A signal has no picture's texture for a denoiser to know, so it gets total variation."""
    if prior is not None:
        return prior
    return "learned" if len(shape) > 2 and min(shape[-2:]) > 1 else "tv"


def suited(prior: Prior, blindness: float, is_aliased: bool = False) -> Prior:
    """The learned prior is damped only so far as the data could not correct what it adds to fine detail.

    Data that ``is_aliased``, as a scan of sharp edges, get that detail wrong themselves.
    """
    if not isinstance(prior, str | Mapping) or (settings := _as_mapping(prior))["name"] != "learned":
        return prior
    damping = _DAMPING_IF_BLIND * blindness * (blindness > _LEAST_BLINDNESS)
    return {"damping": max(damping, _DAMPING_IF_ALIASED * is_aliased), **settings}


def name_of(prior: Prior) -> str:
    if isinstance(prior, str | Mapping):
        settings = _as_mapping(prior)
        return name_of(settings["denoiser"]) if "denoiser" in settings else settings["name"]
    return (prior if isinstance(prior, CustomPrior) else CustomPrior(prior, 1.0)).name


def is_learned(prior: Prior) -> bool:
    return isinstance(prior, LearnedPrior) or name_of(prior) == "learned"


def is_total_variation(prior: Prior) -> bool:
    return isinstance(prior, TotalVariation) or name_of(prior) == "tv"


def stated_level(prior: Prior) -> float | None:
    """The noise level that the caller gave to the prior, in the units of the result."""
    if isinstance(prior, str | Mapping):
        return _as_mapping(prior).get("sigma")
    return getattr(prior, "sigma", None) if _is_agent(prior) else None


def is_told_its_level(prior: Prior) -> bool:
    """Whether it is a user's ``denoiser(x, sigma)``, which may know only images of the usual range."""
    if isinstance(prior, str | Mapping):
        return "denoiser" in _as_mapping(prior)
    return not _is_agent(prior)


def prior_agent(
    prior: Prior, level: float, unit: float, nonnegative: bool, A: Operator, views: Views | None = None
) -> Agent:
    """The agent that removes noise of ``level`` from images. Both are in multiples of ``unit``.

    ``views`` wraps the denoiser, to show it another view of the image in each call.
    """
    denoise = views(_denoiser(prior, level, unit)) if views else _denoiser(prior, level, unit)

    def agent(v: Images) -> Images:
        x = denoise(v)
        if (support := A.support(x)) is not None:
            x = x * support
        return x.clamp_min(0) if nonnegative else x

    return agent


def _denoiser(prior: Prior, level: float, unit: float) -> Agent:
    if isinstance(prior, str | Mapping):
        return _on_any_shape(build_prior({**_as_mapping(prior), "sigma": level}, level))
    if not _is_agent(prior):
        return _on_any_shape(CustomPrior(prior, level))
    # A finished agent works in the units of the result. Shrinking its input is the same as raising its level.
    stated = stated_level(prior)
    scale = unit if stated is None else stated / level
    return lambda v: prior(scale * v) / scale


def _on_any_shape(denoise: Agent) -> Agent:
    """A signal is denoised as a picture of one row."""
    return lambda v: denoise(v) if v.ndim > 3 else denoise(v.reshape(len(v), -1, 1, v.shape[-1])).reshape(v.shape)


def _as_mapping(prior: str | Mapping[str, Any]) -> Mapping[str, Any]:
    return {"name": prior} if isinstance(prior, str) else prior


def _is_agent(prior: Callable[..., Images]) -> bool:
    """Whether it takes only the image, and no noise level."""
    try:
        inspect.signature(getattr(prior, "forward", prior)).bind("x", "sigma")
    except TypeError:
        return True
    return False
