"""Where the data step comes from: the caller, a closed form, the cache, or ``ppm.fit``."""

import contextlib
import hashlib
import json
import math
import os
import re
import warnings
from importlib.metadata import version
from pathlib import Path

from ppm.errors import InputError
from ppm.operators import LinearOperator, same_operator
from ppm.operators.verification import probe_response
from ppm.pipeline.options import Options
from ppm.prox import Analytic, DeepPPM, ProximalMap, load
from ppm.training.fitting import fit

CACHE_BYTES = 2**30
_CACHED_NAME = re.compile(r"map-[0-9a-f]{32}\.safetensors")


def default_cache() -> Path:
    """The folder in which ``ppm reconstruct`` keeps its maps."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "deep-ppm"


def find_map(A: LinearOperator, ratio: float, options: Options) -> tuple[ProximalMap, str]:
    """A map for A at about this σ/γ, which refinement makes up for, and where it came from."""
    if options.map is not None:
        return _adapted(options.map, A)
    if A.has_closed_form and not options.training_steps:
        return Analytic(A, sigma=ratio, gamma=1.0), "the operator's closed form"
    # σ is estimated anew for each file. In half octaves, files from one instrument share a map.
    ratio, steps = 2 ** (round(2 * math.log2(ratio)) / 2), options.training_steps or 0
    if options.cache is None:
        return _made(A, ratio, steps)

    key = json.dumps([version("deep-ppm"), type(A).__name__, A.settings() or probe_response(A), ratio, steps])
    path = Path(options.cache).expanduser() / f"map-{hashlib.sha256(key.encode()).hexdigest()[:32]}.safetensors"
    # A missing or damaged entry is simply made again.
    with contextlib.suppress(ValueError, OSError):
        F = load(path, operator=A).to(A.device)
        with contextlib.suppress(OSError):
            path.touch()
        return F, f"from the cache, {path.parent}"
    F, source = _made(A, ratio, steps)
    try:
        F.save(path)
        _trim(path.parent)
    except OSError as error:
        warnings.warn(f"The map is not kept in {path.parent}: {error.strerror}. Set cache= to a folder.", stacklevel=2)
    return F, source


def _made(A: LinearOperator, ratio: float, steps: int) -> tuple[DeepPPM, str]:
    F = fit(A, sigma=ratio, gamma=1.0, steps=steps)
    how = "set up from the operator" if steps == 0 or F.network.exact else f"trained on noise for {steps} steps"
    return F, f"{F.network.name}, {how}"


def _adapted(given: ProximalMap, A: LinearOperator) -> tuple[ProximalMap, str]:
    if given.operator is A:
        return given, "as given"
    if not isinstance(given, DeepPPM):
        raise InputError("map belongs to another operator. Build it on this one, or leave it out.")
    try:
        F = DeepPPM(A, given.network, sigma=given.sigma, gamma=given.gamma).to(A.device)
        F.network.correction(A, next(F.network.parameters()).new_zeros(1, *A.output_shape))
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"The map was trained for measurements of shape {given.operator.output_shape}, and cannot serve "
            f"{A.output_shape}. Leave run out (map, in Python), and one is made for this operator."
        ) from error
    return F, "as given" + ("" if same_operator(A, given.operator) else ", but trained on another size or operator")


def _trim(folder: Path) -> None:
    """Remove the maps that were used longest ago, and nothing else, until the rest fit."""
    maps = [(path.stat(), path) for path in folder.iterdir() if _CACHED_NAME.fullmatch(path.name)]
    total = 0
    for status, path in sorted(maps, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > CACHE_BYTES:
            path.unlink(missing_ok=True)
