"""Lightning callbacks that evaluate the best weights when training ends, and optionally every few epochs.

They work on rank zero alone. The module being trained provides ``proximal_map(best=True)``.
"""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import WandbLogger

from ppm.checks import whole_number
from ppm.evaluation.consensus import evaluate_mace
from ppm.evaluation.protocol import Progress, Protocol, no_progress
from ppm.evaluation.report import Findings, write_report
from ppm.evaluation.results import Row
from ppm.evaluation.standalone import evaluate_standalone
from ppm.evaluation.terminal import announce, progress_bars


@dataclass
class Evaluation:
    """What the callbacks of one run share. The measuring ones fill ``findings``, and the reporting one empties it."""

    protocol: Protocol
    operator: str
    folder: Path
    findings: Findings | None = None


class _Measurement(Callback, ABC):
    def __init__(self, evaluation: Evaluation, every_n_epochs: int | None = None) -> None:
        self.evaluation = evaluation
        self.every_n_epochs = None if every_n_epochs is None else whole_number("every_n_epochs", every_n_epochs)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epochs = trainer.current_epoch + 1
        is_due = self.every_n_epochs and epochs % self.every_n_epochs == 0 and epochs != trainer.max_epochs
        if is_due and trainer.is_global_zero:
            self._measure(self._findings(pl_module), no_progress)

    # Unlike on_train_end, this is called even when no training step was left to take.
    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            with progress_bars() as progress:
                self._measure(self._findings(pl_module), progress)

    def _findings(self, module: Any) -> Findings:
        shared = self.evaluation
        if shared.findings is None:
            shared.findings = Findings(module.proximal_map(best=True), shared.protocol, shared.operator)
        return shared.findings

    @abstractmethod
    def _measure(self, findings: Findings, progress: Progress) -> None: ...


class StandaloneEvaluation(_Measurement):
    """Measures each map's Res-NRMSE and time for one call."""

    def _measure(self, findings: Findings, progress: Progress) -> None:
        findings.standalone = evaluate_standalone(findings.F, findings.protocol, progress)


class MaceEvaluation(_Measurement):
    """Measures each map as MACE's data agent."""

    def _measure(self, findings: Findings, progress: Progress) -> None:
        findings.mace = evaluate_mace(findings.F, findings.protocol, progress)


class EvaluationReport(Callback):
    """Writes, prints and logs what the callbacks before it have measured."""

    def __init__(self, evaluation: Evaluation) -> None:
        self.evaluation = evaluation

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._publish(trainer, self.evaluation.folder / "evaluations" / f"epoch_{trainer.current_epoch + 1:04d}")

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if findings := self._publish(trainer, self.evaluation.folder):
            announce(findings.results(), self.evaluation.folder)

    def _publish(self, trainer: Trainer, folder: Path) -> Findings | None:
        findings, self.evaluation.findings = self.evaluation.findings, None
        if findings is not None:
            figures = write_report(findings, folder)
            for logger in trainer.loggers:
                if isinstance(logger, WandbLogger):
                    _log(logger, findings.results().rows, figures, trainer.global_step)
        return findings


def _log(logger: WandbLogger, rows: list[Row], figures: list[Path], step: int) -> None:
    columns = [field.name for field in dataclasses.fields(Row)]
    logger.log_table("eval/table", columns, [list(dataclasses.astuple(row)) for row in rows], step=step)
    for path in figures:
        logger.log_image(f"eval/{path.stem}", [str(path)], step=step)
    values = {f"eval/{row.method}/{key}": getattr(row, key) for row in rows for key in columns[2:]}
    logger.log_metrics({key: value for key, value in values.items() if value is not None}, step)
