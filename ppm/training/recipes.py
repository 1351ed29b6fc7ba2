"""How long, how fast and on what a network trains."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

from ppm.checks import positive_number, whole_number
from ppm.errors import InputError

LOSS_NAMES = ("published", "energy")


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Adam, with a linear warm-up from ``final_learning_rate`` to ``learning_rate`` and a cosine back down.

    The length is ``steps`` or ``epochs``. Given both, the schedule spans the epochs and training stops after ``steps``.
    An epoch ends with a validation, and its last batch holds what is left of ``samples_per_epoch``.
    """

    loss: str
    batch: int
    learning_rate: float
    patch: int | None
    steps: int | None
    epochs: int | None = None
    samples_per_epoch: int = 2000
    warmup_epochs: float = 0.1
    final_learning_rate: float = 1e-6
    beta2: float = 0.999  # Adam's. In a short run, a lower one forgets the large first gradients in time.
    validation_samples: int = 32
    reference_samples: int = 4  # how many of the validation samples are also solved exactly, for Res-NRMSE

    def __post_init__(self) -> None:
        if self.loss not in LOSS_NAMES:
            raise InputError(f"loss must be one of {', '.join(LOSS_NAMES)}, but it is {self.loss!r}.")
        for name in ("batch", "samples_per_epoch", "validation_samples"):
            whole_number(name, getattr(self, name))
        whole_number("reference_samples", self.reference_samples, minimum=0)
        for name, minimum in (("steps", 0), ("epochs", 0), ("patch", 1)):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), minimum)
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


# What `ppm.fit` and `recipe=quick` do unless told otherwise.
QUICK = {
    "drunet_small": Recipe(loss="published", steps=3000, batch=2, learning_rate=5e-3, beta2=0.9, patch=64),
    "drunet": Recipe(loss="published", steps=2000, batch=8, learning_rate=2e-4, patch=64),
    "spectral": Recipe(loss="energy", steps=800, batch=4, learning_rate=3e-2, patch=None),
    "dense": Recipe(loss="energy", steps=0, batch=8, learning_rate=1e-2, patch=None),
    "blocks": Recipe(loss="energy", steps=0, batch=4, learning_rate=1e-2, patch=None),
    "gated": Recipe(loss="energy", steps=8000, batch=4, learning_rate=5e-3, beta2=0.99, patch=48),
}
# Under the published loss, the hardest ratio of a range would get the least of the gradient.
_FOR_A_RANGE: dict[str, dict[str, Any]] = {
    "drunet_small": {"loss": "energy", "steps": 4000},
    "drunet": {"loss": "energy", "steps": 4000},
    "spectral": {"steps": 1000, "batch": 8, "learning_rate": 2e-2, "beta2": 0.95},
}


def quick_recipe(model: str, for_a_range: bool = False, **changes: Any) -> Recipe:
    """The quick recipe of the network called ``model``, with those ``changes`` that are not None.

    ``auto`` has that of ``spectral``, which is what it chooses wherever training matters most.
    """
    if not isinstance(model, str) or model not in ("auto", *QUICK):
        raise InputError(f"model must be one of auto, {', '.join(QUICK)}, but it is {model!r}.")
    model = "spectral" if model == "auto" else model
    known = [field.name for field in fields(Recipe)]
    if unknown := sorted(changes.keys() - known):
        raise InputError(f"A recipe has no {unknown[0]!r}. It has {', '.join(known)}.")
    changes = {name: value for name, value in changes.items() if value is not None}
    if "epochs" in changes:
        changes.setdefault("steps", None)
    return replace(QUICK[model], **(_FOR_A_RANGE.get(model, {}) if for_a_range else {}) | changes)
