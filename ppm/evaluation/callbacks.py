"""Lightning callbacks that evaluate the best weights when training ends, and optionally every few epochs.

They work on rank zero alone. The module being trained provides ``proximal_map(best=True)``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from ppm.checks import whole_number
from ppm.errors import InputError
from ppm.evaluation.consensus import evaluate_mace
from ppm.evaluation.findings import Findings
from ppm.evaluation.image_sets import load_images
from ppm.evaluation.journal import UNFINISHED
from ppm.evaluation.protocol import Protocol
from ppm.evaluation.standalone import evaluate_standalone
from ppm.evaluation.timing import Progress, no_progress
from ppm.reconstruction import TotalVariation


@dataclass
class Evaluation:
    """What the callbacks of one run share. The measuring ones fill ``findings``, and the reporting one empties it.

    Attributes:
        protocol: By default the sample images, with total variation at the map's γ as the prior.
        operator: The name that the rows carry; by default that of the operator's class.
        folder: Where the files go; by default ``evaluation`` in the Trainer's ``log_dir``.
        progress: Opens a display of the last evaluation's progress.
        config: The settings that the results carry.
    """

    protocol: Protocol | None = None
    operator: str | None = None
    folder: Path | None = None
    progress: Callable[[], AbstractContextManager[Progress]] = lambda: nullcontext(no_progress)
    findings: Findings | None = None
    config: Mapping[str, Any] = field(default_factory=dict)

    @property
    def unfinished(self) -> Path | None:
        """Where the last evaluation keeps each finished image until its report is written."""
        return self.folder and self.folder / UNFINISHED

    def prepare(self, trainer: Trainer, module: Any) -> None:
        """Settle the defaults before training, so that nothing is found wanting after it."""
        if not hasattr(module, "proximal_map"):
            raise InputError(f"The evaluation needs a PPMModule, but {type(module).__name__} has no proximal_map().")
        if self.folder is None:
            self.folder = Path(trainer.log_dir or trainer.default_root_dir) / "evaluation"
        if self.protocol is None and trainer.is_global_zero:
            F = module.proximal_map(best=True)
            self.protocol = Protocol(load_images("samples", F.operator), TotalVariation(F.gamma))

    def of(self, module: Any) -> Findings:
        """The findings under way, or new ones for the module's best weights."""
        if self.findings is None:
            assert self.protocol is not None
            F = module.proximal_map(best=True)
            self.findings = Findings(F, self.protocol, self.operator or type(F.operator).__name__, config=self.config)
        return self.findings


class _EvaluationStage(Callback, ABC):
    def __init__(self, evaluation: Evaluation, every_n_epochs: int | None = None) -> None:
        self.evaluation = evaluation
        self.every_n_epochs = None if every_n_epochs is None else whole_number("every_n_epochs", every_n_epochs)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.evaluation.prepare(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epochs = trainer.current_epoch + 1
        is_due = self.every_n_epochs and epochs % self.every_n_epochs == 0 and epochs != trainer.max_epochs
        if is_due and trainer.is_global_zero:
            self._measure(self.evaluation.of(pl_module), no_progress, None)

    # Unlike on_train_end, this is called even when no training step was left to take.
    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            with self.evaluation.progress() as progress:
                self._measure(self.evaluation.of(pl_module), progress, self.evaluation.unfinished)

    @abstractmethod
    def _measure(self, findings: Findings, progress: Progress, unfinished: Path | None) -> None: ...


class StandaloneEvaluation(_EvaluationStage):
    """A callback that measures each method's Res-NRMSE and time for one call. `evaluation_callbacks` makes one.

    Args:
        evaluation: The `Evaluation` that it shares with the other callbacks.
        every_n_epochs: Also measure during training, and not only when ``fit`` ends.
    """

    def _measure(self, findings: Findings, progress: Progress, unfinished: Path | None) -> None:
        findings.standalone = evaluate_standalone(findings.F, findings.protocol, progress, unfinished)


class MaceEvaluation(_EvaluationStage):
    """A callback that measures each method as MACE's data step. `evaluation_callbacks` makes one.

    Args:
        evaluation: The `Evaluation` that it shares with the other callbacks.
        every_n_epochs: Also measure during training, and not only when ``fit`` ends.
    """

    def _measure(self, findings: Findings, progress: Progress, unfinished: Path | None) -> None:
        findings.mace = evaluate_mace(findings.F, findings.protocol, progress, unfinished)
