"""A stand-in for a CUDA device, on which the CUDA branches of our code run without one.

Its tensors are CPU tensors whose storage carries a mark. They report ``cuda:0``, and torch refuses for them what it
refuses on a GPU: meeting a tensor or a generator of the CPU, and ``numpy()``. Unlike fake tensors they have values, so
solvers stop, sparse matrices work and gradients flow. The kernels are the CPU's: this shows nothing of TF32, bf16,
memory or speed.
"""

from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch
import torch._dynamo  # It takes note of torch.cuda's functions when an optimiser first imports it.
from torch import Tensor
from torch._C import _functorch
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

DEVICE = torch.device("cuda", 0)
_PROPERTIES = {"device": DEVICE, "is_cuda": True, "is_cpu": False}
# These read nothing but the shape or the type of their other tensors, or copy between devices.
_MAY_MIX = {"copy_", "expand_as", "reshape_as", "view_as", "is_same_size", "is_set_to", "backward", "grad"}
_LEFT_ALONE = {"__set__", "_parse_to", "_has_compatible_shallow_copy_type", "device"}
_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
_CONVERSIONS = {"to", "cpu", "cuda", "type_as", "as_tensor", "asarray"}
_CUDA = {
    "is_available": True,
    "device_count": 1,
    "current_device": 0,
    "get_device_name": "stand-in",
    "get_device_capability": (8, 0),
    "get_device_properties": SimpleNamespace(name="stand-in", total_memory=2**33, major=8, minor=0),
    "mem_get_info": (2**33, 2**33),
    "is_bf16_supported": True,
    "is_current_stream_capturing": False,
    "get_rng_state_all": [],
} | dict.fromkeys(["init", "set_device", "synchronize", "empty_cache", "set_rng_state_all"])


def _storage(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    with torch._C._DisableFuncTorch():
        if tensor.layout != torch.strided:
            tensor = tensor._values() if tensor.is_sparse else tensor.values()
        return tensor.untyped_storage()


def _is_marked(tensor):
    return getattr(_storage(tensor), "on_stand_in", False)


def _mark(values):
    for tensor in _tensors(values):
        _storage(tensor).on_stand_in = True


def _tensors(value):
    if isinstance(value, Tensor):
        return [value]
    return [tensor for part in value for tensor in _tensors(part)] if isinstance(value, list | tuple) else []


def _is_cuda(device):
    return isinstance(device, int) or torch.device(device).type == "cuda"


def _refuse(name, what):
    raise RuntimeError(f"Expected all tensors to be on the same device, but {name} met {DEVICE} and {what} on the cpu.")


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.on_stand_in = _is_cuda(device)

    def manual_seed(self, seed):
        """A GPU's generator gives other numbers than the CPU's for one seed."""
        return super().manual_seed(seed ^ 0x5EED5EED if self.on_stand_in else seed)


class _StandIn(TorchFunctionMode):
    backward_is_marked = False

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        if name in _LEFT_ALONE:
            return function(*args, **kwargs)
        if name == "__get__" and (asked := getattr(function.__self__, "__name__", None)) in _PROPERTIES:
            return _PROPERTIES[asked] if _is_marked(args[0]) else function(*args)
        if name in _CONVERSIONS and isinstance(args[0], Tensor):
            return self._convert(name, *args, **kwargs)

        tensors = _tensors([args, *kwargs.values()])
        marked = any(map(_is_marked, tensors))
        if marked:
            self._check(name, args, tensors)
        if name in _MAY_MIX:
            marked = _is_marked(tensors[0])
        if name in ("backward", "grad"):
            self.backward_is_marked = marked
        if kwargs.get("device") is not None and (marked := _is_cuda(kwargs["device"])):
            kwargs["device"] = "cpu"
            if name in ("as_tensor", "asarray"):
                function = torch.tensor  # An array must not share its memory with the device.
            elif name.startswith("sparse_"):
                args = [part.clone() if isinstance(part, Tensor) and not _is_marked(part) else part for part in args]
        if (generator := kwargs.get("generator")) and getattr(generator, "on_stand_in", False) != marked:
            _refuse(name, "a generator or its tensor")

        result = function(*args, **kwargs)
        if marked:
            # A CPU scalar that is handed back, as broadcast_tensors does, stays where it was.
            given = {id(_storage(tensor)) for tensor in tensors}
            _mark([tensor for tensor in _tensors(result) if id(_storage(tensor)) not in given])
        return result

    def _check(self, name, args, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError(f"can't convert {DEVICE} device type tensor to numpy. Use Tensor.cpu() first.")
        if name in _MAY_MIX:
            return
        if name in _INDEXING:
            indices = _tensors(args[1])
            if not indices:  # Assigning to a slice is a copy.
                return
            tensors = [args[0], *filter(_is_marked, indices), *_tensors(args[2:])]
        # A scalar on the CPU may join in, but not be written to.
        in_place = name.startswith("__i") or (name.endswith("_") and not name.startswith("_"))
        for tensor in tensors:
            if not _is_marked(tensor) and (tensor.ndim or (in_place and tensor is args[0])):
                _refuse(name, f"a tensor of shape {tuple(tensor.shape)}")

    def _convert(self, name, tensor, *args, **kwargs):
        was_marked = marked = _is_marked(tensor)
        if name in ("cpu", "cuda"):
            marked, args, kwargs = name == "cuda", (), {}
        if args and isinstance(args[0], Tensor):
            marked, args = _is_marked(args[0]), (args[0].dtype, *args[1:])
        elif args and isinstance(args[0], torch.device | str | int):
            marked, args = _is_cuda(args[0]), ("cpu" if _is_cuda(args[0]) else args[0], *args[1:])
        elif kwargs.get("device") is not None and (marked := _is_cuda(kwargs["device"])):
            kwargs["device"] = "cpu"
        result = tensor.to(*args, **kwargs) if args or kwargs else tensor
        if marked != was_marked and _storage(result) is _storage(tensor):
            result = result.clone()
        _mark(result if marked else [])
        return result


@contextmanager
def stand_in_device():
    """Within the block, this thread has one CUDA device."""
    mode, apply = _StandIn(), BackwardCFunction.apply

    def backward(ctx, *gradients):
        """A mode is off while it runs a function, and so would be for the backward pass of our own Functions."""
        if not mode.backward_is_marked:
            return apply(ctx, *gradients)
        gradients = [gradient.clone() if isinstance(gradient, Tensor) else gradient for gradient in gradients]
        _mark(gradients)
        with mode:
            return apply(ctx, *gradients)

    with pytest.MonkeyPatch.context() as patch:
        for name, answer in _CUDA.items():
            patch.setattr(torch.cuda, name, lambda *args, answer=answer, **kwargs: answer)
        patch.setattr(torch.accelerator, "synchronize", torch.cuda.synchronize)
        patch.setattr(torch.accelerator, "current_stream", lambda *args: SimpleNamespace(is_capturing=lambda: False))
        patch.setattr(torch, "Generator", _Generator)
        patch.setattr(BackwardCFunction, "apply", backward)
        with mode:
            yield DEVICE
