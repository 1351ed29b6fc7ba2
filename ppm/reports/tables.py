"""The results table as text, which the terminal and the page then lay out."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ppm.evaluation.results import Results, Row

REFINED = "†"
REFINED_NOTE = "This σ/γ is not one that the map was trained for, so it is refined to 1 %, not called once."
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
    """``sign`` is 1 where less is better, −1 where more is, and 0 for a time, in which no best is named."""

    key: str
    title: str
    scale: float = 1
    decimals: int | None = None
    sign: int = 0


COLUMNS = (
    Column("res_nrmse", "Res-NRMSE %", 100, sign=1),
    Column("prox_ms", "map ms"),
    Column("mace_nrmse_ref", "MACE vs reference %", 100, sign=1),
    Column("mace_nrmse_gt", "MACE vs truth %", 100, sign=1),
    Column("mace_psnr", "PSNR dB", decimals=2, sign=-1),
    Column("mace_ssim", "SSIM", decimals=3, sign=-1),
    Column("mace_s", "MACE s"),
    Column("mace_data_ms", "data steps ms"),
)
ERRORS = tuple(column for column in COLUMNS if "nrmse" in column.key)


class Line(NamedTuple):
    cells: list[str]
    stressed: bool = False
    starts_group: bool = False
    bold: frozenset[int] = frozenset()  # the positions of single cells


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


def stacked(heading: str, most: int = 3) -> list[str]:
    """A heading in up to ``most`` lines, which keeps its column narrow."""
    words = heading.split()
    if most == 2 and len(words) > 2:
        return [" ".join(words[:-2]), " ".join(words[-2:])]
    return [line for line in (" ".join(words[:-2]), *words[-2:]) if line] or [""]


def numbers(row: Row) -> list[str]:
    return [number(getattr(row, column.key), column) for column in COLUMNS]


def method_label(method: str, results: Results) -> str:
    if method == "cg_warm" and results.reference == "gauss_newton":
        return "Gauss–Newton, warm"
    mark = f" {REFINED}" * (method == "ppm" and results.refined)
    return LABELS.get(method, method) + " (reference)" * (method == results.reference) + mark


def results_table(results: Results) -> Table:
    return Table(
        f"{results.operator}: σ = {results.sigma:g}, γ = {results.gamma:g}, network {results.network}",
        ["method", *(column.title for column in COLUMNS)],
        1,
        [
            Line([method_label(row.method, results), *numbers(row)], row.method == "ppm", row.method == "start")
            for row in results.rows
        ],
        [conditions(results), *[f"{REFINED} {REFINED_NOTE}"] * results.refined, *_definitions(results)],
    )


def conditions(results: Results, prior: str | None = None) -> str:
    text = f"Test set: {results.test_set} ({len(results.images)})."
    if "sigma" in results.settings:
        text += f" Its measurements have noise of {results.settings['sigma']:g}, whatever the map's σ."
    if results.mace_images:
        iterations = results.settings.get("mace_iterations", math.nan)
        text += f" MACE: {iterations:g} iterations on {results.mace_images} of them, with {prior or results.prior}."
    notes = [str(note) for note in results.notes if note != REFINED_NOTE]  # where version 2 kept it
    return " ".join([text, f"Times are for one image, on {results.hardware}.", *notes])


def origin(results: Results) -> str:
    """The provenance in words."""
    if not (record := results.provenance):
        return "Not recorded: these results are from an older version."
    versions = ", ".join(f"{name} {number}" for name, number in record.get("versions", {}).items() if number)
    state = "clean" if record.get("clean") else "with uncommitted changes"
    commit = f"at commit {record['commit']}, {state}" if record.get("commit") else "outside a Git repository"
    return f"{record.get('command')} — run {commit}, on {record.get('device')}, with {versions}."


def _definitions(results: Results) -> list[str]:
    parts = ["PSNR and SSIM are of MACE's result against the truth."] if results.row("start") else []
    if results.row("ppm_refined"):
        goal = "the gradient is within" if results.reference == "gauss_newton" else "certified to"
        parts.append(f"Refined: iterated until {goal} {100 * results.settings['refine_tol']:g} %.")
    if results.row("ppm_warm") or results.row("cg_warm"):
        steps = results.settings["warm_steps"]
        parts.append(f"Warm: {steps:g} step{'s' * (steps != 1)} a call, from where the last call ended.")
    return [" ".join(parts)] if parts else []
