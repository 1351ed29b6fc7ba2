"""Where float32 must be float32, and where bf16 pays."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

_backends: Any = torch.backends
_SWITCHES = (
    *(_backends.cuda.matmul, _backends.cudnn.conv, _backends.cudnn.rnn),
    *(_backends.mkldnn.matmul, _backends.mkldnn.conv),
)
_AS_TORCH_STARTS = ["none", "tf32", "tf32", "none", "none"]


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn off TF32 and bf16 in float32 products and convolutions, and restore the user's settings afterwards.

    TF32 rounds at 3e-4, which is above what checks, references and certificates allow. Also serves as a decorator.
    """
    settings = [switch.fp32_precision for switch in _SWITCHES]
    # Every call of a user's operator comes through here, so the two usual cases touch as little as they can.
    if set(settings) <= {"ieee", "none"}:
        yield
        return
    if settings == _AS_TORCH_STARTS:
        _backends.cudnn.allow_tf32 = False
        try:
            yield
        finally:
            _backends.cudnn.allow_tf32 = True
        return
    # torch keeps older flags beside these switches, and refuses to read a flag that disagrees with its switch.
    _switch_to_ieee()
    matmul, cudnn = torch.get_float32_matmul_precision(), _cudnn_flag()
    try:
        _set_flags("highest", False)
        _switch_to_ieee()
        yield
    finally:
        _set_flags(matmul, cudnn)
        for switch, setting in zip(_SWITCHES, settings, strict=True):
            # A setting that was inherited from torch.backends.fp32_precision goes on following it.
            switch.fp32_precision = "none"
            if switch.fp32_precision != setting:
                switch.fp32_precision = setting


def backward_in_full_precision(result: Tensor, first_step: torch.autograd.graph.Node | None) -> None:
    """Have every step of the backward pass from ``result`` to ``first_step`` run under `full_precision`.

    Unlike a custom autograd function, hooks leave second derivatives and the gradients of weights as they are.
    """
    pending, seen = [result.grad_fn], {first_step}
    while pending:
        step = pending.pop()
        if step is not None and step not in seen and step.next_functions:
            seen.add(step)
            pending += [earlier for earlier, _ in step.next_functions]
            _enclose(step)


def _enclose(step: torch.autograd.graph.Node) -> None:
    stack = ExitStack()
    step.register_prehook(lambda *_: stack.enter_context(full_precision()))
    step.register_hook(lambda *_: stack.close())


def _switch_to_ieee() -> None:
    for switch in _SWITCHES:
        switch.fp32_precision = "ieee"


def _cudnn_flag() -> bool:
    try:
        return _backends.cudnn.allow_tf32
    except RuntimeError:
        return True


def _set_flags(matmul: str, cudnn: bool) -> None:
    torch.set_float32_matmul_precision(matmul)
    _backends.cudnn.allow_tf32 = cudnn


def has_fast_bf16(device: torch.device) -> bool:
    """Whether the device multiplies bf16 in hardware. Elsewhere it is emulated, and slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device) >= (8, 0)
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and torch.cpu._is_avx512_bf16_supported()
