"""What the pages or blocks of a file share: how each is solved, and how all of them went."""

import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ppm.operators import Operator
from ppm.pipeline.files.exhibits import Exhibit
from ppm.pipeline.iteration import UNSETTLED
from ppm.pipeline.reconstructor import Reconstructor
from ppm.pipeline.result import MisfitWarning, complaint, span
from ppm.prox import ConvergenceWarning

_FOR_EACH_IMAGE = ("misfit", "explained", "iterations", "settled")
_SMALL_ENOUGH_TO_CERTIFY = 2**16  # values; a certified solution may take longer than the whole reconstruction
Outcome = dict[str, Any]  # JSON values


@dataclass(frozen=True)
class Solver:
    """Makes a file's ``Reconstructor`` from ``options``, the keywords of ``ppm.reconstruct``.

    Attributes:
        report: Takes what was assumed or found, by topic, as soon as it is known.
        progress: Given a count and its unit, opens a function that takes how many are done.
        exhibit: Takes pictures of what was done. Without it, none are made.
    """

    options: dict[str, Any]
    device: torch.device
    report: Callable[[Mapping[str, str]], None]
    progress: Callable[[int, str], AbstractContextManager[Callable[[float], None]]]
    exhibit: Callable[[Exhibit], None] | None = None

    def reconstructor(self, A: Operator, **keywords: Any) -> Reconstructor:
        options = self.options | keywords
        asks_for_accuracy = options["steps"] or options["tol"] or options["map"] is not None
        certify = bool(asks_for_accuracy or math.prod(A.input_shape) <= _SMALL_ENOUGH_TO_CERTIFY)
        return Reconstructor(A.to(self.device), certify=certify, **options)

    def conclude(self, outcomes: Sequence[Outcome]) -> str:
        """Report how it went, and return the note for the result's file."""
        misfit, explained, iterations, settled = (
            [value for outcome in outcomes for value in outcome[key]] for key in _FOR_EACH_IMAGE
        )
        is_given = self.options["iterations"] is not None
        ending = "as given" if is_given else "until settled" if all(settled) else "still changing"
        fit = f"the residual is {span(misfit, '.2f')} times the noise"
        self.report(
            {
                "MACE": f"{span(iterations, 'd')} iterations, {ending}",
                "data step": outcomes[-1]["data step"],
                "fit": fit,
            }
        )
        if ending == "still changing":
            warnings.warn(UNSETTLED, ConvergenceWarning, stacklevel=2)
        if all(explained):
            return f"Reconstructed by deep-ppm; {fit}."
        warning = complaint(torch.tensor(misfit), torch.tensor(explained))
        warnings.warn(warning, MisfitWarning, stacklevel=2)
        return f"Reconstructed by deep-ppm. {warning}"


def solve(
    reconstructor: Reconstructor, y: Tensor, weights: Tensor | None, progress: Callable[[float], None]
) -> tuple[Tensor, Outcome]:
    """The images, and their outcome. A poor fit is left for `conclude`, which warns once for the whole file."""
    with warnings.catch_warnings(action="ignore", category=MisfitWarning):
        warnings.filterwarnings("ignore", re.escape(UNSETTLED))
        result = reconstructor(y, weights=weights, progress=progress)
    outcome = {key: getattr(result, key).tolist() for key in _FOR_EACH_IMAGE}
    return result.value, outcome | {"data step": result.assumed["data step"]}
