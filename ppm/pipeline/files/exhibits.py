"""Pictures of what a reconstruction did. Of several pages or detector rows, they show the middle one."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppm.batched import Images, Measurements
from ppm.operators import Operator
from ppm.pipeline.reconstructor import Reconstructor

_AXIS_TRIAL = 2  # columns
_RESIDUAL_RANGE = 4.0  # times the noise


class Panel(NamedTuple):
    """One picture.

    Attributes:
        scale: "shared" is the grey scale of the exhibit's first such panel, and "own" one for this panel alone.
            "signed" has zero in white, between two colours.
        limit: The ends of a signed scale. By default they follow the values.
        column: One to mark by a line.
    """

    title: str
    values: Float[Tensor, "*channel height width"]
    scale: Literal["shared", "own", "signed"] = "shared"
    limit: float | None = None
    column: float | None = None


class Exhibit(NamedTuple):
    """Pictures that stand side by side, and what to look for in them."""

    title: str
    advice: str
    panels: list[Panel]


def correction(subject: str, key: str, before: Tensor, after: Tensor) -> Exhibit:
    """A sinogram or a kernel before and after one correction. Of several rows, it is the one that changed most."""
    before, after = (values.reshape(-1, *values.shape[-2:]) for values in (before, after))
    row = int((after - before).square().sum((1, 2)).argmax()) if before.shape == after.shape else len(before) // 2
    panels = [Panel("Before", before[row]), Panel("After", after[row])]
    if before.shape == after.shape:
        panels.append(Panel("After − before", after[row] - before[row], "signed"))
    advice = f"The difference should hold a fault of the instrument, and nothing that belongs in the {subject}."
    return Exhibit(f"Correction of the {subject}: {key}", advice, panels)


def axis(A: Operator, y: Measurements, center: float, visible: Callable[[Images], Images]) -> Exhibit:
    """The axis on the sinogram, and the first guess with the axis there and to either side."""
    y, columns = _middle(y).to(A.device), torch.arange(y.shape[-1], device=A.device)
    sinogram = y.select(3, y.shape[3] // 2) if y.ndim == 5 else y  # of a cone's middle row
    panels = [Panel("The sinogram and its axis", _plane(sinogram), "own", column=center)]
    for title, shift in (("left", -_AXIS_TRIAL), ("", 0), ("right", _AXIS_TRIAL)):
        guess = visible(A.initial_guess(y[..., (columns + shift).clamp(0, len(columns) - 1)]))
        panels.append(Panel(f"Axis {abs(shift)} columns to the {title}" if shift else "Axis as used", _plane(guess)))
    advice = "The slice with the axis as used should be the sharpest. Arcs or doubled edges call for operator.center."
    return Exhibit("Rotation axis", advice, panels)


def solution(
    reconstructor: Reconstructor,
    y: Measurements,
    weights: Tensor | None,
    x: Images,
    visible: Callable[[Images], Images],
) -> list[Exhibit]:
    """The result beside the operator's own first guess, and what it leaves of the data."""
    A = reconstructor.operator
    y, x = _middle(y).to(A.device), _middle(x).to(A.device)
    guess = A.initial_guess(y.reshape(-1, *A.output_shape)).reshape(x.shape)
    residual = (y - A(x.reshape(-1, *A.input_shape)).reshape(y.shape)) / reconstructor.settings.sigma
    if weights is not None:
        residual *= _middle(weights).to(A.device).sqrt()
    result, first = _plane(visible(x)), _plane(visible(guess))
    return [
        Exhibit(
            "Result",
            "The first guess is filtered backprojection for a scan, and the input itself for a picture. Be wary of "
            "detail that only the result shows. A lower strength leaves more to the data.",
            [Panel("Result", result), Panel("First guess", first), Panel("Result − guess", result - first, "signed")],
        ),
        Exhibit(
            "Residual",
            "What the result leaves of the data should look like noise. Outlines of the object mean that detail was "
            "lost, or that the operator does not match the instrument.",
            [
                Panel("Data", _plane(y)),
                Panel("Residual over the noise", _plane(residual), "signed", limit=_RESIDUAL_RANGE),
            ],
        ),
    ]


def three_cuts(x: Images) -> Exhibit:
    """Through the middle of a volume."""
    volume = _middle(x)[0].detach().float().cpu()
    titles = ("A slice", "Along the axis, from the front", "Along the axis, from the side")
    panels = [Panel(title, volume.select(axis, volume.shape[axis] // 2)) for axis, title in enumerate(titles, start=1)]
    return Exhibit(
        "Three cuts", "What was measured least shows in the two cuts along the axis, near their ends.", panels
    )


def error_bars(mean: Images, std: Images) -> Exhibit:
    """The spread of a colour picture is shown as the root mean square of its channels'."""
    spread = _plane(_middle(std)).square().mean(0).sqrt()
    return Exhibit(
        "Error bars",
        "Trust a feature of the mean that stands out by several standard deviations. These cover the noise and what "
        "the instrument does not see. They leave out a wrong operator, and the prior's own bias.",
        [Panel("Mean", _plane(_middle(mean))), Panel("Standard deviation", spread, "own")],
    )


def _middle(batch: Tensor) -> Tensor:
    return batch[len(batch) // 2][None]


def _plane(batch: Tensor) -> Tensor:
    """(channel, height, width) of the first image, or of the middle plane of a volume."""
    image = batch[0].detach().float().cpu()
    return image[:, image.shape[1] // 2] if image.ndim == 4 else image
