"""Wall-clock time, the hardware that it was taken on, and reports of progress."""

import statistics
import time
from collections.abc import Callable
from typing import TypeVar

import torch

from ppm.reconstruction.priors.bm3d import available_cores

T = TypeVar("T")
# Called with what is under way, how many parts of it are done, and how many there are.
Progress = Callable[[str, int, int], None]


def no_progress(task: str, done: int, total: int) -> None:
    """Report nothing."""


def timed(call: Callable[[], T], device: torch.device) -> tuple[T, float]:
    """The value of ``call()``, and the seconds it took, with the device's queue drained before and after."""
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


def hardware_name(device: torch.device) -> str:
    cores = f"{available_cores()} CPU core{'s' * (available_cores() > 1)}"
    return f"{torch.cuda.get_device_name(device)} and {cores}" if device.type == "cuda" else cores


def _clock(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()
