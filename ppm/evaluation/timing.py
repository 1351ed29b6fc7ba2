"""Wall-clock time, with the device's queue drained before and after."""

import statistics
import time
from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T")


def timed(call: Callable[[], T], device: torch.device) -> tuple[T, float]:
    """The value of ``call()``, and the seconds it took."""
    start = _clock(device)
    value = call()
    return value, _clock(device) - start


def timed_repeatedly(
    call: Callable[[], T], device: torch.device, budget: float = 0.05, most: int = 9
) -> tuple[T, float]:
    """The value of ``call()``, and its median time over as many calls as ``budget`` seconds allow."""
    times: list[float] = []
    while sum(times) < budget and len(times) < most:
        value, seconds = timed(call, device)
        times.append(seconds)
    return value, statistics.median(times)


def _clock(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()
