"""The networks by name."""

import inspect
from typing import Any

import torch
from torch import Tensor

from ppm.checks import require_finite
from ppm.errors import InputError
from ppm.networks.base import Network
from ppm.networks.blocks import Blocks
from ppm.networks.choice import best_network
from ppm.networks.dense import Dense
from ppm.networks.drunet import DRUNet, SmallDRUNet
from ppm.networks.gated import Gated
from ppm.networks.spectral import Spectral
from ppm.operators import NonlinearOperator, Operator
from ppm.operators.nonlinear import require_linear
from ppm.precision import full_precision
from ppm.ratios import NumberOrRange, Ratios

NETWORKS: dict[str, Any] = {kind.name: kind for kind in (DRUNet, SmallDRUNet, Spectral, Dense, Blocks, Gated)}


def build_network(
    name: str, A: Operator, *, sigma: NumberOrRange, gamma: NumberOrRange, seed: int = 0, **options: Any
) -> Network:
    """A network set up for A and ready to train. ``options`` go to its ``for_operator``, or to `best_network`."""
    set_up = _set_up(name, A)
    known = [option for option in list(inspect.signature(set_up).parameters)[2:] if option != "span"]
    if unknown := sorted(options.keys() - known):
        raise InputError(f"Model {name} has no option {', '.join(unknown)}. It has: {', '.join(known) or 'none'}.")
    ratios = Ratios.of(sigma, gamma)
    if ratios.span > 1:
        options["span"] = ratios.span
    with torch.random.fork_rng(devices=[]), torch.no_grad(), full_precision():
        torch.default_generator.manual_seed(seed)
        return set_up(A, ratios.lam, **options).to(A.device)


def restore_network(name: str, settings: dict[str, Any], weights: dict[str, Tensor]) -> Network:
    """The network that had this ``name``, these ``settings()`` and this ``state_dict()``."""
    for key, value in weights.items():
        require_finite(f"The weight {key}", value)
    # On the meta device, settings that do not fit the weights are found out before they cost any memory.
    with torch.device("meta"):
        network = _kind(name).restored(settings)
    network.load_state_dict({key: value.clone() for key, value in weights.items()}, assign=True)
    return network


def model_for(name: str, A: Operator) -> str:
    """For a nonlinear operator, ``auto`` has only one choice."""
    return Gated.name if name == "auto" and isinstance(A, NonlinearOperator) else name


def _set_up(name: str, A: Operator) -> Any:
    if isinstance(A, NonlinearOperator) and model_for(name, A) == Gated.name:
        return Gated.for_operator
    set_up = best_network if name == "auto" else _kind(name).for_operator
    require_linear(A, f"Model {name}", "Use model=gated.")
    if name == Gated.name:
        raise InputError(f"Model gated is for nonlinear operators, and {type(A).__name__} is linear. Use model=auto.")
    return set_up


def _kind(name: str) -> Any:
    if name not in NETWORKS:
        raise InputError(f"model must be one of auto, {', '.join(NETWORKS)}, but it is {name!r}.")
    return NETWORKS[name]
