"""What a training starts from: its problem, its recipe, and a network with fresh weights or those of another run."""

import json
import os
from pathlib import Path
from typing import Any

from ppm.errors import InputError
from ppm.networks import Network, build_network
from ppm.networks.catalogue import Model, is_catalogued, network_class
from ppm.networks.own import check_network
from ppm.operators import Operator
from ppm.operators.general import require_operator
from ppm.prox.deep import LearnedMap
from ppm.prox.model_file import read_weights
from ppm.ratios import NumberOrRange, Ratios
from ppm.training.losses import loss_function
from ppm.training.problem import Problem
from ppm.training.recipes import Recipe, quick_recipe

Origin = str | os.PathLike[str] | LearnedMap


def set_up(
    A: Operator,
    sigma: NumberOrRange,
    gamma: NumberOrRange,
    model: Model,
    seed: int,
    recipe: Recipe | dict[str, Any],
    options: dict[str, Any],
    init: Origin | None = None,
    resumed: Network | None = None,
) -> tuple[Problem, Network, Recipe]:
    """All that a training starts from, checked. ``recipe`` is a whole one, or changes to the network's quick one.

    A ``resumed`` network of ours is taken if set-up now chooses another, as a new release or device may.
    """
    require_operator(A)
    kind, is_a_range = network_class(model, A), Ratios.of(sigma, gamma).span > 1

    def recipe_for(model: Model) -> Recipe:
        return recipe if isinstance(recipe, Recipe) else quick_recipe(model, is_a_range, **recipe)

    loss_function((planned := recipe_for(kind)).loss)
    problem = Problem.checked(
        A, sigma=sigma, gamma=gamma, seed=seed, patch=planned.patch if kind.trains_on_patches else None
    )
    if model == "auto" and A.is_linear and planned.total_steps == 0:
        options = {"will_train": False, **options}
    network = build_network(model, problem.training_operator, sigma=sigma, gamma=gamma, seed=seed, **options)
    if resumed is not None and network.learns and _layout(resumed) != _layout(network):
        network = resumed
    if problem.training_operator is not A and not is_catalogued(network):
        check_network(network, A, "It trains on a patch of one channel. To train on the whole, set the patch to null.")
    if not any(weight.requires_grad for weight in network.parameters()):  # as in the network of a trained map
        network.requires_grad_(True)
    if init is not None:
        _start_from(network, init)
    return problem, network, recipe_for(network)


def _layout(network: Network) -> str:
    return json.dumps([network.name, network.settings()])


def _start_from(network: Network, init: Origin) -> None:
    if not network.learns:
        raise InputError(f"The {network.name} network is set up from this operator, and not trained. Leave init out.")
    if isinstance(init, LearnedMap):
        weights = init.network.state_dict()
    else:
        _, weights = read_weights(Path(init, "model.safetensors") if Path(init).is_dir() else init)
    try:
        network.start_from(weights)
    except InputError as error:
        raise InputError(f"Cannot start from {init if isinstance(init, str | Path) else 'init'}. {error}") from error
