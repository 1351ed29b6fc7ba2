"""The LightningModule: one optimiser step per batch, validation, and the best weights so far."""

import math
import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from pytorch_lightning import Callback, LightningModule
from pytorch_lightning.strategies import DDPStrategy
from torch import Tensor

from ppm.batched import residual_nrmse
from ppm.checks import positive_number
from ppm.errors import InputError
from ppm.networks import Gated, Network, build_network, restore_network
from ppm.networks.catalogue import model_for
from ppm.operators import Operator
from ppm.prox import reference_map
from ppm.prox.deep import LearnedMap, learned_map
from ppm.ratios import NumberOrRange, Ratios
from ppm.training.accuracy import noise_problem
from ppm.training.hardware import activation_bytes, prepare, samples_that_fit, uses_bf16
from ppm.training.losses import LOSSES
from ppm.training.noise import Noise, NoiseDataModule, draw, noise_of, validation_samples
from ppm.training.options import Hardware
from ppm.training.problem import Problem
from ppm.training.ranks import Ranks
from ppm.training.recipes import Recipe, quick_recipe

LOG_EVERY = 25  # steps; the only times within an epoch that the host reads a value from the device
METRICS = ("train/loss", "train/learning_rate", "train/samples_per_second", "val/loss", "val/res_nrmse")
# For a range, val/res_nrmse is at its middle, and these are at its lowest and highest σ/γ.
RANGE_METRICS = {"val/res_nrmse_low": -1, "val/res_nrmse_high": 1}
_LIGHTNINGS_DEFAULT_EPOCHS = 1000


class DivergedError(InputError):
    """The loss is no longer a number."""


class PPMModule(LightningModule):
    """Trains ``network`` to give the correction of ``problem``'s proximal map.

    Optimisation is manual, so that a batch is one step however it is split, and the step count is all there is to know
    about a run's position: it fixes the noise, the learning rate and the next validation. Callbacks can monitor any of
    ``METRICS``.
    """

    _loss_sum: Tensor

    def __init__(
        self,
        problem: Problem,
        network: Network,
        recipe: Recipe,
        hardware: Hardware,
        ranks: Ranks,
        gradient_clip_val: float | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        # The operators stay inside `problem`, where Lightning cannot move them back to the CPU when it is done.
        self.problem = problem
        self.network = network.to(problem.operator.device)
        self.recipe = recipe if network.learns else replace(recipe, steps=0)
        self.ranks = ranks
        self.hardware = hardware
        self.gradient_clip_val = positive_number("gradient_clip_val", gradient_clip_val) if gradient_clip_val else None
        self._suit_the_device()
        prepare(hardware, network)
        self._takes_the_trainers_length = False

        self.step = 0
        self.history: list[dict[str, float]] = []
        self.validated_step = -1
        self.best: dict[str, Any] = {"loss": math.inf, "step": -1, "weights": self._copy_of_weights()}
        self._restored_optimizer: dict[str, Any] | None = None
        self._solved_samples: dict[int, tuple[Tensor, Tensor, Tensor]] = {}
        self._restart_averages()

    @classmethod
    def for_operator(
        cls,
        A: Operator,
        *,
        sigma: NumberOrRange,
        gamma: NumberOrRange,
        model: str = "drunet_small",
        seed: int = 0,
        hardware: Hardware | None = None,
        **recipe: Any,
    ) -> Self:
        """A module for a Trainer of your own, to be fitted on ``NoiseDataModule.for_module(module)``.

        ``recipe`` changes fields of the model's quick ``Recipe``, such as ``batch``. The learning rate's schedule spans
        its ``steps`` or ``epochs`` if you give one, else the Trainer's ``max_steps`` or ``max_epochs`` if it has one.
        """
        chosen = quick_recipe(model_for(model, A), Ratios.of(sigma, gamma).span > 1, **recipe)
        problem = Problem.checked(A, sigma=sigma, gamma=gamma, seed=seed, patch=chosen.patch)
        network = build_network(model, problem.training_operator, sigma=sigma, gamma=gamma, seed=seed)
        module = cls(problem, network, chosen, hardware or Hardware(), Ranks())
        module._takes_the_trainers_length = network.learns and not recipe.keys() & {"steps", "epochs"}
        return module

    @property
    def A(self) -> Any:
        return self.problem.training_operator

    def proximal_map(self, best: bool = True) -> LearnedMap:
        """The map on the full operator, with the weights of the lowest validation loss or the current ones."""
        weights = self.best["weights"] if best and self.best["step"] >= 0 else self._copy_of_weights()
        A = self.problem.operator
        network = restore_network(self.network.name, self.network.settings(), weights).to(A.device)
        return learned_map(A, network, sigma=self.problem.sigma, gamma=self.problem.gamma)

    def loss(
        self, eps: Tensor, w: Tensor, bf16: bool = False, sigma: Tensor | None = None, v: Tensor | None = None
    ) -> Tensor:
        """``sigma`` and ``v`` are as in `Noise`."""
        with torch.autocast(eps.device.type, torch.bfloat16, enabled=bf16):
            loss, level = LOSSES[self.recipe.loss], self.problem.sigma if sigma is None else sigma
            return loss(self.network, self.A, eps, w, sigma=level, gamma=self.problem.gamma, v=v)

    def configure_callbacks(self) -> list[Callback]:
        # The last hook before Lightning refuses to clip for a module that optimises manually.
        if clip := self.trainer.gradient_clip_val:
            self.gradient_clip_val, self.trainer.gradient_clip_val = clip, None
        return []

    def setup(self, stage: str) -> None:
        """Follow the Trainer's processes, device and length."""
        trainer = self.trainer
        if trainer.world_size != self.ranks.size:
            self.ranks = Ranks.of(trainer)
        if (device := trainer.strategy.root_device) != self.A.device:
            for module in (self.problem.operator, self.A, self.network):
                module.to(device)
            self._suit_the_device()
        if self._takes_the_trainers_length:
            epochs = None if trainer.max_epochs in (None, -1, _LIGHTNINGS_DEFAULT_EPOCHS) else trainer.max_epochs
            if (steps := None if trainer.max_steps < 0 else trainer.max_steps) or epochs:
                self.recipe = replace(self.recipe, steps=steps, epochs=epochs)
        if isinstance(data := getattr(trainer, "datamodule", None), NoiseDataModule):
            data.recipe = self.recipe

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # timm takes seconds to import.
        from timm.optim import create_optimizer_v2
        from timm.scheduler import CosineLRScheduler

        recipe = self.recipe
        # The published loss scales with γ², and for a small γ Adam's usual epsilon would swamp its gradients.
        epsilon = min(1e-8, 1e-5 * self.problem.gamma**2)
        self.adam = create_optimizer_v2(
            self.network, "adam", recipe.learning_rate, weight_decay=0.0, eps=epsilon, betas=(0.9, recipe.beta2)
        )
        floor = min(recipe.final_learning_rate, recipe.learning_rate)
        self.schedule = CosineLRScheduler(
            self.adam,
            t_initial=max(2, recipe.schedule_steps - recipe.warmup_steps),
            lr_min=floor,
            warmup_t=recipe.warmup_steps,
            warmup_lr_init=floor,
            warmup_prefix=True,
            t_in_epochs=False,
        )
        if self._restored_optimizer is not None:
            self.adam.load_state_dict(self._restored_optimizer)
            self._restored_optimizer = None
        return self.adam

    def on_fit_start(self) -> None:
        """Measure a restored best loss again: another kind of device draws other validation noise."""
        if self.best["step"] < 0 or self.validated_step >= self.recipe.total_steps:
            return
        current, data = self._copy_of_weights(), NoiseDataModule.for_module(self)
        self.network.load_state_dict(self.best["weights"])
        self.on_validation_epoch_start()
        with torch.no_grad():
            for batch in data.val_dataloader():
                self.validation_step(data.share(batch, self.ranks.rank, self.ranks.size), batch)
        self.best = {**self.best, "loss": float(self.ranks.sum(self._loss_sum))}
        self.network.load_state_dict(current)

    def on_train_start(self) -> None:
        self._stop_at_the_end()

    def training_step(self, batch: Noise, batch_idx: int) -> None:
        parts = batch.parts(self.micro_batch)
        for number, part in enumerate(parts, start=1):
            with self._gradients_kept_local() if number < len(parts) else nullcontext():
                share = self._loss_of(part, self.bf16) * (batch.weight * len(part.eps))
                # DDP averages the ranks' gradients, where these shares need summing.
                self.manual_backward(share * self.ranks.size)
            self._loss_sum = self._loss_sum + share.detach()
        if self.gradient_clip_val:
            self.clip_gradients(self.adam, self.gradient_clip_val, self.trainer.gradient_clip_algorithm)
        self.schedule.step_update(self.step)
        self.optimizers().step()  # type: ignore[union-attr]
        self.adam.zero_grad()
        self._batch_sizes.append(len(self.recipe.samples(self.step)))
        self.step += 1
        self._stop_at_the_end()
        if self.step % LOG_EVERY == 0 or self.recipe.validates_after(self.step):
            loss = self._finite("training", float(self.ranks.sum(self._loss_sum)) / len(self._batch_sizes))
            speed = sum(self._batch_sizes) / (time.perf_counter() - self._since)
            rate = self.adam.param_groups[0]["lr"]
            self._record({"train/loss": loss, "train/learning_rate": rate, "train/samples_per_second": speed})
            self._restart_averages()

    def on_train_epoch_start(self) -> None:
        self._restart_averages()

    def on_validation_epoch_start(self) -> None:
        self._restart_averages()
        self._validated_batches = 0

    def validation_step(self, batch: Noise, batch_idx: int) -> None:
        for part in batch.parts(self.micro_batch):
            self._loss_sum = self._loss_sum + self._loss_of(part).double() * (batch.weight * len(part.eps))
        self._validated_batches += 1

    def on_validation_epoch_end(self) -> None:
        share = min(1, self._validated_batches * self.recipe.batch / self.recipe.validation_samples)
        if self.trainer.sanity_checking and share < 1:
            return  # Lightning's trial of a few batches, whose loss cannot be compared with later ones
        loss = self._finite("validation", float(self.ranks.sum(self._loss_sum)) / share)
        if loss < self.best["loss"]:
            self.best = {"loss": loss, "step": self.step, "weights": self._copy_of_weights()}
        self.validated_step = self.step
        metrics = {"val/loss": loss}
        places = {"val/res_nrmse": 0} | (RANGE_METRICS if self.problem.span > 1 else {})
        for name, place in places.items() if self.recipe.reference_samples else ():
            # Every rank gets it, so that a callback decides alike on all.
            error = self._res_nrmse(place) if self.ranks.rank == 0 else torch.zeros((), device=self.A.device)
            metrics[name] = float(self.ranks.sum(error))
        self._record(metrics)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self._progress())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.problem.require_probe(checkpoint["probe"], "the one that the checkpoint was trained on")
        self.step = checkpoint["global_step"]
        self.validated_step = checkpoint["validated_step"]
        self.best = checkpoint["best"]
        self.history = checkpoint["history"]

    def snapshot(self) -> dict[str, Any]:
        """All that an exact resume needs, as tensors and plain values."""
        # torch.save writes a tensor once, however often it appears.
        weights = self.best["weights"] if self.best["step"] == self.step else self._copy_of_weights()
        return {
            "global_step": self.step,
            "epoch": self.step // self.recipe.steps_per_epoch,
            "state_dict": {f"network.{name}": tensor for name, tensor in weights.items()},
            "optimizer_states": [self.adam.state_dict()],
            **self._progress(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.on_load_checkpoint(snapshot)
        if snapshot["global_step"] > self.recipe.total_steps:
            raise InputError(
                f"The checkpoint is at step {snapshot['global_step']}, past the {self.recipe.total_steps} steps "
                "asked for. A run can be made longer, but not shorter."
            )
        self.load_state_dict(snapshot["state_dict"])
        (self._restored_optimizer,) = snapshot["optimizer_states"]

    def _progress(self) -> dict[str, Any]:
        probe = self.problem.probe
        return {"validated_step": self.validated_step, "best": self.best, "history": self.history, "probe": probe}

    def _stop_at_the_end(self) -> None:
        """Asked to stop, a Trainer validates first. Reaching its ``max_steps`` within an epoch, it does not."""
        if self.step >= self.recipe.total_steps or self.step == self.trainer.max_steps:
            self.trainer.should_stop = True

    def _res_nrmse(self, place: int) -> Tensor:
        """On the first samples of the validation noise, at the range's low end (−1), middle (0) or high end (1)."""
        A, network, gamma = self.A, self.network, self.problem.gamma
        sigma = self.problem.sigma * self.problem.span ** (place / 2)
        if place not in self._solved_samples:
            count = min(self.recipe.reference_samples, self.recipe.validation_samples)
            v, y = noise_problem(A, *draw(A, self.problem.seed, validation_samples(count)), sigma, gamma)
            self._solved_samples[place] = v, y, reference_map(A, sigma=sigma, gamma=gamma)(v, y)
        v, y, reference = self._solved_samples[place]
        lam, parts = (sigma / gamma) ** 2, zip(v.split(self.micro_batch), y.split(self.micro_batch), strict=True)
        if isinstance(network, Gated):
            h = torch.cat([network.answer(A, *part, lam) for part in parts])
        else:
            h = torch.cat([network.correction(A, r, lam) for _, r in parts])
        return residual_nrmse(v + h, reference, v).mean()

    def _loss_of(self, noise: Noise, bf16: bool = False) -> Tensor:
        return self.loss(noise.eps, noise.w, bf16, noise.sigma, noise.v)

    def _gradients_kept_local(self) -> AbstractContextManager[None]:
        strategy = self.trainer.strategy
        return strategy.block_backward_sync() if isinstance(strategy, DDPStrategy) else nullcontext()

    def _suit_the_device(self) -> None:
        self.bf16 = uses_bf16(self.hardware, self.network, self.A.device)
        chosen = self.hardware.micro_batch
        self.micro_batch = self._largest_micro_batch() if chosen == "auto" else chosen

    def _largest_micro_batch(self) -> int:
        batches = (noise_of(self.problem, self.recipe, range(count)) for count in (1, 2))
        # The difference leaves out the weights, which are kept once whatever the batch.
        one, two = (activation_bytes(partial(self._loss_of, batch, self.bf16)) for batch in batches)
        return samples_that_fit(two - one, self.A.device)

    def _copy_of_weights(self) -> dict[str, Tensor]:
        return {
            name: tensor.to("cpu", copy=True, memory_format=torch.contiguous_format)
            for name, tensor in self.network.state_dict().items()
        }

    def _restart_averages(self) -> None:
        self._loss_sum = torch.zeros((), dtype=torch.float64, device=self.A.device)
        self._batch_sizes: list[int] = []
        self._since: float = time.perf_counter()

    def _finite(self, stage: str, loss: float) -> float:
        if not math.isfinite(loss):
            advice = "Train with a lower learning rate." if self.step else "Check σ, γ and the operator's scale."
            raise DivergedError(f"The {stage} loss became NaN or infinite by step {self.step}. {advice}")
        return loss

    def _record(self, metrics: dict[str, float]) -> None:
        self.history.append({"step": self.step, **metrics})
        # For callbacks only: Lightning would pass loggers its own count of steps, and drop most rows.
        self.log_dict(metrics, logger=False, batch_size=1)
        for logger in self.loggers:
            logger.log_metrics(metrics, self.step)
