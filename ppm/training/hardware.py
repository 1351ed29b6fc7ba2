"""How a step uses its device. None of this changes the result beyond rounding."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from ppm.checks import whole_number
from ppm.errors import InputError
from ppm.networks import DRUNet, Network

_CPU_ACTIVATION_BYTES = 2**30
_GPU_ACTIVATION_SHARE = 0.6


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

    def uses_bf16(self, network: Network, device: torch.device) -> bool:
        if not isinstance(network, DRUNet):
            if self.precision == "bf16":
                raise InputError(f"The {network.name} network cannot run in bf16. Set the precision to auto.")
            return False
        return self.precision == "bf16" or (self.precision == "auto" and has_fast_bf16(device))

    def prepare(self, network: nn.Module) -> None:
        if self.channels_last:
            for layer in network.modules():
                if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
                    layer.weight.data = layer.weight.data.contiguous(memory_format=torch.channels_last)
        if self.compile:
            network.compile()


def require_accelerator(accelerator: str) -> None:
    if accelerator not in ("auto", "cpu", "cuda", "gpu"):
        raise InputError(f"accelerator must be auto, cpu or cuda, but it is {accelerator!r}.")


def find_device(accelerator: str, index: int = 0, needed: int = 1) -> torch.device:
    """The device of the process numbered ``index`` among the ``needed`` ones on this node."""
    require_accelerator(accelerator)
    found = torch.cuda.device_count() if accelerator != "cpu" and torch.cuda.is_available() else 0
    if accelerator in ("auto", "cpu") and not found:
        return torch.device("cpu")
    if found < needed:
        raise InputError(
            f"Training needs {needed} CUDA device(s) on this node, but torch finds {found}. "
            "Ask for fewer devices, or set the accelerator to cpu."
        )
    return torch.device("cuda", index)


def has_fast_bf16(device: torch.device) -> bool:
    """Whether the device multiplies bf16 in hardware. Elsewhere it is emulated, and slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device) >= (8, 0)
    return torch.backends.mkldnn.is_available() and torch.cpu._is_avx512_bf16_supported()


def activation_bytes(forward: Callable[[], Tensor]) -> int:
    """The memory that autograd keeps from ``forward`` for the backward pass."""
    storages = {}

    def keep(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided:
            # Holding the storage stops a later tensor from taking its address.
            storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        forward()
    return sum(storage.nbytes() for storage in storages.values())


def samples_that_fit(bytes_per_sample: int, device: torch.device) -> int:
    """Judged by the device's size and not by what is free, so that a resumed run splits its batches alike."""
    if device.type == "cuda":
        budget = _GPU_ACTIVATION_SHARE * torch.cuda.get_device_properties(device).total_memory
    else:
        budget = _CPU_ACTIVATION_BYTES
    return max(1, int(budget // max(1, bytes_per_sample)))
