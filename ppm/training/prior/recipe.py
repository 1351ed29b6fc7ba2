"""How the learned prior is trained. The defaults made the weights in the package."""

from dataclasses import dataclass

from ppm.checks import positive_number, whole_number
from ppm.errors import InputError

_WARM_UP_STEPS = 100


@dataclass(frozen=True, kw_only=True)
class PriorRecipe:
    """The learning rate warms up, holds until the end of epoch ``steady_epochs``, then falls linearly to zero."""

    seed: int = 0
    pictures: int = 2400
    validation_pictures: int = 64
    batch_size: int = 6
    epochs: int = 34
    steady_epochs: int = 8
    steps_per_epoch: int = 500
    learning_rate: float = 8e-4
    weight_decay: float = 0.15

    def __post_init__(self) -> None:
        for name in ("pictures", "validation_pictures", "epochs", "steps_per_epoch"):
            whole_number(name, getattr(self, name))
        for name, minimum in (("seed", 0), ("steady_epochs", 0), ("batch_size", 2)):
            whole_number(name, getattr(self, name), minimum)
        for name in ("learning_rate", "weight_decay"):
            positive_number(name, getattr(self, name))
        if self.steady_epochs >= self.epochs:
            raise InputError(f"steady_epochs is {self.steady_epochs}, but must be less than epochs, {self.epochs}.")

    @property
    def steps(self) -> int:
        return self.epochs * self.steps_per_epoch

    def rate(self, step: int) -> float:
        falling = (self.steps - step) / (self.steps - self.steady_epochs * self.steps_per_epoch)
        return self.learning_rate * min((step + 1) / _WARM_UP_STEPS, 1, falling)
