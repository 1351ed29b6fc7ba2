"""``ppm.fit``: from an operator to a trained map, with no config and no files."""

import copy
import os
import signal
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ppm.errors import InputError
from ppm.networks import Network, build_network
from ppm.networks.catalogue import Model, is_catalogued, network_class
from ppm.networks.own import check_network
from ppm.operators import Operator
from ppm.operators.general import require_operator
from ppm.prox.deep import LearnedMap, learned_map
from ppm.prox.model_file import read_weights
from ppm.ratios import NumberOrRange, Ratios
from ppm.training.losses import Loss, loss_function
from ppm.training.options import Hardware
from ppm.training.problem import Problem, measured
from ppm.training.recipes import Recipe, quick_recipe

Origin = str | os.PathLike[str] | LearnedMap


def fit(
    A: Operator,
    *,
    sigma: NumberOrRange,
    gamma: NumberOrRange,
    model: Model = "auto",
    seed: int = 0,
    steps: int | None = None,
    loss: str | Loss | None = None,
    batch: int | None = None,
    learning_rate: float | None = None,
    progress: bool = False,
    megabytes: float | None = None,
    optimizer: Callable[..., torch.optim.Optimizer] | None = None,
    schedule: Callable[..., Any] | None = None,
    init: Origin | None = None,
) -> LearnedMap:
    """Learn F(v; y) = argmin ‖y − A x‖² / (2σ²) + ‖x − v‖² / (2γ²) from noise, on the device of ``A``.

    Args:
        A: Any operator. Its linearity and transpose, or its Jacobian, are tested first.
        sigma: The standard deviation of the noise in y, or a range of them as (low, high).
        gamma: How far F may move from v, or a range. One map then serves every σ/γ that the two ranges give.
        model: ``auto`` takes the best on noise of ``spectral``, ``blocks`` and ``dense``, or ``gated`` for a nonlinear
            operator. ``F.network.name`` says which. There are also ``drunet_small`` and ``drunet``.
            Or your own: any module from z to h, or a `ppm.networks.Network`. A copy of it is trained.
        seed: Fixes the first weights and the noise. torch's global generator is neither used nor changed.
        steps: Optimiser steps. With 0 the network is only set up from A and Aᵀ.
        loss: ``published``, ``energy``, or a `ppm.training.losses.Loss` of your own.
        batch: Samples in a step.
        learning_rate: The peak of the schedule. Like the three above, it defaults to the model's quick recipe.
        progress: Show a bar on standard error, with the Res-NRMSE on noise.
        megabytes: The most memory that ``auto`` may give to weights; by default 256.
        optimizer: Makes the optimiser from the weights, in place of Adam; see `ppm.training.Recipe`.
        schedule: Makes the scheduler from the optimiser, in place of the warm-up and cosine.
        init: A map, model file or run folder of the same model, whose weights training starts from.

    Returns:
        The map with the weights of the lowest validation loss. If its ``one_call_error`` is large, there is a
        `PoorMapWarning`. For a range, its σ and γ are the geometric middles.
    """
    changes = {"steps": steps, "batch": batch, "learning_rate": learning_rate}
    changes |= {"loss": loss, "optimizer": optimizer, "schedule": schedule}  # type: ignore[dict-item]
    options = {} if megabytes is None else {"megabytes": megabytes}
    # The caller may be in the middle of inference.
    with torch.inference_mode(False), torch.enable_grad():
        model = copy.deepcopy(model) if isinstance(model, nn.Module) else model
        problem, network, recipe = set_up(A, sigma, gamma, model, seed, changes, options, init)
        if not network.learns or recipe.total_steps == 0:
            F = learned_map(A, network, sigma=problem.sigma, gamma=problem.gamma)
        else:
            F = _train(problem, network, recipe if progress else replace(recipe, reference_samples=0), progress)
        measured(F).warn_if_poor(stacklevel=3)
        return F


def set_up(
    A: Operator,
    sigma: NumberOrRange,
    gamma: NumberOrRange,
    model: Model,
    seed: int,
    recipe: Recipe | dict[str, Any],
    options: dict[str, Any],
    init: Origin | None = None,
) -> tuple[Problem, Network, Recipe]:
    """All that a training starts from, checked. ``recipe`` is a whole one, or changes to the network's quick one."""
    require_operator(A)
    kind, is_a_range = network_class(model, A), Ratios.of(sigma, gamma).span > 1

    def recipe_for(model: Model) -> Recipe:
        return recipe if isinstance(recipe, Recipe) else quick_recipe(model, is_a_range, **recipe)

    loss_function((planned := recipe_for(kind)).loss)
    problem = Problem.checked(
        A, sigma=sigma, gamma=gamma, seed=seed, patch=planned.patch if kind.trains_on_patches else None
    )
    network = build_network(model, problem.training_operator, sigma=sigma, gamma=gamma, seed=seed, **options)
    if problem.training_operator is not A and not is_catalogued(network):
        check_network(network, A, "It trains on a patch of one channel. To train on the whole, set the patch to null.")
    if not any(weight.requires_grad for weight in network.parameters()):  # as in the network of a trained map
        network.requires_grad_(True)
    if init is not None:
        _start_from(network, init)
    return problem, network, recipe_for(network)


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


def _train(problem: Problem, network: Network, recipe: Recipe, progress: bool) -> LearnedMap:
    # Lightning takes seconds to import, and a map that needs no training should not wait for it.
    from ppm.training.loop import train
    from ppm.training.module import PPMModule
    from ppm.training.progress import ShowProgress
    from ppm.training.ranks import Ranks
    from ppm.training.signals import Interrupted, StopSignals

    module = PPMModule(problem, network, recipe, Hardware(), Ranks())
    try:
        with StopSignals([signal.SIGINT]) as stop:
            train(module, [stop, ShowProgress(module)] if progress else [stop])
    except Interrupted:
        raise KeyboardInterrupt from None
    return module.proximal_map(best=True)
