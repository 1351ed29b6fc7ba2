"""The one training loop, for maps and for the prior: a step for each batch, validation, and the best weights so far."""

import copy
import inspect
import io
import math
import pickle
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule
from pytorch_lightning.loggers import Logger
from pytorch_lightning.strategies import DDPStrategy
from torch import Tensor, nn

from ppm.checks import positive_number
from ppm.errors import InputError
from ppm.networks.catalogue import seeded
from ppm.precision import full_precision
from ppm.prox.checkpoint_file import FORMAT_VERSION, Checkpoint
from ppm.training.hardware import activation_bytes, prepare, samples_that_fit, uses_bf16
from ppm.training.noise import NoiseDataModule, Source
from ppm.training.options import Hardware
from ppm.training.problem import sample_seed
from ppm.training.ranks import Ranks
from ppm.training.recipes import Recipe

LOG_EVERY = 25  # steps; the only times within an epoch that the host reads a value from the device
_LIGHTNINGS_DEFAULT_EPOCHS = 1000


class DivergedError(InputError):
    """The loss is no longer a number."""


class ResumableModule(LightningModule):
    """Trains ``network`` on the samples of ``problem``. A subclass gives the loss, the optimiser and the result's file.

    Optimisation is manual, so that a batch is one step however it is split, and the step count is all there is to know
    about a run's position: it fixes the samples, any dropout, the learning rate and the next validation.
    """

    network: Any
    _loss_sum: Tensor

    def __init__(
        self, problem: Source, network: nn.Module, recipe: Recipe, hardware: Hardware, ranks: Ranks, clip: float | None
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        # The operators stay inside `problem`, where Lightning cannot move them back to the CPU when it is done.
        self.problem, self.recipe, self.hardware, self.ranks = problem, recipe, hardware, ranks
        self.network = network.to(problem.device).train()
        self.gradient_clip_val = positive_number("gradient_clip_val", clip) if clip else None
        self.takes_the_trainers_length = False

        self.step, self.validated_step = 0, -1
        self.history: list[dict[str, float]] = []
        self.best: dict[str, Any] = {"loss": math.inf, "step": -1, "weights": _copy_of_weights(network)}
        self._restored: Checkpoint = {}
        self._digests: dict[str, float] = {}
        self._restart_averages()

    @property
    def validated(self) -> nn.Module:
        """The network whose weights are validated and kept."""
        return self.network

    def loss_of(self, batch: Any, bf16: bool = False) -> Tensor:
        raise NotImplementedError

    def further_metrics(self) -> dict[str, float]:
        """What a validation logs beside its loss, alike on all ranks."""
        return {}

    def score(self, loss: float) -> float:
        """By what the weights of this validation loss are compared with the best so far, alike on all ranks."""
        return loss

    def default_optimizer(self, weights: list[Tensor], lr: float) -> torch.optim.Optimizer:
        raise NotImplementedError

    def default_schedule(self, optimizer: torch.optim.Optimizer, recipe: Any) -> Any:
        from ppm.training.optimization import warm_up_and_cosine

        return warm_up_and_cosine(optimizer, recipe)

    def save(self, path: Path) -> None:
        """Write the best weights, as their users load them."""
        raise NotImplementedError

    def identity(self) -> dict[str, Any]:
        """What must stay the same for a checkpoint to be one of this training. Only the recipe's length may grow."""
        values = {field.name: _described(getattr(self.recipe, field.name)) for field in fields(self.recipe)}
        length = {} if self.recipe.schedule is None else {"the length of the schedule": self.recipe.schedule_steps}
        free = ("steps", "epochs", "reference_samples")
        return (
            {name: value for name, value in values.items() if name not in free} | length | {"seed": self.problem.seed}
        )

    def suit_the_device(self, takes_bf16: bool | None, name: str, condition: float = 1.0) -> None:
        """Choose the precision and the micro-batch. A subclass calls this once it can compute its loss."""
        self.takes_bf16, self.name, self.condition = takes_bf16, name, condition
        self.bf16 = uses_bf16(self.hardware, takes_bf16, name, self.problem.device, condition)
        if (chosen := self.hardware.micro_batch) == "auto":
            # The difference leaves out the weights, which are kept once whatever the batch.
            with self._without_a_trace():
                one, two = (activation_bytes(partial(self._trial_loss, count)) for count in (1, 2))
            chosen = samples_that_fit(two - one, self.problem.device)
        self.micro_batch: int = chosen
        prepare(self.hardware, self.network, takes_bf16)

    def has_unused_weights(self) -> bool:
        """Whether the loss leaves out some weights, as it does a backbone's head. DDP must then look for them."""
        with self._without_a_trace(), torch.enable_grad():
            gradients = torch.autograd.grad(self._trial_loss(1), self._trained_weights(), allow_unused=True)
        return any(gradient is None for gradient in gradients)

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
        if (device := trainer.strategy.root_device) != self.problem.device:
            self.problem.to(device)
            self.to(device).suit_the_device(self.takes_bf16, self.name, self.condition)
        if self.takes_the_trainers_length:
            epochs = None if trainer.max_epochs in (None, -1, _LIGHTNINGS_DEFAULT_EPOCHS) else trainer.max_epochs
            if (steps := None if trainer.max_steps < 0 else trainer.max_steps) or epochs:
                self.recipe = replace(self.recipe, steps=steps, epochs=epochs)
        if isinstance(data := getattr(trainer, "datamodule", None), NoiseDataModule):
            data.recipe = self.recipe

    def configure_optimizers(self) -> torch.optim.Optimizer:
        from ppm.training.optimization import Schedule, made_optimizer  # timm takes seconds to import

        make: Callable[..., Any] = self.recipe.optimizer or self.default_optimizer
        self.optimizer = made_optimizer(make, self._trained_weights(), self.recipe)
        self.schedule = Schedule(self.optimizer, self.recipe, self.default_schedule)
        require_plain("the schedule", self.schedule.state_dict())
        restored, self._restored = self._restored, {}
        if restored.get("schedule_state") is not None:
            self.schedule.scheduler.load_state_dict(restored["schedule_state"])
        for state in restored.get("optimizer_states", ()):
            self.optimizer.load_state_dict(state)
        return self.optimizer

    def on_fit_start(self) -> None:
        """Measure a restored best loss again: another kind of device draws other validation noise."""
        if self.best["step"] >= 0 and self.validated_step < self.recipe.total_steps:
            with self._without_a_trace():
                self.validated.load_state_dict(self.best["weights"])
                self.best["loss"] = self.score(self._validation_pass())

    def on_train_start(self) -> None:
        self._stop_at_the_end()

    def on_train_epoch_start(self) -> None:
        self._restart_averages()

    def on_before_batch_transfer(self, batch: int, dataloader_idx: int) -> int:
        """Set the step's learning rate, in the last hook before a callback may read it."""
        if self.trainer.training and self.trainer.lr_scheduler_configs:  # A callback's, as SWA's, has taken over.
            rates = self.trainer.lr_scheduler_configs[0].scheduler.get_last_lr()
            for group, rate in zip(self.optimizer.param_groups, rates, strict=True):
                group["lr"] = rate
        elif self.trainer.training:
            self.schedule.step_update(self.step)
        return batch

    def training_step(self, batch: Any, batch_idx: int) -> None:
        parts = _parts(batch, self.micro_batch)
        with self._seeded(self.step):
            for number, part in enumerate(parts, start=1):
                with self._gradients_kept_local() if number < len(parts) else nullcontext():
                    share = self.loss_of(part, self.bf16) * (batch.weight * len(part[0]))
                    # DDP averages the ranks' gradients, where these shares need summing.
                    self.manual_backward(share * self.ranks.size)
                self._loss_sum = self._loss_sum + share.detach()
            if self.gradient_clip_val:
                self.clip_gradients(self.optimizer, self.gradient_clip_val, self.trainer.gradient_clip_algorithm)
            self.optimizers().step()  # type: ignore[union-attr]
        self.optimizer.zero_grad()
        rate = float(self.optimizer.param_groups[0]["lr"])
        self._batch_sizes.append(len(self.recipe.samples(self.step)))
        self.step += 1
        self._move_the_schedule_on()
        self._stop_at_the_end()
        if self.step % LOG_EVERY == 0 or self.recipe.validates_after(self.step):
            loss = self._finite("training", float(self.ranks.sum(self._loss_sum)) / len(self._batch_sizes))
            speed = sum(self._batch_sizes) / (time.perf_counter() - self._since)
            self._record({"train/loss": loss, "train/learning_rate": rate, "train/samples_per_second": speed})
            self._restart_averages()

    def on_validation_epoch_start(self) -> None:
        self._restart_averages()
        self._validated_batches = 0

    @full_precision()
    def validation_step(self, batch: Any, batch_idx: int) -> None:
        with self._seeded(-1 - self._validated_batches):
            if not self._validated_batches:
                # Each rank has its own running statistics. A callback's averaged weights are in place only now.
                self.ranks.follow_the_leader(self.validated.buffers())
                self._candidate = _copy_of_weights(self.validated), self.further_metrics()
                self._digests["validated"] = self._digest()
            for part in _parts(batch, self.micro_batch):
                self._loss_sum = self._loss_sum + self.loss_of(part).double() * (batch.weight * len(part[0]))
        self._validated_batches += 1

    def on_validation_epoch_end(self) -> None:
        share = min(1, self._validated_batches * self.recipe.batch / self.recipe.validation_samples)
        if self.trainer.sanity_checking and share < 1:
            return  # Lightning's trial of a few batches, whose loss cannot be compared with later ones
        loss = float(self.ranks.sum(self._loss_sum)) / share
        self._record(self._judged(loss))
        if self.trainer.state.fn == "fit":
            self.schedule.after_a_validation(loss)

    def on_train_epoch_end(self) -> None:
        self._digests["trained"] = self._digest()

    def on_train_end(self) -> None:
        """Validate the last weights, whatever the Trainer's period. Those that a callback has put in are the model."""
        is_replaced = "trained" in self._digests and self._digest() not in self._digests.values()
        if is_replaced or self.validated_step != self.step:
            with self._without_a_trace():
                loss = self._validation_pass()
            if is_replaced and (score := self.score(loss)) > self.best["loss"]:
                warnings.warn(
                    f"The model has the weights that a callback put in last. Their validation loss is {score:.4g}, "
                    f"but that of step {self.best['step']} was {self.best['loss']:.4g}.",
                    stacklevel=1,
                )
            self._record(self._judged(loss, is_replaced), for_callbacks=False)

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        checkpoint.update(validated_step=self.validated_step, best=self.best, history=self.history)
        checkpoint.update(identity=self.identity(), ppm_checkpoint_version=FORMAT_VERSION)
        checkpoint["schedule_state"] = self.schedule.state_dict()

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        stored, asked = checkpoint.get("identity", {}), self.identity()  # Version 1 has none.
        if changed := [name for name in asked if stored.get(name, asked[name]) != asked[name]]:
            differences = "; ".join(f"{name} is {stored[name]} there, not {asked[name]}" for name in changed)
            raise InputError(
                f"The checkpoint is of another training: {differences}. Keep its values, or start a new training from "
                "its weights with init=."
            )
        self.step, self.validated_step = checkpoint["global_step"], checkpoint["validated_step"]
        self.best, self.history = dict(checkpoint["best"]), list(checkpoint["history"])
        self._restored = {"schedule_state": checkpoint.get("schedule_state")}

    def snapshot(self) -> Checkpoint:
        """All that an exact resume needs, as tensors and plain values."""
        state = _copy_of_weights(self)
        for name, kept in self.best["weights"].items() if self.best["step"] == self.step else ():
            if torch.equal(state[f"network.{name}"], kept):
                state[f"network.{name}"] = kept  # torch.save writes a tensor once, however often it appears
        snapshot = {"global_step": self.step, "epoch": self.step // self.recipe.steps_per_epoch, "state_dict": state}
        snapshot["optimizer_states"] = [self.optimizer.state_dict()]
        self.on_save_checkpoint(snapshot)
        return snapshot

    def restore(self, snapshot: Checkpoint) -> None:
        self.on_load_checkpoint(snapshot)
        if snapshot["global_step"] > self.recipe.total_steps:
            raise InputError(
                f"The checkpoint is at step {snapshot['global_step']}, past the {self.recipe.total_steps} steps "
                "asked for. A run can be made longer, but not shorter."
            )
        # Lightning's weight averaging moves the trained weights aside, for its own.
        self.load_state_dict(snapshot.get("current_model_state") or snapshot["state_dict"])
        self._restored["optimizer_states"] = snapshot["optimizer_states"]

    def best_weights(self) -> dict[str, Tensor]:
        return self.best["weights"] if self.best["step"] >= 0 else _copy_of_weights(self.validated)

    def _judged(self, loss: float, is_the_model: bool = False) -> dict[str, float]:
        """The metrics of the validation that has ended, whose weights are kept if they are the best."""
        (weights, metrics), self._candidate = self._candidate, ({}, {})
        if (score := self.score(self._finite("validation", loss))) < self.best["loss"] or is_the_model:
            self.best = {"loss": score, "step": self.step, "weights": weights}
        self.validated_step = self.step
        return {"val/loss": loss, **metrics}

    @torch.no_grad()
    def _validation_pass(self) -> float:
        """Outside the Trainer's own loop."""
        data = NoiseDataModule.for_module(self)
        self.on_validation_epoch_start()
        for batch in data.val_dataloader():
            self.validation_step(data.share(batch, self.ranks.rank, self.ranks.size), batch)
        return float(self.ranks.sum(self._loss_sum))

    def _move_the_schedule_on(self) -> None:
        if not self.trainer.lr_scheduler_configs:
            self.schedule.after_a_step()
        elif self.step % self.recipe.steps_per_epoch == 0:
            self.trainer.lr_scheduler_configs[0].scheduler.step()  # type: ignore[call-arg]

    def _stop_at_the_end(self) -> None:
        """Asked to stop, a Trainer validates first. Reaching its ``max_steps`` within an epoch, it does not."""
        if self.step >= self.recipe.total_steps or self.step == self.trainer.max_steps:
            self.trainer.should_stop = True

    def _trial_loss(self, count: int) -> Tensor:
        return self.loss_of(self.problem.batch(self.recipe, range(count)), self.bf16)

    @contextmanager
    def _without_a_trace(self) -> Iterator[None]:
        """In evaluation mode, after which the weights, a loss's state and torch's generators are as they were."""
        modes, state = {part: part.training for part in self.modules()}, copy.deepcopy(self.state_dict())
        try:
            with self.eval()._seeded(0):
                yield
        finally:
            self.load_state_dict(state)
            for part, mode in modes.items():
                part.training = mode

    def _seeded(self, step: int) -> AbstractContextManager[None]:
        return seeded(sample_seed(self.problem.seed, step, f" rank {self.ranks.rank}"), self.problem.device)

    def _gradients_kept_local(self) -> AbstractContextManager[None]:
        strategy = self.trainer.strategy
        return strategy.block_backward_sync() if isinstance(strategy, DDPStrategy) else nullcontext()

    def _trained_weights(self) -> list[Tensor]:
        return [weight for weight in self.parameters() if weight.requires_grad]

    def _digest(self) -> float:
        return float(sum(weight.detach().abs().double().sum() for weight in self.network.parameters()))

    def _restart_averages(self) -> None:
        self._loss_sum = torch.zeros((), dtype=torch.float64, device=self.problem.device)
        self._batch_sizes: list[int] = []
        self._since: float = time.perf_counter()

    def _finite(self, stage: str, loss: float) -> float:
        if not math.isfinite(loss):
            advice = "Train with a lower learning rate." if self.step else "Check σ, γ and the operator's scale."
            raise DivergedError(f"The {stage} loss became NaN or infinite by step {self.step}. {advice}")
        return loss

    def _record(self, metrics: dict[str, float], for_callbacks: bool = True) -> None:
        self.history.append({"step": self.step, **metrics})
        if for_callbacks:  # Lightning would pass loggers its own count of steps, and drop most rows.
            self.log_dict(metrics, logger=False, batch_size=1)
        for logger in self.loggers:
            if not isinstance(logger, HistoryLogger):
                logger.log_metrics(metrics, self.step)


class HistoryLogger(Logger):
    """Adds what callbacks log to a module's ``history``. Some, as LearningRateMonitor, need a logger on every rank."""

    name = version = ""

    def __init__(self, history: list[dict[str, float]], folder: Path | None) -> None:
        self.history, self.folder = history, folder

    @property
    def save_dir(self) -> str | None:
        return None if self.folder is None else str(self.folder)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if row := {name: float(value) for name, value in metrics.items() if not name.startswith("eval/")}:
            self.history.append({"step": step or 0, **row})

    def log_hyperparams(self, *arguments: Any, **keywords: Any) -> None:
        """They are in the run's record."""


def require_plain(owner: str, state: Any) -> None:
    """Checkpoints are read with ``weights_only``, and one other object would make the whole file unreadable."""
    contents = io.BytesIO()
    try:
        torch.save(state, contents)
        contents.seek(0)
        torch.load(contents, map_location="cpu", weights_only=True)
    except (pickle.PickleError, TypeError, AttributeError) as error:
        raise InputError(
            f"The state of {owner} cannot go into a checkpoint. "
            "Let its state_dict hold only tensors, numbers, strings, lists and dicts."
        ) from error


def _described(thing: Any) -> Any:
    """A plain value as it is. A user's function or object by its name, and those arguments that are plain values."""
    if not callable(thing):
        return thing
    if isinstance(thing, partial):
        maker, arguments = thing.func, thing.keywords
    elif hasattr(thing, "__qualname__"):
        maker, arguments = thing, {}
    else:
        maker = type(thing)
        arguments = {name: getattr(thing, name, None) for name in inspect.signature(maker).parameters}
    plain = [f"{name}={value!r}" for name, value in sorted(arguments.items()) if isinstance(value, int | float | str)]
    return f"{getattr(maker, '__name__', type(maker).__name__)}({', '.join(plain)})"


def _parts(batch: Any, size: int) -> list[Any]:
    """A batch in about equal parts of at most ``size`` samples."""
    count = math.ceil(len(batch[0]) / size)
    each = (field.tensor_split(count) if isinstance(field, Tensor) else [field] * count for field in batch)
    return [type(batch)(*values) for values in zip(*each, strict=True)]


def _copy_of_weights(module: nn.Module) -> dict[str, Tensor]:
    return {
        name: value.to("cpu", copy=True, memory_format=torch.contiguous_format)
        if isinstance(value, Tensor)
        else copy.deepcopy(value)
        for name, value in module.state_dict().items()
    }
