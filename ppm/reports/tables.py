"""The results table as text, which the terminal and the page then lay out."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ppm.evaluation.results import Results, Row

LABELS = {
    "analytic": "analytic",
    "gauss_newton": "Gauss–Newton",
    "cg": "CG",
    "gd": "GD",
    "ppm": "deep PPM",
    "ppm_refined": "deep PPM, refined",
    "ppm_warm": "deep PPM, warm",
    "cg_warm": "CG, warm",
    "start": "starting image",
}


class Column(NamedTuple):
    key: str
    title: str
    scale: float = 1
    decimals: int | None = None


COLUMNS = (
    Column("res_nrmse", "Res-NRMSE %", 100),
    Column("prox_ms", "map ms"),
    Column("mace_nrmse_ref", "MACE vs reference %", 100),
    Column("mace_nrmse_gt", "MACE vs truth %", 100),
    Column("mace_psnr", "PSNR dB", decimals=2),
    Column("mace_ssim", "SSIM", decimals=3),
    Column("mace_s", "MACE s"),
    Column("mace_data_ms", "data steps ms"),
)


class Line(NamedTuple):
    cells: list[str]
    stressed: bool = False
    starts_group: bool = False


@dataclass(frozen=True)
class Table:
    """Plain text throughout. The first ``text_columns`` columns hold words, the others numbers."""

    title: str
    headings: list[str]
    text_columns: int
    lines: list[Line]
    notes: list[str] = field(default_factory=list)


def number(value: float | None, column: Column) -> str:
    if value is None:
        return "–"
    value *= column.scale
    if column.decimals is not None:
        return f"{value:.{column.decimals}f}"
    if 0 < value < 0.0005:
        return "<0.001"
    return f"{value:.{3 if value < 0.1 else 2 if value < 100 else 0}f}"


def numbers(row: Row) -> list[str]:
    return [number(getattr(row, column.key), column) for column in COLUMNS]


def method_label(method: str, results: Results) -> str:
    if method == "cg_warm" and results.reference == "gauss_newton":
        return "Gauss–Newton, warm"
    return LABELS.get(method, method) + " (reference)" * (method == results.reference)


def results_table(results: Results) -> Table:
    return Table(
        f"{results.operator}: σ = {results.sigma:g}, γ = {results.gamma:g}, network {results.network}",
        ["method", *(column.title for column in COLUMNS)],
        1,
        [
            Line([method_label(row.method, results), *numbers(row)], row.method == "ppm", row.method == "start")
            for row in results.rows
        ],
        [conditions(results), *_definitions(results)],
    )


def conditions(results: Results, with_prior: bool = True) -> str:
    text = f"Test set: {results.test_set} ({len(results.images)})."
    if "sigma" in results.settings:
        text += f" Its measurements have noise of {results.settings['sigma']:g}, whatever the map's σ."
    if results.mace_images:
        iterations = results.settings.get("mace_iterations", math.nan)
        text += f" MACE: {iterations:g} iterations on {results.mace_images} of them"
        text += f", with {results.prior}." if with_prior else "."
    return " ".join([text, f"Times are for one image, on {results.hardware}.", *map(str, results.notes)])


def _definitions(results: Results) -> list[str]:
    parts = ["PSNR and SSIM are of MACE's result against the truth."] if results.row("start") else []
    if results.row("ppm_refined"):
        goal = "the gradient is within" if results.reference == "gauss_newton" else "certified to"
        parts.append(f"Refined: iterated until {goal} {100 * results.settings['refine_tol']:g} %.")
    if results.row("ppm_warm") or results.row("cg_warm"):
        steps = results.settings["warm_steps"]
        parts.append(f"Warm: {steps:g} step{'s' * (steps != 1)} a call, from where the last call ended.")
    return [" ".join(parts)] if parts else []
