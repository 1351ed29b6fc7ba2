"""The data-fitting proximal map of plug-and-play reconstruction, learned from noise alone.

>>> F = ppm.fit(A, sigma=0.01, gamma=0.05)
>>> x = F(v, y)

Or the whole way from a measurement to the image:

>>> x = ppm.reconstruct(A, y).value
>>> error_bars = ppm.sample(A, y).std
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ppm.pipeline import reconstruct, sample
    from ppm.prox import load
    from ppm.training.fitting import fit

__all__ = ["fit", "load", "reconstruct", "sample"]

_FUNCTIONS = {
    "fit": "ppm.training.fitting",
    "load": "ppm.prox",
    "reconstruct": "ppm.pipeline",
    "sample": "ppm.pipeline",
}
_PACKAGES = (
    "errors",
    "evaluation",
    "integrations",
    "io",
    "networks",
    "operators",
    "pipeline",
    "preparation",
    "prox",
    "reconstruction",
    "reports",
    "training",
)


def __getattr__(name: str) -> Any:
    """Import on first use, so that running a saved map never loads the training stack."""
    if name in _FUNCTIONS:
        return getattr(importlib.import_module(_FUNCTIONS[name]), name)
    if name in _PACKAGES:
        return importlib.import_module(f"ppm.{name}")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("deep-ppm")
    raise AttributeError(f"module 'ppm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*_FUNCTIONS, *_PACKAGES, "__version__"]
