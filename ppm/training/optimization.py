"""The optimiser and the schedule of its learning rate: the recipe's own, or those that a user's functions make."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from timm.scheduler import CosineLRScheduler
from timm.scheduler.scheduler import Scheduler as TimmScheduler
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from ppm.errors import InputError
from ppm.training.recipes import Recipe


def made_optimizer(make: Callable[..., Any], weights: Sequence[Tensor], recipe: Recipe) -> torch.optim.Optimizer:
    optimizer = _called("optimizer", make, list(weights), lr=recipe.learning_rate)
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise InputError(f"optimizer must make a torch.optim.Optimizer, but it gave a {type(optimizer).__name__}.")
    if (closure := inspect.signature(optimizer.step).parameters.get("closure")) and closure.default is closure.empty:
        raise InputError(f"{type(optimizer).__name__} evaluates the loss again within a step, which is not supported.")
    return optimizer


def warm_up_and_cosine(optimizer: torch.optim.Optimizer, recipe: Recipe) -> CosineLRScheduler:
    floor = min(recipe.final_learning_rate, *(group["lr"] for group in optimizer.param_groups))
    return CosineLRScheduler(
        optimizer,
        t_initial=max(2, recipe.schedule_steps - recipe.warmup_steps),
        lr_min=floor,
        warmup_t=recipe.warmup_steps,
        warmup_lr_init=floor,
        warmup_prefix=True,
        t_in_epochs=False,
    )


class Schedule:
    """Drives a scheduler of timm, which is told the step, or one of torch, which counts for itself."""

    def __init__(self, optimizer: torch.optim.Optimizer, recipe: Recipe, default: Callable[..., Any]) -> None:
        self.recipe, length = recipe, recipe.schedule_steps
        if recipe.schedule is None:
            self.scheduler = default(optimizer, recipe)
        else:
            self.scheduler = _called("schedule", recipe.schedule, optimizer, total_steps=length, T_max=length)
        if not all(hasattr(self.scheduler, name) for name in ("step", "state_dict", "load_state_dict")):
            raise InputError(f"schedule must make a scheduler, but it gave a {type(self.scheduler).__name__}.")

    def step_update(self, step: int) -> None:
        """Before the step of this number."""
        if isinstance(self.scheduler, TimmScheduler):
            self.scheduler.step(step // self.recipe.steps_per_epoch)  # Only one of the two has an effect.
            self.scheduler.step_update(step)

    def after_a_step(self) -> None:
        if not isinstance(self.scheduler, TimmScheduler | ReduceLROnPlateau):
            self.scheduler.step()

    def after_a_validation(self, loss: float) -> None:
        if isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step(loss)

    def state_dict(self) -> dict[str, Any] | None:
        """The recipe's own schedule follows from the step, and so can change when a run is made longer."""
        return None if self.recipe.schedule is None else self.scheduler.state_dict()


def _called(name: str, make: Callable[..., Any], subject: Any, **offered: Any) -> Any:
    """``make(subject)``, with those of the ``offered`` keywords that it takes and has not been given."""
    taken, given = inspect.signature(make).parameters, getattr(make, "keywords", {})
    try:
        return make(subject, **{key: value for key, value in offered.items() if key in taken and key not in given})
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} cannot be made: {error}") from error
