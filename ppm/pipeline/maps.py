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
from typing import Any, cast

import torch

from ppm.errors import InputError
from ppm.networks import build_network
from ppm.networks.dense import Dense
from ppm.operators import LinearOperator, Operator, check_operator, same_operator
from ppm.operators.verification import probe_response, same_response
from ppm.pipeline.options import Options
from ppm.precision import full_precision
from ppm.prox import PoorMapWarning, ProximalMap, load
from ppm.prox.classical import classical_maps
from ppm.prox.deep import LearnedMap, learned_map
from ppm.training.fitting import fit

CACHE_BYTES = 2**30
# Less than ppm.fit's budget, since here one reconstruction has to pay for the set-up.
MEGABYTES = 32
_CACHED_NAME = re.compile(r"map-[0-9a-f]{32}(-(?P<size>\d\.\d+e[+-]\d+))?\.safetensors")


def default_cache() -> Path:
    """The folder in which ``ppm reconstruct`` keeps its maps."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "deep-ppm"


def find_map(A: Operator, ratio: float, options: Options, span: float = 1.0) -> tuple[ProximalMap, str]:
    """A map for A at about this σ/γ, which refinement makes up for, and where it came from.

    With a ``span``, it is for all λ from that many times less to that many times more.
    """
    if options.map is not None:
        return _adapted(options.map, A)
    if A.record()["settings"] is None:  # Our own operators have their tests, and a large one takes seconds to check.
        check_operator(A)
    best = classical_maps(A)[0]
    if best.needs_no_network and options.model is None and not options.training_steps:
        return best(A, sigma=ratio, gamma=1.0), best.description  # type: ignore[arg-type]
    # σ is estimated anew for each file. In half octaves, files from one instrument share a map.
    ratio, steps = 2 ** (round(2 * math.log2(ratio)) / 2), options.training_steps or 0
    span = 1.0 if span == 1 else 2.0 ** math.ceil(math.log2(span) + 0.5)  # with room for that rounding
    if options.cache is None:
        return _made(A, ratio, span, steps, options.model)

    path, entries = _cache_entries(Path(options.cache).expanduser(), A, [ratio, steps, options.model, span])
    for entry in entries:
        # An entry that is missing, damaged or another operator's is passed over.
        with contextlib.suppress(ValueError, OSError):
            F = load(entry, operator=A).to(A.device)
            with contextlib.suppress(OSError):
                entry.touch()
            return F, f"{F.network.name}, from the cache, {path.parent}"
    F, source = _made(A, ratio, span, steps, options.model)
    try:
        F.save(path)
        _trim(path.parent)
    except OSError as error:
        warnings.warn(f"The map is not kept in {path.parent}: {error.strerror}. Set cache= to a folder.", stacklevel=2)
    return F, source


def _cache_entries(folder: Path, A: Operator, choices: list[Any]) -> tuple[Path, list[Path]]:
    """Where to keep a new map, and the files that may hold one already.

    An operator without settings is known by its response to a probe. Its last bits need not repeat, on CUDA or with
    other threads, so it is not hashed. Its norm in the name narrows the search, and `load` compares the whole.
    """
    settings = A.record()["settings"]
    key = json.dumps([version("deep-ppm"), type(A).__name__, settings or [A.input_shape, A.output_shape], *choices])
    stem = f"map-{hashlib.sha256(key.encode()).hexdigest()[:32]}"
    if settings:
        path = folder / f"{stem}.safetensors"
        return path, [path]
    size = math.hypot(*probe_response(A))
    names = (_CACHED_NAME.fullmatch(path.name) for path in folder.glob(f"{stem}-*"))
    near = [folder / name[0] for name in names if name and same_response([float(name["size"])], [size])]
    return folder / f"{stem}-{size:.6e}.safetensors", sorted(near)


def _made(A: Operator, ratio: float, span: float, steps: int, model: str | None) -> tuple[LearnedMap, str]:
    choice: dict[str, Any] = {}
    if model is None and span > 1 and A.measures_projections:
        # A range is called hundreds of times, which pays for the exact inverse of a small scan.
        with torch.no_grad(), full_precision():
            dense = Dense.if_small(cast(LinearOperator, A), ratio**2, span, MEGABYTES * 2**20)
        if dense is not None:
            return learned_map(A, dense, sigma=ratio, gamma=1.0), f"{dense.name}, set up from the operator"
    if model is None and A.is_linear:
        # A scan's blocks take longer to set up than all its steps, and would need A where a convolution does now.
        model, choice = ("spectral", {}) if A.rotations() else ("auto", {"megabytes": MEGABYTES})
    model, sigmas = model or "auto", (ratio / math.sqrt(span), ratio * math.sqrt(span))
    if steps:
        # A nonlinear map trains at a real γ. Here any map only preconditions, so one call need not be near.
        gamma = A.typical_gamma()
        with warnings.catch_warnings(action="ignore", category=PoorMapWarning):
            F = fit(A, sigma=[sigma * gamma for sigma in sigmas], gamma=gamma, model=model, steps=steps, **choice)
    else:
        choice |= {"coarse": False} if model == "spectral" else {}  # Untrained, that layer is zero.
        choice |= {"will_train": False} if model == "auto" and A.is_linear else {}
        F = learned_map(A, build_network(model, A, sigma=sigmas, gamma=1.0, **choice), sigma=ratio, gamma=1.0)
    how = f"trained on noise for {steps} steps" if steps and F.network.learns else "set up from the operator"
    return F, f"{F.network.name}, {how}"


def _adapted(given: ProximalMap, A: Operator) -> tuple[ProximalMap, str]:
    if given.operator is A:
        return given, "as given"
    if not isinstance(given, LearnedMap):
        raise InputError("map belongs to another operator. Build it on this one, or leave it out.")
    F = learned_map(A, given.network, sigma=given.sigma, gamma=given.gamma).to(A.device)
    try:
        v, y = (torch.zeros(1, *shape, device=A.device) for shape in (A.input_shape, A.output_shape))
        F.with_parameters(sigma=F.ratios[0], gamma=1.0)(v, y)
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
