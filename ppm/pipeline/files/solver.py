"""What the pages or blocks of a file share: how each is solved, and how all of them went."""

import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ppm.operators import Operator
from ppm.pipeline.files.exhibits import Exhibit
from ppm.pipeline.iteration import UNSETTLED
from ppm.pipeline.reconstructor import Reconstructor
from ppm.pipeline.result import MisfitWarning, Posterior, complaint, span
from ppm.pipeline.sampler import Sampler
from ppm.prox import ConvergenceWarning

_FOR_EACH_IMAGE = ("misfit", "explained", "iterations", "settled")
_OF_SAMPLES = ("samples", "error bars")
_SMALL_ENOUGH_TO_CERTIFY = 2**16  # values; a certified solution may take longer than the whole reconstruction
Outcome = dict[str, Any]  # JSON values


@dataclass(frozen=True)
class Solver:
    """Makes a file's ``Reconstructor`` from ``options``, the keywords of ``ppm.reconstruct``.

    Attributes:
        report: Takes what was assumed or found, by topic, as soon as it is known.
        progress: Given a count and its unit, opens a function that takes how many are done.
        exhibit: Takes pictures of what was done. Without it, none are made.
        sampling: ``count`` and ``seed``, for the mean and the standard deviation of ``ppm.sample`` instead.
    """

    options: dict[str, Any]
    device: torch.device
    report: Callable[[Mapping[str, str]], None]
    progress: Callable[[int, str], AbstractContextManager[Callable[[float], None]]]
    exhibit: Callable[[Exhibit], None] | None = None
    sampling: dict[str, Any] | None = None

    def reconstructor(self, A: Operator, **keywords: Any) -> Reconstructor:
        options = self.options | keywords
        asks_for_accuracy = options["steps"] or options["tol"] or options["map"] is not None
        certify = bool(asks_for_accuracy or math.prod(A.input_shape) <= _SMALL_ENOUGH_TO_CERTIFY)
        kind = Sampler if self.sampling else Reconstructor
        return kind(A.to(self.device), certify=certify, **options, **self.sampling or {})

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
            | {topic: outcomes[-1][topic] for topic in _OF_SAMPLES if self.sampling}
        )
        if ending == "still changing":
            warnings.warn(UNSETTLED, ConvergenceWarning, stacklevel=2)
        if all(explained):
            return f"Reconstructed by deep-ppm; {fit}."
        warning = complaint(torch.tensor(misfit), torch.tensor(explained))
        warnings.warn(warning, MisfitWarning, stacklevel=2)
        return f"Reconstructed by deep-ppm. {warning}"


def std_path(output: Path) -> Path:
    """Where the standard deviation goes, in a format that holds floats."""
    return output.with_name(f"{output.stem}-std{'.npy' if output.suffix.lower() == '.npy' else '.tif'}")


def std_note(note: str) -> str:
    return f"The standard deviation of samples from the posterior. {note}"


def solve(
    reconstructor: Reconstructor, y: Tensor, weights: Tensor | None, progress: Callable[[float], object]
) -> tuple[Tensor, Tensor | None, Outcome]:
    """The images, their standard deviation if they were sampled, and their outcome.

    A poor fit is left for `conclude`, which warns once for the whole file.
    """
    with warnings.catch_warnings(action="ignore", category=MisfitWarning):
        warnings.filterwarnings("ignore", re.escape(UNSETTLED))
        result = reconstructor(y, weights=weights, progress=progress)
    outcome = {key: getattr(result, key).tolist() for key in _FOR_EACH_IMAGE}
    outcome |= {topic: result.assumed[topic] for topic in ("data step", *_OF_SAMPLES) if topic in result.assumed}
    return result.value, result.std if isinstance(result, Posterior) else None, outcome
