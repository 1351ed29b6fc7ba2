"""Comparing the learned map with the classical ones on real images: alone, and inside MACE."""

from ppm.evaluation.image_sets import ImageSet, load_images
from ppm.evaluation.metrics import NRMSE, ResidualNRMSE
from ppm.evaluation.protocol import Protocol
from ppm.evaluation.report import Findings, evaluate, write_report
from ppm.evaluation.results import Results, Row

__all__ = [
    "NRMSE",
    "Findings",
    "ImageSet",
    "Protocol",
    "ResidualNRMSE",
    "Results",
    "Row",
    "evaluate",
    "load_images",
    "write_report",
]
