"""Working through many images in batches that suit the device, and in smaller ones if its memory runs out."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch

from ppm.errors import InputError
from ppm.operators import Operator
from ppm.pipeline.data import WeightedData
from ppm.pipeline.data_step import batch_values
from ppm.pipeline.iteration import Report

Answer = TypeVar("Answer")


def batch_size(A: Operator, data: WeightedData) -> int:
    """How many images like those of ``data`` go together."""
    return max(1, batch_values(A.device) // (len(data[:1].planes(A)) * math.prod(A.input_shape)))


def in_batches(count: int, size: int, work: Callable[[range, Report], Answer], report: Report) -> list[Answer]:
    """The answers of ``work(numbers, report)`` for all numbers below ``count``, at most ``size`` at a time."""
    done, answers = 0, []
    while done < count:
        numbers = range(done, min(done + size, count))

        def report_share(share: float, numbers: range = numbers) -> None:
            report((numbers.start + share * len(numbers)) / count)

        try:
            answers.append(work(numbers, report_share))
        except (RuntimeError, MemoryError) as error:
            if len(numbers) == 1 or not _is_out_of_memory(error):
                raise
            size = len(numbers) // 2
            continue
        done = numbers.stop
        report(done / count)
    return answers


@contextmanager
def memory_advice(A: Operator) -> Iterator[None]:
    """Turn a lack of memory into an error that says what to do."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not _is_out_of_memory(error):
            raise
        way_out = "Crop it or scale it down" + ", or use device=cpu (A.cpu() in Python)" * (A.device.type != "cpu")
        size = " × ".join(map(str, A.input_shape[1:] or A.input_shape))
        raise InputError(f"There is not enough memory on {A.device} for one image of {size}. {way_out}.") from error


def _is_out_of_memory(error: Exception) -> bool:
    # On the CPU, torch raises a plain RuntimeError.
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "can't allocate memory" in str(error)
