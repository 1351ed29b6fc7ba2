"""A user's own module as a network, and the trial that it must pass before any training."""

import copy
import inspect
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from ppm.errors import InputError
from ppm.networks.base import Network
from ppm.operators import Operator
from ppm.operators.base import seeded_noise


class PlainModule(Network):
    """Any module from z = Aᵀ(y − A v) to h, as in the publication."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module, self.name = module, type(module).__name__

    @cached_property
    def lambda_argument(self) -> inspect.Parameter | None:
        return inspect.signature(self.module.forward).parameters.get("lam")

    def forward(self, z: Tensor, **told: Tensor) -> Tensor:
        return self.module(z, **told)


def as_network(module: Any) -> Network:
    if not isinstance(module, nn.Module):
        raise InputError(f"A network must be a torch.nn.Module, but this one is a {type(module).__name__}.")
    return module if isinstance(module, Network) else PlainModule(module)


@torch.no_grad()
def check_network(network: Network, A: Operator, advice: str = "") -> None:
    """Refuse a network that could not be trained for A, or stored afterwards. ``advice`` ends a refusal of shapes."""
    name, shape = network.name, A.input_shape if network.side == "image" else A.output_shape
    if network.side not in ("image", "measurement"):
        raise InputError(f"The side of {name} must be 'image' or 'measurement', but it is {network.side!r}.")
    if next(network.parameters(), None) is None:
        raise InputError(f"{name} has no weights to train. Keep its layers in attributes or in an nn.ModuleList.")
    if network.span > 1 and network.lambda_argument is None:
        raise InputError(
            f"For a range of σ or γ, {name} must be told λ: write forward(self, z, lam). Or give one pair."
        )
    if odd := [key for key, value in network.state_dict().items() if not isinstance(value, Tensor)]:
        raise InputError(f"A model file holds only tensors, but {odd[0]} of {name} is none. Register it as a buffer.")
    b = seeded_noise(shape, 18, A.device, count=2)
    needed = f"{name} must take a batch of shape {tuple(b.shape)} to one of the same shape"
    was_training = network.training
    try:
        p = network.eval().at(network.lam)(b)
        copy.deepcopy(network)
    except Exception as error:  # a user's module may raise anything
        raise InputError(f"{needed}, but that raises {type(error).__name__}: {error} {advice}".strip()) from error
    finally:
        network.train(was_training)
    if p.shape != b.shape:
        raise InputError(f"{needed}, but it gives {tuple(p.shape)}. {advice or 'Mend its padding or its channels.'}")
