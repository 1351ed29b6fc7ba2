"""Comparing the learned map with the classical ones on real images: alone, and inside MACE."""

import importlib
from typing import TYPE_CHECKING, Any

from ppm.evaluation.findings import Findings, evaluate
from ppm.evaluation.image_sets import ImageSet, load_images
from ppm.evaluation.metrics import NRMSE, ResidualNRMSE
from ppm.evaluation.protocol import Protocol
from ppm.evaluation.results import Results, Row

if TYPE_CHECKING:
    from ppm.evaluation.callbacks import Evaluation, MaceEvaluation, StandaloneEvaluation
    from ppm.reports.callback import EvaluationReport, evaluation_callbacks
    from ppm.reports.run_report import write_report

__all__ = [
    "NRMSE",
    "Evaluation",
    "EvaluationReport",
    "Findings",
    "ImageSet",
    "MaceEvaluation",
    "Protocol",
    "ResidualNRMSE",
    "Results",
    "Row",
    "StandaloneEvaluation",
    "evaluate",
    "evaluation_callbacks",
    "load_images",
    "write_report",
]

_ON_FIRST_USE = {
    "Evaluation": "ppm.evaluation.callbacks",
    "MaceEvaluation": "ppm.evaluation.callbacks",
    "StandaloneEvaluation": "ppm.evaluation.callbacks",
    "EvaluationReport": "ppm.reports.callback",
    "evaluation_callbacks": "ppm.reports.callback",
    "write_report": "ppm.reports.run_report",
}


def __getattr__(name: str) -> Any:
    """Lightning takes seconds to import, and `ppm.reports` imports this package."""
    if name in _ON_FIRST_USE:
        return getattr(importlib.import_module(_ON_FIRST_USE[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
