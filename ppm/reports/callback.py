"""The Lightning callback that writes and logs an evaluation, and the whole set of callbacks in one call."""

import dataclasses
import os
import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import Logger, WandbLogger

from ppm.errors import InputError
from ppm.evaluation.callbacks import Evaluation, MaceEvaluation, StandaloneEvaluation
from ppm.evaluation.protocol import Protocol
from ppm.evaluation.results import Results, Row
from ppm.reports.run_report import write_report
from ppm.reports.terminal import announce, progress_bars
from ppm.training.ranks import StartedRanks


def evaluation_callbacks(
    protocol: Protocol | None = None,
    *,
    folder: str | os.PathLike[str] | None = None,
    name: str | None = None,
    every_n_epochs: int | None = None,
    mace_every_n_epochs: int | None = None,
    show: bool = False,
    config: Mapping[str, Any] | None = None,
) -> list[Callback]:
    """Callbacks for any Trainer, which evaluate a `PPMModule`'s best weights when ``fit`` ends.

    The operator, σ and γ are the module's. Afterwards the last callback holds the ``results``. Every logger gets the
    numbers, as ``eval/ppm/res_nrmse`` and so on, and W&B also gets the table and the figures.

    Args:
        protocol: The images, the prior and the settings. By default the samples, with total variation at γ.
        folder: Where the files go. By default ``evaluation`` in the Trainer's ``log_dir``.
        name: What the rows call the operator.
        every_n_epochs: Also measure single calls during training, into ``evaluations/epoch_NNNN``.
        mace_every_n_epochs: The same for the MACE evaluation.
        show: Print the progress and the table.
        config: Any settings of yours, which the results then carry. ``ppm report`` compares runs by them.

    Raises:
        InputError: If ``protocol`` is not a `Protocol`, or a period is not a positive whole number.
    """
    if protocol is not None and not isinstance(protocol, Protocol):
        raise InputError(
            f"protocol must be a Protocol or None, not {type(protocol).__name__}. "
            "The callbacks take the operator, σ and γ from the module."
        )
    evaluation = Evaluation(protocol, name, None if folder is None else Path(folder), config=config or {})
    if show:
        evaluation.progress = progress_bars
    callbacks: list[Callback] = [StandaloneEvaluation(evaluation, every_n_epochs)]
    if protocol is None or protocol.mace_count:
        callbacks.append(MaceEvaluation(evaluation, mace_every_n_epochs))
    return [*callbacks, EvaluationReport(evaluation, show)]


class EvaluationReport(Callback):
    """A callback that writes and logs what those before it have measured. `evaluation_callbacks` makes one.

    Args:
        evaluation: The `Evaluation` that it shares with them.
        show: Print the table.

    Attributes:
        results: The latest `Results`. After ``fit``, every process has them.
    """

    def __init__(self, evaluation: Evaluation, show: bool = False) -> None:
        self.evaluation = evaluation
        self.show = show
        self.results: Results | None = None

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._publish(trainer, f"evaluations/epoch_{trainer.current_epoch + 1:04d}", show=False)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._publish(trainer, ".", self.show)
        if trainer.is_global_zero and self.evaluation.unfinished:
            shutil.rmtree(self.evaluation.unfinished, ignore_errors=True)
        # A user's script goes on in every process. Those of ppm train wait on the host, and need no results.
        if trainer.world_size > 1 and not isinstance(
            getattr(trainer.strategy, "cluster_environment", None), StartedRanks
        ):
            self.results = trainer.strategy.broadcast(self.results)

    def _publish(self, trainer: Trainer, subfolder: str, show: bool) -> None:
        findings, self.evaluation.findings = self.evaluation.findings, None
        if findings is None or self.evaluation.folder is None:
            return
        folder = self.evaluation.folder / subfolder
        figures = write_report(findings, folder)
        self.results = findings.results()
        if show:
            announce(self.results, folder)
        log_evaluation(trainer.loggers, self.results, figures, trainer.global_step)


def log_evaluation(loggers: list[Logger], results: Results, figures: list[Path], step: int) -> None:
    for logger in loggers:
        try:
            _log(logger, results, figures, step)
        except Exception as error:  # The results are on disk, and no logger is worth a finished run.
            warnings.warn(f"{type(logger).__name__} did not take the evaluation: {error}", stacklevel=1)


def _log(logger: Logger, results: Results, figures: list[Path], step: int) -> None:
    rows = results.rows
    columns = [field.name for field in dataclasses.fields(Row)]
    values = {f"eval/{row.method}/{key}": getattr(row, key) for row in rows for key in columns[2:]}
    values["eval/refined"] = float(results.refined)
    logger.log_metrics({key: value for key, value in values.items() if value is not None}, step)
    logger.save()
    if isinstance(logger, WandbLogger):
        for path in figures:
            logger.log_image(f"eval/{path.stem}", [str(path)], step=step)
        cells = [[*dataclasses.astuple(row), results.refined] for row in rows]
        logger.log_table("eval/table", [*columns, "refined"], cells, step=step)
