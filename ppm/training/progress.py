"""One bar over the whole of training, or a line per validation where the output is a log file."""

from typing import Any

from pytorch_lightning import Callback
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from ppm.training.resumable import ResumableModule


class ShowProgress(Callback):
    def __init__(self, module: ResumableModule) -> None:
        self.module = module
        self.console = Console(stderr=True, markup=False, highlight=False)
        self.bar = Progress(
            TextColumn("training"),
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(elapsed_when_finished=True),
            TextColumn("{task.description}"),
            console=self.console,
            refresh_per_second=2,
            disable=not self.console.is_terminal,
        )
        self.task = self.bar.add_task("", total=module.recipe.total_steps, completed=module.step)

    def on_train_start(self, *hook_arguments: Any) -> None:
        self.bar.start()

    def on_train_batch_end(self, *hook_arguments: Any) -> None:
        self.bar.update(self.task, completed=self.module.step)

    def on_validation_end(self, *hook_arguments: Any) -> None:
        latest = next(row for row in reversed(self.module.history) if "val/loss" in row)
        status = f"validation loss {latest['val/loss']:.4g}"
        if "val/res_nrmse" in latest:
            status += f", Res-NRMSE on noise {latest['val/res_nrmse']:.2%}"
        if "val/res_nrmse_low" in latest:
            status += f" ({latest['val/res_nrmse_low']:.2%} and {latest['val/res_nrmse_high']:.2%} at the ends)"
        if "val/gain_grey" in latest:
            status += f", gains {latest['val/gain_grey']:.2f} dB in grey and {latest['val/gain_colour']:.2f} in colour"
        self.bar.update(self.task, description=status)
        if self.bar.disable:
            self.console.print(f"step {self.module.step}/{self.module.recipe.total_steps}: {status}", soft_wrap=True)

    def on_train_end(self, *hook_arguments: Any) -> None:
        if not self.bar.disable:
            self.bar.stop()

    def on_exception(self, *hook_arguments: Any) -> None:
        self.on_train_end()
