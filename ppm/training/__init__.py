"""Training a map on noise: by ``ppm.fit``, or with ``PPMModule`` and ``NoiseDataModule`` in a Trainer of your own."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ppm.training.module import PPMModule
    from ppm.training.noise import NoiseDataModule
    from ppm.training.options import Hardware
    from ppm.training.recipes import Recipe

__all__ = ["Hardware", "NoiseDataModule", "PPMModule", "Recipe"]

_MODULES = {"PPMModule": "module", "NoiseDataModule": "noise", "Hardware": "options", "Recipe": "recipes"}


def __getattr__(name: str) -> Any:
    """Import on first use, since Lightning takes seconds."""
    if name in _MODULES:
        return getattr(importlib.import_module(f"ppm.training.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'ppm.training' has no attribute {name!r}")
