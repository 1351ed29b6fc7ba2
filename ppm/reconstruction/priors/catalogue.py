"""The prior agents by name."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from ppm.errors import InputError
from ppm.reconstruction.mace import Agent
from ppm.reconstruction.priors.bm3d import BM3D
from ppm.reconstruction.priors.custom import CustomPrior
from ppm.reconstruction.priors.learned.prior import LearnedPrior
from ppm.reconstruction.priors.total_variation import TotalVariation

PRIORS: dict[str, Callable[..., Agent]] = {
    "learned": LearnedPrior,
    "bm3d": BM3D,
    "tv": TotalVariation,
    "custom": CustomPrior,
}


def build_prior(settings: Mapping[str, Any], default_sigma: float) -> Agent:
    """The prior that ``settings["name"]`` names, with the other settings as its arguments.

    A ``sigma`` that is absent or None becomes ``default_sigma``. The ``custom`` prior takes a ``denoiser`` that is
    already built, since nothing here imports what a setting names.
    """
    options = dict(settings)
    name = options.pop("name", None)
    if not isinstance(name, str) or name not in PRIORS:
        raise InputError(f"There is no prior named {name!r}. Choose from {', '.join(PRIORS)}.")
    known = inspect.signature(PRIORS[name]).parameters
    if unknown := sorted(options.keys() - known):
        raise InputError(f"The {name} prior has no setting {unknown[0]!r}. It takes {', '.join(known)}.")
    if name == "custom":
        options.setdefault("denoiser", None)
    if options.get("sigma") is None:
        options["sigma"] = default_sigma
    return PRIORS[name](**options)
