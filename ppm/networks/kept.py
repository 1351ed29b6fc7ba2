"""Tensors that follow from frozen weights, and so need computing only once."""

from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor


class Kept:
    """Holds derived tensors until one of their sources is changed in place, or starts to train."""

    def __init__(self) -> None:
        self._versions: list[tuple[Tensor, int]] = []
        self._values: tuple[Tensor, ...] = ()
        self._key: Hashable = None

    def values(self, key: Hashable = None) -> tuple[Tensor, ...]:
        """The tensors kept under ``key``, or none if they are out of date."""
        if key != self._key:
            return ()
        for source, version in self._versions:
            if source._version != version or source.requires_grad:
                return ()
        return self._values

    def make(
        self, derive: Callable[[], tuple[Tensor, ...]], sources: list[Tensor], key: Hashable = None
    ) -> tuple[Tensor, ...]:
        # An inference tensor has no version to watch.
        if any(source.requires_grad or source.is_inference() for source in sources):
            self._versions, self._values = [], ()
            return derive()
        # What is made in inference mode could not take part in a later backward pass.
        with torch.inference_mode(False):
            self._values, self._key = derive(), key
        self._versions = [(source, source._version) for source in sources]
        return self._values

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts empty, since its owner's weights are copies too."""
        return Kept, ()
