"""The networks by name."""

import inspect
from typing import Any

import torch
from torch import Tensor

from ppm.checks import positive_number, require_finite
from ppm.errors import InputError
from ppm.networks.base import Network
from ppm.networks.dense import Dense
from ppm.networks.drunet import DRUNet, SmallDRUNet
from ppm.networks.spectral import Spectral
from ppm.operators import LinearOperator
from ppm.precision import full_precision

NETWORKS: dict[str, Any] = {kind.name: kind for kind in (DRUNet, SmallDRUNet, Spectral, Dense)}


def build_network(
    name: str, A: LinearOperator, *, sigma: float, gamma: float, seed: int = 0, **options: Any
) -> Network:
    """A network set up for A and ready to train. ``options`` go to its ``for_operator``."""
    set_up = _kind(name).for_operator
    known = list(inspect.signature(set_up).parameters)[2:]
    if unknown := sorted(options.keys() - known):
        raise InputError(f"Model {name} has no option {', '.join(unknown)}. It has: {', '.join(known) or 'none'}.")
    lam = (positive_number("sigma", sigma) / positive_number("gamma", gamma)) ** 2
    with torch.random.fork_rng(devices=[]), torch.no_grad(), full_precision():
        torch.default_generator.manual_seed(seed)
        return set_up(A, lam, **options).to(A.device)


def restore_network(name: str, settings: dict[str, Any], weights: dict[str, Tensor]) -> Network:
    """The network that had this ``name``, these ``settings()`` and this ``state_dict()``."""
    for key, value in weights.items():
        require_finite(f"The weight {key}", value)
    # On the meta device, settings that do not fit the weights are found out before they cost any memory.
    with torch.device("meta"):
        network = _kind(name)(**settings)
    network.load_state_dict({key: value.clone() for key, value in weights.items()}, assign=True)
    return network


def _kind(name: str) -> Any:
    if name not in NETWORKS:
        raise InputError(f"model must be one of {', '.join(NETWORKS)}, but it is {name!r}.")
    return NETWORKS[name]
