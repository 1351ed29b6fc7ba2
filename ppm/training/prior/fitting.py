"""Training the learned prior in a folder, from the start or from where it stopped."""

import math
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import numpy as np
from pytorch_lightning import Callback, LightningModule, Trainer
from torch.utils.data import DataLoader

from ppm.errors import InputError
from ppm.precision import has_fast_bf16
from ppm.reconstruction.priors.learned.weights import save_network
from ppm.training.checkpoints import CheckpointFolder
from ppm.training.hardware import find_device
from ppm.training.loop import KeepSigterm, quiet_lightning
from ppm.training.pictures.leaves import generate
from ppm.training.prior.module import PriorModule
from ppm.training.prior.patches import Batch, NoisyPatches
from ppm.training.prior.recipe import PriorRecipe
from ppm.training.ranks import Ranks, StartedRanks

_PATCH_SIDE = 64
_TRAINING, _VALIDATION = 1, 2


def train_prior(recipe: PriorRecipe, folder: Path, report: Callable[[str], None], accelerator: str = "auto") -> Path:
    """Return the file of the weights that did best on generated pictures held out from training."""
    device = find_device(accelerator)
    module = PriorModule(recipe).to(device)
    run = _Run(module, folder, report)
    folder.mkdir(parents=True, exist_ok=True)
    run.resume()
    if module.step == recipe.steps:
        return run.weights

    report(f"Generating {recipe.pictures} pictures.")
    training = _loader(recipe, _TRAINING, recipe.pictures, range(module.step, recipe.steps))
    held_out = recipe.validation_pictures
    validation = _loader(recipe, _VALIDATION, held_out, range(math.ceil(2 * held_out / recipe.batch_size)))
    with quiet_lightning():
        trainer = Trainer(
            accelerator=device.type,
            devices=1,
            plugins=[StartedRanks(Ranks())],  # One process, whatever Slurm's variables say.
            precision="bf16-mixed" if has_fast_bf16(device) else "32-true",
            max_epochs=1,
            val_check_interval=recipe.steps_per_epoch,
            gradient_clip_val=1.0,
            num_sanity_val_steps=0,
            callbacks=[KeepSigterm(), run],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(module, training, validation)
    return run.weights


def _loader(recipe: PriorRecipe, stage: int, pictures: int, batches: range) -> DataLoader[Batch]:
    pool = generate(pictures, np.random.default_rng((recipe.seed, stage)))
    patches = NoisyPatches(pool, recipe.batch_size, _PATCH_SIDE, seed=(recipe.seed, stage, 1))
    return DataLoader(patches, batch_size=None, sampler=batches)


class _Run(Callback):
    """After each validation, writes a checkpoint, and the weights if they are the best so far."""

    def __init__(self, module: PriorModule, folder: Path, report: Callable[[str], None]) -> None:
        self.module, self.report = module, report
        self.checkpoints = CheckpointFolder(folder / "checkpoints")
        self.weights = folder / "weights.safetensors"
        self.best = -math.inf

    def resume(self) -> None:
        if (checkpoint := self.checkpoints.read_newest(self.report)) is None:
            return
        if checkpoint.get("prior_recipe") != asdict(self.module.recipe):
            raise InputError(f"{self.weights.parent} holds a training with other settings. Choose another folder.")
        self.module.load_state_dict(checkpoint["state_dict"])
        self.module.optimizer.load_state_dict(checkpoint["optimizer"])
        self.module.step, self.best = checkpoint["global_step"], checkpoint["best"]
        self.report(f"Resuming at step {self.module.step}.")

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, recipe = self.module, asdict(self.module.recipe)
        grey, colour = (float(trainer.callback_metrics[name]) for name in ("grey", "colour"))
        if not math.isfinite(grey + colour):
            raise InputError(f"Training diverged by step {module.step}. Lower the learning rate, in another folder.")
        if grey + colour > self.best:
            self.best = grey + colour
            save_network(module.average, self.weights, {"recipe": recipe, "step": module.step})
        self.checkpoints.write(
            {
                "prior_recipe": recipe,
                "global_step": module.step,
                "best": self.best,
                "state_dict": module.state_dict(),
                "optimizer": module.optimizer.state_dict(),
            }
        )
        self.report(
            f"Step {module.step} of {module.recipe.steps}: gains {grey:.3f} dB in grey, {colour:.3f} in colour."
        )
