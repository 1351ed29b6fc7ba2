"""How a reconstruction went, over all its blocks or pages: shown, and recorded in the file."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ppm.cli.reconstruct.display import report
from ppm.pipeline import MisfitWarning, Reconstructor
from ppm.pipeline.iteration import UNSETTLED
from ppm.pipeline.result import complaint, span
from ppm.prox import ConvergenceWarning

_FOR_EACH_IMAGE = ("misfit", "explained", "iterations", "settled")
Outcome = dict[str, Any]  # JSON values


def solve(
    reconstructor: Reconstructor, y: Tensor, weights: Tensor | None, progress: Callable[[float], None]
) -> tuple[Tensor, Outcome]:
    """The images, and their outcome. A poor fit is left for `conclude`, which warns once for the whole file."""
    with warnings.catch_warnings(action="ignore", category=MisfitWarning):
        warnings.filterwarnings("ignore", re.escape(UNSETTLED))
        result = reconstructor(y, weights=weights, progress=progress)
    outcome = {key: getattr(result, key).tolist() for key in _FOR_EACH_IMAGE}
    return result.value, outcome | {"data step": result.assumed["data step"]}


def conclude(outcomes: Sequence[Outcome], iterations_are_given: bool) -> str:
    """Show how it went, and return the note for the result's file."""
    misfit, explained, iterations, settled = (
        [value for outcome in outcomes for value in outcome[key]] for key in _FOR_EACH_IMAGE
    )
    ending = "as given" if iterations_are_given else "until settled" if all(settled) else "still changing"
    fit = f"the residual is {span(misfit, '.2f')} times the noise"
    report(
        {"MACE": f"{span(iterations, 'd')} iterations, {ending}", "data step": outcomes[-1]["data step"], "fit": fit}
    )
    if ending == "still changing":
        warnings.warn(UNSETTLED, ConvergenceWarning, stacklevel=2)
    if all(explained):
        return f"Reconstructed by deep-ppm; {fit}."
    warning = complaint(torch.tensor(misfit), torch.tensor(explained))
    warnings.warn(warning, MisfitWarning, stacklevel=2)
    return f"Reconstructed by deep-ppm. {warning}"
