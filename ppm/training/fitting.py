"""``ppm.fit``: from an operator to a trained map, with no config and no files."""

import signal
from dataclasses import replace

import torch

from ppm.networks import Network, build_network
from ppm.operators import LinearOperator
from ppm.prox import DeepPPM
from ppm.training.options import Hardware
from ppm.training.problem import Problem
from ppm.training.recipes import Recipe, quick_recipe


def fit(
    A: LinearOperator,
    *,
    sigma: float,
    gamma: float,
    model: str = "spectral",
    seed: int = 0,
    steps: int | None = None,
    loss: str | None = None,
    batch: int | None = None,
    learning_rate: float | None = None,
    progress: bool = False,
) -> DeepPPM:
    """Learn F(v; y) = argmin ‖y − A x‖² / (2σ²) + ‖x − v‖² / (2γ²) from noise, on the device of ``A``.

    Args:
        A: Any linear operator. It is tested for linearity and for its transpose first.
        sigma: The standard deviation of the noise in y.
        gamma: How far F may move from v.
        model: ``spectral``, ``drunet_small``, ``drunet``, or ``dense``, which factorises a small problem instead.
        seed: Fixes the first weights and the noise. torch's global generator is neither used nor changed.
        steps: Optimiser steps. With 0 the network is only set up from A and Aᵀ.
        loss: ``published`` or ``energy``.
        batch: Samples in a step.
        learning_rate: The peak of the schedule. Like the three above, it defaults to the model's quick recipe.
        progress: Show a bar on standard error, with the Res-NRMSE on noise.

    Returns:
        The map with the weights of the lowest validation loss.
    """
    recipe = quick_recipe(model, steps=steps, loss=loss, batch=batch, learning_rate=learning_rate)
    # The caller may be in the middle of inference.
    with torch.inference_mode(False), torch.enable_grad():
        problem = Problem.checked(A, sigma=sigma, gamma=gamma, seed=seed, patch=recipe.patch)
        network = build_network(model, problem.training_operator, sigma=sigma, gamma=gamma, seed=seed)
        if network.exact or recipe.total_steps == 0:
            return DeepPPM(A, network, sigma=sigma, gamma=gamma)
        return _train(problem, network, recipe if progress else replace(recipe, reference_samples=0), progress)


def _train(problem: Problem, network: Network, recipe: Recipe, progress: bool) -> DeepPPM:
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
