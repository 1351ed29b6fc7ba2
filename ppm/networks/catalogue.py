"""From ``model=`` to a network: one of ours by name, the best of them for ``auto``, or a user's own."""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ppm.checks import positive_number, require_finite
from ppm.errors import InputError
from ppm.networks.bank import Bank
from ppm.networks.base import Network
from ppm.networks.blocks import Blocks, LineBlocks, TurningBlocks
from ppm.networks.dense import Dense
from ppm.networks.drunet import DRUNet, SmallDRUNet
from ppm.networks.gated import Gated
from ppm.networks.lines import find_lines
from ppm.networks.own import as_network, check_network
from ppm.networks.spectral import Spectral
from ppm.networks.trial import Trial
from ppm.operators import LinearOperator, Operator
from ppm.precision import full_precision
from ppm.ratios import NumberOrRange, Ratios

NETWORKS: dict[str, Any] = {kind.name: kind for kind in (DRUNet, SmallDRUNet, Spectral, Bank, Dense, Blocks, Gated)}
MEGABYTES = 256.0
# An untrained call that is nearer than this leaves too little for the bank, whose call costs several filters.
_NEAR = 0.2
# Where a whole step is one convolution, the bank would cost several steps. It is then only the last resort.
_USABLE = 0.9
# Where only aliasing is left, the bank's windows have nothing to learn, and training takes one filter to a third.
_ALIASED = 1.2

Model = str | nn.Module | Callable[..., nn.Module]
"""A name in `NETWORKS` or ``"auto"``; a module; or a class, function or ``partial`` that makes one."""


def network_class(model: Model, A: Operator | None = None) -> Any:
    """The class whose attributes speak for ``model``. For ``auto`` that is the choice for which training matters."""
    if isinstance(model, str) and model == "auto":
        return Bank if A is None or A.is_linear else Gated
    if isinstance(model, str) or not callable(model):
        if not isinstance(model, str) or model not in NETWORKS:
            raise InputError(f"model must be one of auto, {', '.join(NETWORKS)}, or a module, but it is {model!r}.")
        return NETWORKS[model]
    kind = type(model) if isinstance(model, nn.Module) else getattr(model, "func", model)
    return kind if isinstance(kind, type) and issubclass(kind, Network) else Network


def build_network(
    name: Model, A: Operator, *, sigma: NumberOrRange, gamma: NumberOrRange, seed: int = 0, **options: Any
) -> Network:
    """A network set up for A and ready to train.

    Args:
        name: As ``model`` in `ppm.fit`. A module that is given is used itself, and not a copy.
        A, sigma, gamma: As for `ppm.fit`.
        seed: Fixes the first weights.
        options: For the class's ``for_operator``.

    Raises:
        InputError: If the network does not suit A, or has no such option.
    """
    kind, ratios = network_class(name, A), Ratios.of(sigma, gamma)
    require_suitable(kind, A)
    with seeded(seed), torch.no_grad(), full_precision():
        try:
            network = as_network(_made(name, kind, A, ratios, options))
        except Exception as error:  # a user's constructor may raise anything
            if isinstance(name, str) or isinstance(error, InputError):
                raise
            raise InputError(f"The network cannot be built: {type(error).__name__}: {error}") from error
        network.lam, network.span = ratios.lam, ratios.span
        network.to(A.device)
        if not is_catalogued(network):
            check_network(network, A)
    return network


def _made(model: Model, kind: Any, A: Operator, ratios: Ratios, options: dict[str, Any]) -> Any:
    if isinstance(model, nn.Module):
        if options:
            raise InputError(f"{', '.join(options)} cannot apply to a module that is built already. Leave it out.")
        return model
    if kind is Network and callable(model):
        return model(**options)
    set_up: Any = best_network if model == "auto" and A.is_linear else kind.for_operator
    arguments, options = (model.args, model.keywords | options) if isinstance(model, partial) else ((), options)
    parameters = inspect.signature(set_up).parameters
    known = [option for option in list(parameters)[2:] if option != "span"]
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    if not takes_any and (unknown := sorted(options.keys() - known)):
        name = model if isinstance(model, str) else kind.name
        raise InputError(f"Model {name} has no option {', '.join(unknown)}. It has: {', '.join(known) or 'none'}.")
    span = {"span": ratios.span} if ratios.span > 1 and "span" in parameters else {}
    return set_up(A, ratios.lam, *arguments, **options, **span)


def best_network(
    A: LinearOperator, lam: float, megabytes: float = MEGABYTES, will_train: bool = True, *, span: float = 1.0
) -> Network:
    """An exact network wins, the smallest first. The others are compared by their true error, at the lowest λ.

    It tries, in turn: ``spectral`` if that is exact; ``blocks`` found by probing; for a `FourierParallelBeam` with even
    views ``dense``, and then the ``blocks`` of its rotations; and ``bank`` if one untrained call of the best is still
    far off. On ASTRA's model it never takes ``dense``, whose call is several times slower than the projector.

    Args:
        megabytes: The most that the weights of blocks may take. The spectral network is a few images in size.
        will_train: Without training, the bank would not repay its set-up.
    """
    spectral = Spectral.for_operator(A, lam, will_train=will_train, span=span)
    if spectral.exact or not A.exact_adjoint or (A.normal_spectrum() is not None and not will_train):
        return spectral
    budget, trial = positive_number("megabytes", megabytes) * 2**20, Trial(A, lam / span)
    if (lines := find_lines(A)) is not None and lines.bytes <= budget:
        return LineBlocks.of(A, lines, lam, span)
    best = spectral
    if (rotations := A.rotations()) is not None:
        if (dense := Dense.if_small(A, lam, span, budget)) is not None:
            return dense
        if TurningBlocks.bytes(rotations) <= budget:
            best = min(spectral, TurningBlocks.of(A, rotations, lam, span).to(A.device), key=trial.one_call_error)
    limit = _USABLE if A.normal_is_convolution else _ALIASED if A.is_shift_invariant else _NEAR
    if will_train and trial.one_call_error(best) > limit:
        return Bank.for_operator(A, lam, span=span)
    return best


def require_suitable(network: Network | type[Network], A: Operator) -> None:
    if network.operators == "linear" and not A.is_linear:
        raise InputError(
            f"Model {network.name} needs a linear operator, but this {type(A).__name__} is nonlinear. Use model=gated."
        )
    if network.operators == "nonlinear" and A.is_linear:
        raise InputError(
            f"Model {network.name} is for a nonlinear operator, and {type(A).__name__} is linear. Use model=auto."
        )


def is_catalogued(network: Network) -> bool:
    """Whether its name and settings rebuild it. Otherwise whoever loads it must bring the module."""
    return isinstance(network, NETWORKS.get(network.name, ()))


def restore_network(name: str, settings: dict[str, Any], weights: dict[str, Tensor]) -> Network:
    """The network that had this ``name``, these ``settings()`` and this ``state_dict()``."""
    # On the meta device, settings that do not fit the weights are found out before they cost any memory.
    with torch.device("meta"):
        network = network_class(name).restored(settings)
    return with_weights(network, weights)


def with_weights(network: Network, weights: dict[str, Tensor]) -> Network:
    """A copy of ``network`` with copies of these weights, on their device and in their layout."""
    for key, value in weights.items():
        require_finite(f"The weight {key}", torch.view_as_real(value) if value.is_complex() else value)
    network = copy.deepcopy(network)
    network.load_state_dict({key: value.clone() for key, value in weights.items()}, assign=True)
    return network


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Within the block, torch's global generators on the CPU and on ``device`` start from ``seed``."""
    generators = [torch.default_generator]
    if device is not None and device.type == "cuda":
        generators += torch.cuda.default_generators[device.index or 0 :][:1]
    states = [generator.get_state() for generator in generators]
    for generator in generators:
        generator.manual_seed(seed)
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
