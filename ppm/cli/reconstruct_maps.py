"""Where the data step comes from: a run, the cache, or training."""

import contextlib
import hashlib
import json
import math
import os
import re
import time
import warnings
from importlib.metadata import version
from pathlib import Path

import ppm
from ppm.cli.reconstruct_problem import report
from ppm.cli.reconstruct_settings import Settings
from ppm.errors import InputError
from ppm.operators import LinearOperator, same_operator
from ppm.prox import DeepPPM

CACHE_BYTES = 2**30
_CACHED_NAME = re.compile(r"map-[0-9a-f]{32}\.safetensors")
# Training steps × pixels. Refinement makes up for a map that is only set up, so training is worth only seconds.
_TRAINING_BUDGET, _FEWEST_STEPS, _MOST_STEPS = 2_000_000, 50, 100


def data_step(A: LinearOperator, sigma: float, gamma: float, settings: Settings, trained: DeepPPM | None) -> DeepPPM:
    """The map for A, σ and γ. Its network may be made for a nearby σ/γ, which refinement makes up for."""
    F = _cached_or_trained(A, sigma / gamma, settings) if trained is None else _adapted(trained, A, str(settings.run))
    return F.with_parameters(sigma=sigma, gamma=gamma)


def _adapted(trained: DeepPPM, A: LinearOperator, run: str) -> DeepPPM:
    try:
        F = DeepPPM(A, trained.network, sigma=trained.sigma, gamma=trained.gamma).to(A.device)
        F.network.correction(A, F.operator(next(F.network.parameters()).new_zeros(1, *A.input_shape)))
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"The map of {run} was trained for measurements of shape {trained.operator.output_shape}, and cannot serve "
            f"{A.output_shape}. Leave run out, and a map is made for this file."
        ) from error
    same = same_operator(A, trained.operator)
    report("map", f"from {run}" + ("" if same else ", which was trained on another size or operator"))
    return F


def _cached_or_trained(A: LinearOperator, ratio: float, settings: Settings) -> DeepPPM:
    # σ is estimated anew for each file. In half octaves, files from one instrument share a map.
    half_octaves = round(2 * math.log2(ratio))
    steps = settings.training_steps
    if steps is None:
        affordable = _TRAINING_BUDGET // math.prod(A.input_shape)
        steps = min(affordable, _MOST_STEPS) if affordable >= _FEWEST_STEPS else 0
    key = json.dumps([version("deep-ppm"), type(A).__name__, A.settings(), half_octaves, steps])
    folder = _cache_folder(settings.cache)
    path = folder and folder / f"map-{hashlib.sha256(key.encode()).hexdigest()[:32]}.safetensors"

    if path is not None:
        # A missing or damaged entry is simply made again.
        with contextlib.suppress(ValueError, OSError):
            F = ppm.load(path, operator=A).to(A.device)
            report("map", f"from the cache, {path.parent}")
            with contextlib.suppress(OSError):
                path.touch()
            return F

    start = time.perf_counter()
    F = ppm.fit(A, sigma=2 ** (half_octaves / 2), gamma=1.0, steps=steps)
    how = "set up from the operator" if steps == 0 or F.network.exact else f"trained on noise for {steps} steps"
    report("map", f"{how}, in {time.perf_counter() - start:.1f} s")
    if path is not None:
        try:
            F.save(path)
            _trim(path.parent)
        except OSError as error:
            warnings.warn(f"The map is not kept in {folder}: {error.strerror}. Set cache= to a folder.", stacklevel=2)
    return F


def _cache_folder(setting: str | None) -> Path | None:
    if setting == "auto":
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "deep-ppm"
    return Path(setting) if setting and setting != "false" else None


def _trim(folder: Path) -> None:
    """Remove the maps that were used longest ago, and nothing else, until the rest fit."""
    maps = [(path.stat(), path) for path in folder.iterdir() if _CACHED_NAME.fullmatch(path.name)]
    total = 0
    for status, path in sorted(maps, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > CACHE_BYTES:
            path.unlink(missing_ok=True)
