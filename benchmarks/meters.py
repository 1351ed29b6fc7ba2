"""Time and memory, measured so that their ratios survive a noisy machine."""

import contextlib
import ctypes
import gc
import math
import platform
import re
import statistics
import sys
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import torch
from scipy.stats import trim_mean

from ppm.evaluation.timing import timed, timed_repeatedly

_SECONDS_PER_TURN, _SECONDS_IN_ALL = 0.015, 2.0
# A longer call loses too little to cold caches to be worth a warm-up.
_LONG_CALL = 0.1
_STEADY_SECONDS = 15
T = TypeVar("T")


def interleaved_seconds(calls: Mapping[Hashable, Callable[[], object]], rounds: int = 40) -> dict[Hashable, float]:
    """The time of each call. They take turns, so that a slow spell of the machine meets them all alike.

    The turns are averaged, less the outer tenths: on a machine that changes between two speeds, a median lands on
    either by chance.
    """
    times: dict[Hashable, list[float]] = {key: [] for key in calls}
    every = dict.fromkeys(calls, 1)
    for turn in range(rounds):
        for key, call in calls.items():
            if turn % every[key]:
                continue
            times[key].append(_turn(call))
            every[key] = math.ceil(rounds * times[key][-1] / _SECONDS_IN_ALL)
    return {key: float(trim_mean(values, 0.1)) for key, values in times.items()}


def clocked(call: Callable[[], T], clock: Callable[[], float]) -> tuple[T, float]:
    start = clock()
    return call(), clock() - start


def steadily_timed(call: Callable[[], T], clock: Callable[[], float] = time.perf_counter) -> tuple[T, float]:
    """The result, and the median time of three calls. A long call is steady enough, and runs once."""
    times: list[float] = []
    while not times or (len(times) < 3 and times[0] < _STEADY_SECONDS):
        result, seconds = clocked(call, clock)
        times.append(seconds)
    return result, statistics.median(times)


def _turn(call: Callable[[], object]) -> float:
    cpu = torch.device("cpu")
    if (first := timed(call, cpu)[1]) > _LONG_CALL:
        return first
    repeat = partial(timed_repeatedly, call, cpu, budget=_SECONDS_PER_TURN, most=sys.maxsize)
    repeat()  # After another method, waking the second core and refilling the caches takes some ten calls.
    return repeat()[1]


def machine() -> str:
    """The processor, and how many threads torch takes of it."""
    with contextlib.suppress(OSError, IndexError):
        text = Path("/proc/cpuinfo").read_text()
        name, family = (re.findall(rf"{field}\s*: (.*)", text)[0] for field in ("model name", "cpu family"))
        return f"{name} (family {family}), {torch.get_num_threads()} threads"
    return f"{platform.processor() or platform.machine()}, {torch.get_num_threads()} threads"


@dataclass
class Cost:
    seconds: float = math.nan
    peak_bytes: float = math.nan
    """How far resident memory rose above where it began. Only Linux can tell."""


@contextlib.contextmanager
def cost() -> Iterator[Cost]:
    result = Cost()
    gc.collect()
    with contextlib.suppress(OSError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    before, start = _status_bytes("VmRSS"), time.perf_counter()
    yield result
    result.seconds, result.peak_bytes = time.perf_counter() - start, _status_bytes("VmHWM") - before


def process_peak_bytes() -> float:
    """Of this program alone. ``getrusage`` would count the peak of the process that started it as well."""
    return _status_bytes("VmHWM")


def _status_bytes(field: str) -> float:
    try:
        return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    except OSError:
        return math.nan
