"""``ppm.fit``: from an operator to a trained map, with no config and no files."""

import copy
import signal
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from ppm.networks import Network
from ppm.networks.catalogue import Model
from ppm.operators import Operator
from ppm.prox.deep import LearnedMap, learned_map
from ppm.ratios import NumberOrRange
from ppm.training.initialization import Origin, set_up
from ppm.training.losses import Loss
from ppm.training.options import Hardware
from ppm.training.problem import Problem, measured
from ppm.training.recipes import Recipe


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
    noise: str | None = None,
) -> LearnedMap:
    """Learn F(v; y) = argmin ‖y − A x‖² / (2σ²) + ‖x − v‖² / (2γ²) from noise, on the device of ``A``.

    Args:
        A: Any operator. Its linearity and transpose, or its Jacobian, are tested first.
        sigma: The standard deviation of the noise in y, or a range of them as (low, high).
        gamma: How far F may move from v, or a range. One map then serves every σ/γ that the two ranges give.
        model: ``auto`` takes the best on noise of ``spectral``, ``blocks``, ``dense`` and ``bank``, or ``gated`` for a
            nonlinear operator. ``F.network.name`` says which. There are also ``drunet_small`` and ``drunet``.
            Or your own: any module from z to h, or a `ppm.networks.Network`. A copy of it is trained.
        seed: Fixes the first weights and the noise. torch's global generator is neither used nor changed.
        steps: Optimiser steps. With 0 the network is only set up from A and Aᵀ.
        loss: ``published``, ``energy``, ``error``, or a `ppm.training.losses.Loss` of your own.
        batch: Samples in a step.
        learning_rate: The peak of the schedule. Like the three above, it defaults to the model's quick recipe.
        progress: Show a bar on standard error, with the Res-NRMSE on noise.
        megabytes: The most memory that ``auto`` may give to weights; by default 256.
        optimizer: Makes the optimiser from the weights, in place of Adam; see `ppm.training.Recipe`.
        schedule: Makes the scheduler from the optimiser, in place of the warm-up and cosine.
        init: A map, model file or run folder of the same model, whose weights training starts from.
        noise: ``white`` or ``coloured``, by default as in the model's quick recipe. The published loss needs white.

    Returns:
        The map with the weights that validated best. If its ``one_call_error`` is large, there is a
        `PoorMapWarning`. For a range, its σ and γ are the geometric middles.

    Raises:
        InputError: If the operator fails its tests, or the network's shapes do not suit it.
    """
    changes = {"steps": steps, "batch": batch, "learning_rate": learning_rate, "noise": noise}
    changes |= {"loss": loss, "optimizer": optimizer, "schedule": schedule}  # type: ignore[dict-item]
    options = {} if megabytes is None else {"megabytes": megabytes}
    # The caller may be in the middle of inference.
    with torch.inference_mode(False), torch.enable_grad():
        model = copy.deepcopy(model) if isinstance(model, nn.Module) else model
        problem, network, recipe = set_up(A, sigma, gamma, model, seed, changes, options, init)
        if not network.learns or recipe.total_steps == 0:
            F = learned_map(A, network, sigma=problem.sigma, gamma=problem.gamma)
            F.try_against_cg()
        else:
            F = _train(problem, network, recipe if progress else replace(recipe, reference_samples=0), progress)
        measured(F).warn_if_poor(stacklevel=3)
        return F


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
