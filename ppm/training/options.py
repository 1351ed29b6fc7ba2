"""How a step is taken. Like the recipes, this imports no torch, so that a command checks it at once."""

from dataclasses import dataclass
from typing import Literal

from ppm.checks import whole_number
from ppm.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Hardware:
    """``precision`` applies to the network's convolutions; operators and references never leave full precision.

    ``micro_batch`` is the most samples in one backward pass. Gradients of a larger batch are accumulated.
    """

    precision: Literal["auto", "bf16", "float32"] = "auto"
    channels_last: bool = True
    compile: bool = False
    micro_batch: int | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        if self.precision not in ("auto", "bf16", "float32"):
            raise InputError(f"precision must be auto, bf16 or float32, but it is {self.precision!r}.")
        for name in ("channels_last", "compile"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, but it is {getattr(self, name)!r}.")
        if self.micro_batch != "auto":
            whole_number("micro_batch", self.micro_batch)


def require_accelerator(accelerator: str) -> None:
    if accelerator not in ("auto", "cpu", "cuda", "gpu"):
        raise InputError(f"accelerator must be auto, cpu or cuda, but it is {accelerator!r}.")
