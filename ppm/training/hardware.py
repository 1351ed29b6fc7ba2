"""How a step uses its device: its precision, its memory layout, and how many samples fit."""

import os
import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

from ppm.errors import InputError
from ppm.precision import has_fast_bf16
from ppm.training.options import Hardware, require_accelerator

# bf16's rounding is magnified too. It leaves a deblurring map 2 % off at a condition number of 120, and 15 % at 1,600.
_MOST_CONDITION_FOR_BF16 = 50
_CPU_ACTIVATION_BYTES = 2**30
_GPU_ACTIVATION_SHARE = 0.6
_SET_BY_SLURM_FOR_GPUS = ("SLURM_GPUS_ON_NODE", "SLURM_JOB_GPUS", "SLURM_STEP_GPUS")


def uses_bf16(hardware: Hardware, takes_bf16: bool | None, name: str, device: torch.device, condition: float) -> bool:
    """``takes_bf16`` and ``name`` are the network's. It must magnify parts of its input by up to ``condition``."""
    if hardware.precision == "bf16" and takes_bf16 is False:
        raise InputError(f"The {name} network cannot run in bf16. Set the precision to auto.")
    pays = bool(takes_bf16) and has_fast_bf16(device) and condition <= _MOST_CONDITION_FOR_BF16
    return hardware.precision == "bf16" or (hardware.precision == "auto" and pays)


def prepare(hardware: Hardware, network: nn.Module, takes_bf16: bool | None) -> None:
    # A module that has not said so may call view on a convolution's result, which fails in that layout.
    if hardware.channels_last and takes_bf16:
        for layer in network.modules():
            if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
                layer.weight.data = layer.weight.data.contiguous(memory_format=torch.channels_last)
    if hardware.compile:
        network.compile()


def why_no_cuda(index: int = 0) -> str | None:
    """Why the GPU numbered ``index`` cannot be used, or None if it can.

    It is tried, because once Lightning is imported ``is_available`` only counts devices, whatever their driver.
    """
    if not torch.backends.cuda.is_built():
        return f"torch {torch.__version__} is built without CUDA."
    try:
        torch.ones(1, device=torch.device("cuda", index)).sum().item()
    except (RuntimeError, torch.cuda.DeferredCudaCallError) as error:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        reason = str(error).strip().splitlines()[0].rstrip(".")
        return f"{reason}." if visible is None else f"{reason}. CUDA_VISIBLE_DEVICES is {visible!r}."
    return None


def find_device(accelerator: str, index: int = 0, needed: int = 1) -> torch.device:
    """The device of the process numbered ``index`` among the ``needed`` ones on this node.

    ``auto`` falls back to the CPU, but not in a Slurm job that holds GPUs.
    """
    require_accelerator(accelerator)
    if accelerator == "cpu":
        return torch.device("cpu")
    found = torch.cuda.device_count()
    if found == 1 and _slurm_binds_gpus():
        index = 0
    elif 0 < found < needed:
        raise InputError(
            f"This needs {needed} CUDA devices on this node, but torch finds {found}. "
            "Ask for fewer devices, or set the accelerator to cpu."
        )
    if (reason := why_no_cuda(index)) is None:
        return torch.device("cuda", index)
    if accelerator != "auto" or any(os.environ.get(name) for name in _SET_BY_SLURM_FOR_GPUS):
        raise InputError(
            f"A GPU was asked for, but torch finds {found} and can use none: {reason} "
            "`ppm check` shows the versions. To do without, set the accelerator to cpu."
        )
    if found:
        warnings.warn(f"Running on the CPU, since the GPU cannot be used: {reason}", stacklevel=2)
    return torch.device("cpu")


def _slurm_binds_gpus() -> bool:
    """Whether each task sees only its own GPU, as after --gpus-per-task or --gpu-bind."""
    per_task = os.environ.get("SLURM_TRES_PER_TASK", "") + os.environ.get("SLURM_TRES_BIND", "")
    bound = os.environ.get("SLURM_GPU_BIND", "none") != "none"
    return bound or "SLURM_GPUS_PER_TASK" in os.environ or ("gpu" in per_task and "gpu:none" not in per_task)


def activation_bytes(forward: Callable[[], Tensor]) -> int:
    """The memory that autograd keeps from ``forward`` for the backward pass.

    It is read off the graph, since an operator that calls ``torch.func`` refuses to run under saved-tensor hooks.
    """
    with torch.enable_grad():
        output = forward()
    storages, seen, waiting = {}, set(), [output.grad_fn]
    while waiting:
        if (node := waiting.pop()) is None or node in seen:
            continue
        seen.add(node)
        waiting += [following for following, _ in node.next_functions]
        for saved in (getattr(node, name) for name in dir(node) if name.startswith(("_saved_", "saved_tensors"))):
            for tensor in saved if isinstance(saved, tuple) else [saved]:
                if isinstance(tensor, Tensor) and tensor.layout == torch.strided:
                    storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
    return sum(storages.values())


def samples_that_fit(bytes_per_sample: int, device: torch.device) -> int:
    """Judged by the device's size and not by what is free, so that a resumed run splits its batches alike."""
    if device.type == "cuda":
        budget = _GPU_ACTIVATION_SHARE * torch.cuda.get_device_properties(device).total_memory
    else:
        budget = _CPU_ACTIVATION_BYTES
    return max(1, int(budget // max(1, bytes_per_sample)))
