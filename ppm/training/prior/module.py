"""The learned prior's loss, optimiser and running average, for the one training loop.

The loss is the logarithm of each patch's squared error, and the optimiser is Muon. The weights that are kept are the
running average that does best on other generated pictures.
"""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from timm.optim import Muon
from timm.scheduler.scheduler import Scheduler
from timm.utils import ModelEmaV3
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ppm.checks import whole_number
from ppm.errors import InputError
from ppm.networks.catalogue import seeded
from ppm.precision import has_fast_bf16
from ppm.prox.checkpoint_file import Checkpoint
from ppm.reconstruction.priors.learned.network import NoiseNetwork
from ppm.reconstruction.priors.learned.weights import load_network, save_network
from ppm.training.options import Hardware
from ppm.training.pictures.leaves import SIDE
from ppm.training.prior.patches import Batch, NoisyPatches
from ppm.training.problem import validation_samples
from ppm.training.ranks import Ranks
from ppm.training.recipes import PriorRecipe
from ppm.training.resumable import ResumableModule

_AVERAGED_STEPS = 300
_ERROR_FLOOR = 0.07  # Of the noise's variance. Without it, flat patches would take most of the gradient.


class PriorModule(ResumableModule):
    """Trains ``network`` to find the noise in patches. Its running average is what is validated and kept."""

    recipe: PriorRecipe

    def __init__(
        self,
        problem: NoisyPatches,
        network: NoiseNetwork,
        recipe: PriorRecipe,
        hardware: Hardware,
        ranks: Ranks,
        gradient_clip_val: float | None = None,
    ) -> None:
        super().__init__(problem, network, recipe, hardware, ranks, gradient_clip_val)
        if recipe.patch is None or recipe.patch % network.multiple or recipe.patch > SIDE:
            raise InputError(f"recipe.patch must be a multiple of {network.multiple} up to {SIDE}, not {recipe.patch}.")
        self.average = ModelEmaV3(network, decay=1 - 1 / _AVERAGED_STEPS, use_warmup=True).requires_grad_(False)
        self.suit_the_device(True, "denoiser")

    @property
    def validated(self) -> nn.Module:
        return self.average.module

    def loss_of(self, batch: Batch, bf16: bool = False) -> Tensor:
        with torch.autocast(self.problem.device.type, torch.bfloat16, enabled=bf16):
            errors = relative_error(self.network if torch.is_grad_enabled() else self.validated, batch)
        return (errors + _ERROR_FLOOR).log().mean()

    def on_fit_start(self) -> None:
        torch.set_flush_denormal(True)  # Closed gates give denormal numbers, on which some processors are very slow.
        super().on_fit_start()

    def teardown(self, stage: str) -> None:
        torch.set_flush_denormal(False)

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        super().training_step(batch, batch_idx)
        self.average.update(self.network, self.step)

    def further_metrics(self) -> dict[str, float]:
        batch = self.problem.batch(self.recipe, validation_samples(max(2, self.recipe.reference_samples)))
        gain = -10 * relative_error(self.validated, batch).log10()
        return {"val/gain_grey": float(gain[batch.grey].mean()), "val/gain_colour": float(gain[~batch.grey].mean())}

    def default_optimizer(self, weights: list[Tensor], lr: float) -> torch.optim.Optimizer:
        filters, others = ([weight for weight in weights if (weight.ndim == 4) == wanted] for wanted in (True, False))
        groups = [
            {"params": filters, "weight_decay": self.recipe.weight_decay, "use_muon": True},
            {"params": others, "use_fallback": True},
        ]
        return (Muon if has_fast_bf16(self.problem.device) else _Float32Muon)(groups, lr, nesterov=True)

    def default_schedule(self, optimizer: torch.optim.Optimizer, recipe: PriorRecipe) -> Any:
        return _Trapezoid(optimizer, recipe)

    def save(self, path: Path) -> None:
        network = copy.deepcopy(self.validated)
        network.load_state_dict(self.best_weights())
        save_network(network, path, {"recipe": self.identity(), "step": self.best["step"]})  # type: ignore[arg-type]

    def restore(self, snapshot: Checkpoint) -> None:
        super().restore(self._migrated(snapshot) if "prior_recipe" in snapshot else snapshot)

    def _migrated(self, old: Checkpoint) -> Checkpoint:
        """From version 1, whose own Muon stepped five times as far as timm's at one rate, and kept no history."""
        state = {name.replace("average.", "average.module.", 1): value for name, value in old["state_dict"].items()}
        optimizer = self.configure_optimizers()
        for number, weight in enumerate(self.network.parameters()):
            if weight.ndim == 4:
                optimizer.state[weight]["momentum_buffer"] = old["optimizer"]["state"][number]["momentum"]
        progress = {"global_step": old["global_step"], "validated_step": -1, "best": self.best, "history": []}
        return {**progress, "state_dict": state, "optimizer_states": [optimizer.state_dict()]}


def new_network(widths: Any, seed: int, init: Path | None = None) -> NoiseNetwork:
    """A fresh network, or one with the weights in the file ``init``."""
    if not isinstance(widths, list) or not widths:
        raise InputError(f"model.widths must be a list such as [32,64,96], but it is {widths!r}.")
    with seeded(seed):
        network = NoiseNetwork([whole_number("model.widths", width) for width in widths])
    if init is not None:
        if (trained := load_network(init)).widths != network.widths:
            raise InputError(f"{init} has other widths. Set model.widths={list(trained.widths)}, or leave init out.")
        network.load_state_dict(trained.state_dict())
    return network


def relative_error(network: nn.Module, batch: Batch) -> Tensor:
    """Each denoised patch's mean squared error, over σ²."""
    errors = (network(batch.noisy, batch.grey) - batch.noise).square().mean((2, 3))
    return torch.where(batch.grey, errors[:, 0], errors.mean(1))


class _Trapezoid(Scheduler):
    """Warms up, holds until the end of the recipe's ``steady_epochs``, and falls linearly to zero."""

    def __init__(self, optimizer: torch.optim.Optimizer, recipe: PriorRecipe) -> None:
        super().__init__(optimizer, "lr", t_in_epochs=False)
        self.recipe = recipe

    def _get_lr(self, t: int) -> list[float]:
        recipe = self.recipe
        falling = (recipe.schedule_steps - t) / max(
            1, recipe.schedule_steps - recipe.steady_epochs * recipe.steps_per_epoch
        )
        return [rate * min((t + 1) / max(1, recipe.warmup_steps), 1, falling) for rate in self.base_values]


class _Float32Muon(Muon):
    """timm's Muon orthogonalises in bf16, which takes longer than the rest of the step where bf16 is emulated."""

    class _KeepFloat32(TorchFunctionMode):
        def __torch_function__(self, function: Callable, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
            if keywords and keywords.get("dtype") is torch.bfloat16:
                keywords = {**keywords, "dtype": torch.float32}
            return function(*arguments, **(keywords or {}))

    def step(self, closure: Any = None) -> Any:
        with self._KeepFloat32():
            return super().step(closure)
