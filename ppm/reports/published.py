"""The table of Duba-Sullivan, Reid, Bouman and Buzzard, "Deep Pseudo-Proximal Map", to set ours beside."""

from collections.abc import Sequence

from ppm.errors import InputError
from ppm.evaluation.results import Results
from ppm.reports.tables import COLUMNS, Line, Table, method_label, number

_KEYS = ("res_nrmse", "prox_ms", "mace_nrmse_ref", "mace_nrmse_gt", "mace_s")
_COLUMNS = [column for column in COLUMNS if column.key in _KEYS]
# As printed: Res-NRMSE %, map ms, MACE vs reference %, MACE vs truth %, MACE s.
PUBLISHED: dict[str, dict[str, tuple[str | None, ...]]] = {
    "deblur": {
        "analytic": (None, None, None, "5.63", "21.6"),
        "cg": ("0.02", "8.9", "0.20", "5.63", "21.8"),
        "gd": ("0.05", "40.0", "0.21", "5.63", "22.1"),
        "ppm": ("6.02", "7.6", "0.34", "5.64", "21.7"),
    },
    "sr": {
        "analytic": (None, None, None, "13.28", "21.2"),
        "cg": ("0.01", "3.7", "0.03", "13.28", "21.2"),
        "gd": ("0.01", "55.6", "0.04", "13.28", "22.0"),
        "ppm": ("5.88", "7.5", "0.14", "13.29", "21.2"),
    },
    "xct": {
        "cg": (None, "710.1", None, "7.20", "9.7"),
        "gd": ("0.10", "6011.6", "0.11", "7.20", "62.3"),
        "ppm": ("11.77", "38.7", "0.70", "7.29", "4.3"),
    },
}
SIGMA, GAMMA = 0.01, 0.05


def _has_published_noise(results: Results) -> bool:
    return (results.sigma, results.settings.get("sigma", SIGMA), results.gamma) == (SIGMA, SIGMA, GAMMA)


def published_table(runs: Sequence[tuple[str, Results]]) -> Table:
    """The named runs that have a published counterpart, with the published figure in brackets after each of ours."""
    comparable = [(name, r) for name, r in runs if r.operator in PUBLISHED and _has_published_noise(r)]
    if not comparable:
        raise InputError(
            f"The published table covers {', '.join(PUBLISHED)} at sigma={SIGMA} and gamma={GAMMA}, "
            "and none of these runs has results for that. Leave out published=true."
        )
    lines = []
    for name, results in comparable:
        for k, (method, theirs) in enumerate(PUBLISHED[results.operator].items()):
            row = results.row(method)
            ours = [number(getattr(row, column.key, None), column) for column in _COLUMNS]
            cells = [f"{a} ({b})" if b else a for a, b in zip(ours, theirs, strict=True)]
            lines.append(Line(["" if k else name, method_label(method, results), *cells], method == "ppm", k == 0))
    note = (
        "The published figures are from the full DRUNet on one A100, with 50 DIV2K crops and 28 LoDoPaB slices. "
        "Times compare only within one machine, and errors against the truth only on the same images and noise."
    )
    return Table("Ours (published)", ["run", "method", *(column.title for column in _COLUMNS)], 2, lines, [note])
