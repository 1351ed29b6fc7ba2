"""Stopping between two steps when a signal asks for it."""

import signal
import threading
from collections.abc import Sequence
from types import FrameType
from typing import Any, Self

from pytorch_lightning import Callback, LightningModule, Trainer

from ppm.training.ranks import Ranks


class Interrupted(BaseException):
    """A signal stopped the run. If ``between_steps``, the weights and the optimiser are whole and worth saving.

    It is no KeyboardInterrupt, since Lightning answers that by ending the program.
    """

    def __init__(self, number: int, between_steps: bool = False) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number
        self.between_steps = between_steps


class StopSignals(Callback):
    """Within its ``with`` block the given signals raise ``Interrupted``. Of several, the last in the list counts.

    A step under way is finished first, and all ranks stop after the same one. A second Ctrl-C does not wait.
    """

    def __init__(self, numbers: Sequence[int]) -> None:
        self.numbers = list(numbers) if threading.current_thread() is threading.main_thread() else []
        self.ranks = Ranks()
        self._priority = -1
        self._waits = False

    def __enter__(self) -> Self:
        self._previous = {number: signal.signal(number, self._receive) for number in self.numbers}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
        # Also when another rank's exit broke this one first, or a library swallowed the exception.
        if self._priority >= 0:
            raise Interrupted(self.numbers[self._priority]) from None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.ranks = pl_module.ranks  # type: ignore[assignment]

    def on_train_epoch_start(self, *hook_arguments: Any) -> None:
        self._waits = True

    def on_validation_start(self, *hook_arguments: Any) -> None:
        self._waits = True

    def on_train_batch_end(self, *hook_arguments: Any) -> None:
        self._stop_if_asked()

    def on_validation_batch_end(self, *hook_arguments: Any) -> None:
        self._stop_if_asked()

    def on_train_epoch_end(self, *hook_arguments: Any) -> None:
        # The checkpoint is fresh, and the evaluation that may follow on rank zero can take minutes.
        self._waits = self.ranks.rank != 0
        self._stop_if_asked()

    def on_sanity_check_end(self, *hook_arguments: Any) -> None:
        self.on_train_epoch_end()

    def _receive(self, number: int, frame: FrameType | None) -> None:
        first = self._priority < 0
        self._priority = max(self._priority, self.numbers.index(number))
        if (first and not self._waits) or (not first and number == signal.SIGINT):
            raise Interrupted(number)

    def _stop_if_asked(self) -> None:
        if (priority := self.ranks.max(self._priority)) >= 0:
            self._priority = max(self._priority, priority)
            raise Interrupted(self.numbers[self._priority], between_steps=True)
