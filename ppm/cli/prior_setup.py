"""From the ``prior`` config to the settings of ``build_prior``, for every command."""

import inspect
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ppm.cli.targets import build


def with_denoiser(prior: dict[str, Any], import_paths: Sequence[str] = ()) -> dict[str, Any]:
    """``prior`` with the denoiser that it names built. It must have come from the command line, or be trusted.

    ``prior._target_`` is short for ``prior.denoiser._target_``.
    """
    if "_target_" in prior:
        # A stride comes with BM3D, the default of an evaluation, which this denoiser replaces.
        taken = {"name", "sigma", *["stride"] * (prior.get("name") == "bm3d")}
        own = {key: value for key, value in prior.items() if key not in taken and value is not None}
        prior = {"name": "custom", "sigma": prior.get("sigma"), "denoiser": own}
    if not isinstance(node := prior.get("denoiser"), dict):
        return prior
    config = {"prior": node, "import_paths": [*import_paths, str(Path.cwd())]}
    target = build(config, node | {"_partial_": True}, "prior")
    # A function that still lacks arguments is the denoiser itself. Anything else makes one.
    try:
        inspect.signature(target).bind()
    except TypeError:
        if inspect.isfunction(target.func):
            return prior | {"denoiser": target if target.keywords else target.func}
    return prior | {"denoiser": build(config, node, "prior")}
