"""The learned prior's training step, for Lightning."""

import copy
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from ppm.reconstruction.priors.learned.network import NoiseNetwork
from ppm.training.prior.muon import Muon
from ppm.training.prior.patches import Batch
from ppm.training.prior.recipe import PriorRecipe

_AVERAGED_STEPS = 300
_ERROR_FLOOR = 0.03  # Of the noise's variance. Without it, flat patches would take most of the gradient.


class PriorModule(LightningModule):
    """Trains ``network``. Its running ``average`` is what is validated and shipped."""

    def __init__(self, recipe: PriorRecipe) -> None:
        super().__init__()
        self.recipe = recipe
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(recipe.seed)
            self.network = NoiseNetwork()
        self.network.to(memory_format=torch.channels_last)
        self.average = copy.deepcopy(self.network).requires_grad_(False)
        self.optimizer = Muon(self.network.parameters(), recipe.learning_rate, recipe.weight_decay)
        self.step = 0

    def configure_optimizers(self) -> Muon:
        return self.optimizer

    def training_step(self, batch: Batch) -> Tensor:
        self.optimizer.param_groups[0]["lr"] = self.recipe.rate(self.step)
        return (relative_error(self.network, batch) + _ERROR_FLOOR).log().mean()

    def on_train_batch_end(self, *hook_arguments: Any) -> None:
        self.step += 1
        share = max(1 / _AVERAGED_STEPS, 10 / (self.step + 9))
        for average, weight in zip(self.average.parameters(), self.network.parameters(), strict=True):
            average.lerp_(weight.detach(), share)

    def validation_step(self, batch: Batch) -> None:
        gain = -10 * relative_error(self.average, batch).log10()
        self.log_dict({"grey": gain[batch.grey].mean(), "colour": gain[~batch.grey].mean()}, batch_size=len(gain))


def relative_error(network: NoiseNetwork, batch: Batch) -> Tensor:
    """Each denoised patch's mean squared error, over σ²."""
    errors = (network(batch.noisy, batch.grey) - batch.noise).square().mean((2, 3))
    return torch.where(batch.grey, errors[:, 0], errors.mean(1))
