"""How long, how fast and on what a network trains."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from ppm.checks import positive_number, whole_number
from ppm.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """By default Adam, with a linear warm-up from ``final_learning_rate`` to ``learning_rate`` and a cosine back down.

    The length is ``steps`` or ``epochs``. Given both, the schedule spans the epochs and training stops after ``steps``.
    An epoch ends with a validation, and its last batch holds what is left of ``samples_per_epoch``.

    Attributes:
        loss: ``published``, ``energy``, ``error``, or a `ppm.training.losses.Loss` of your own.
        noise: ``white``, or ``coloured`` for an ε that is more like the errors of pictures. The published loss needs
            white noise, since under any other its minimiser is another map.
        pool: With the loss ``error``, solve only so many samples, and go round them. That suits a linear network. With
            None, each sample is fresh and costs a solve.
        optimizer: Makes the optimiser from the weights, as ``partial(torch.optim.SGD, momentum=0.9)`` does. If it takes
            an ``lr`` that it has not been given, that is ``learning_rate``.
        schedule: Makes a scheduler of torch or timm from the optimiser. It moves on at every step. If it takes a
            ``total_steps`` or ``T_max`` that it has not been given, that is the recipe's length.
    """

    loss: Any = "published"
    noise: str = "white"
    pool: int | None = None
    optimizer: Callable[..., Any] | None = None
    schedule: Callable[..., Any] | None = None
    batch: int = 4
    learning_rate: float = 1e-3
    patch: int | None = None
    steps: int | None = 2000
    epochs: int | None = None
    samples_per_epoch: int = 2000
    warmup_epochs: float = 0.1
    final_learning_rate: float = 1e-6
    beta2: float = 0.999  # Adam's. In a short run, a lower one forgets the large first gradients in time.
    validation_samples: int = 32
    reference_samples: int = 4  # how many of the validation samples are also solved exactly, for Res-NRMSE

    def __post_init__(self) -> None:
        for name, example in (("optimizer", "SGD, momentum=0.9"), ("schedule", "lr_scheduler.StepLR, step_size=100")):
            if (given := getattr(self, name)) is not None and not callable(given):
                raise InputError(
                    f"{name} must be a function that makes one, not a {type(given).__name__}, since a resumed run "
                    f"makes its own. Pass functools.partial(torch.optim.{example}), for one."
                )
        for name in ("batch", "samples_per_epoch", "validation_samples"):
            whole_number(name, getattr(self, name))
        whole_number("reference_samples", self.reference_samples, minimum=0)
        for name, minimum in (("steps", 0), ("epochs", 0), ("patch", 1), ("pool", 1)):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), minimum)
        if self.noise not in ("white", "coloured"):
            raise InputError(f"noise must be white or coloured, but it is {self.noise!r}.")
        if self.noise != "white" and self.loss == "published":
            raise InputError(
                "On coloured noise, the published loss would learn another map than F. Use white noise, or the loss "
                "error or energy."
            )
        if self.pool is not None and self.loss != "error":
            raise InputError("A pool holds the solutions that the loss error needs. Leave it out, or use that loss.")
        if self.steps is None and self.epochs is None:
            raise InputError("A recipe needs a length. Set its steps or its epochs.")
        positive_number("learning_rate", self.learning_rate)
        if positive_number("beta2", self.beta2) >= 1:
            raise InputError(f"beta2 must be below 1, but it is {self.beta2!r}.")
        for name in ("final_learning_rate", "warmup_epochs"):
            if getattr(self, name) != 0:
                positive_number(name, getattr(self, name))

    @property
    def steps_per_epoch(self) -> int:
        return math.ceil(self.samples_per_epoch / self.batch)

    @property
    def schedule_steps(self) -> int:
        return (self.steps or 0) if self.epochs is None else self.epochs * self.steps_per_epoch

    @property
    def total_steps(self) -> int:
        return self.schedule_steps if self.steps is None else min(self.steps, self.schedule_steps)

    @property
    def warmup_steps(self) -> int:
        return min(round(self.warmup_epochs * self.steps_per_epoch), self.schedule_steps // 2)

    def samples(self, step: int) -> range:
        """The numbers of the samples that make up a step's batch. No number comes twice in a run."""
        epoch, batch = divmod(step, self.steps_per_epoch)
        first = epoch * self.samples_per_epoch
        return range(first, first + self.samples_per_epoch)[batch * self.batch : (batch + 1) * self.batch]

    def rest_of_epoch(self, step: int) -> range:
        """The steps from ``step`` to the next validation."""
        return range(step, min((step // self.steps_per_epoch + 1) * self.steps_per_epoch, self.total_steps))

    def validates_after(self, steps: int) -> bool:
        return steps % self.steps_per_epoch == 0 or steps == self.total_steps


@dataclass(frozen=True, kw_only=True)
class PriorRecipe(Recipe):
    """For the learned prior: Muon, whose rate warms up, holds for ``steady_epochs`` and then falls linearly to zero.

    Its samples are patches, cut from so many generated ``pictures``.
    """

    pictures: int
    validation_pictures: int
    steady_epochs: int
    weight_decay: float

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("pictures", "validation_pictures", "patch"):
            whole_number(name, getattr(self, name))
        positive_number("weight_decay", self.weight_decay)
        if whole_number("steady_epochs", self.steady_epochs, 0) * self.steps_per_epoch >= self.schedule_steps:
            raise InputError(f"steady_epochs is {self.steady_epochs}, but must end before the training does.")


def quick_recipe(model: Any, for_a_range: bool = False, **changes: Any) -> Recipe:
    """What ``ppm.fit`` and ``recipe=quick`` do for ``model``, with those ``changes`` that are not None."""
    from ppm.networks.catalogue import network_class  # not above, so that a command need not wait for torch

    kind, known = network_class(model), [field.name for field in fields(Recipe)]
    changes = {name: value for name, value in changes.items() if value is not None}
    if "epochs" in changes:
        changes.setdefault("steps", None)
    values = {**kind.recipe, **(kind.range_recipe if for_a_range else {})}
    if changes.get("loss", values.get("loss")) != values.get("loss"):  # These two were chosen to go with that loss.
        values = {name: value for name, value in values.items() if name not in ("noise", "pool")}
    values |= changes
    if unknown := sorted(values.keys() - known):
        raise InputError(f"A recipe has no {unknown[0]!r}. It has {', '.join(known)}.")
    return Recipe(**values)


def __getattr__(name: str) -> dict[str, Recipe]:
    """``QUICK`` holds the quick recipe of each of our networks."""
    if name != "QUICK":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ppm.networks import NETWORKS

    return {model: quick_recipe(model) for model in NETWORKS}
