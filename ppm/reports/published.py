"""The table of Duba-Sullivan, Reid, Bouman and Buzzard, "Deep Pseudo-Proximal Map", to set ours beside."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from ppm import operators
from ppm.errors import InputError
from ppm.evaluation.image_sets import listed
from ppm.evaluation.results import Results
from ppm.operators.verification import probe_response
from ppm.reports.axes import flattened, operator_of
from ppm.reports.series import OLD, Member
from ppm.reports.tables import COLUMNS, REFINED, REFINED_NOTE, Line, Table, method_label, number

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
_GAUSSIAN = {"_target_": "ppm.operators.gaussian_kernel"}
_PICTURE = {"shape": [3, 256, 256], "boundary": "circular"}
OPERATORS: dict[str, dict[str, Any]] = {
    "deblur": {"_target_": "ppm.operators.Blur", "kernel": _GAUSSIAN | {"size": 7, "std": 1.0}, **_PICTURE},
    "sr": {
        "_target_": "ppm.operators.SuperResolution",
        "kernel": _GAUSSIAN | {"size": 13, "std": 2.0},
        "factor": 4,
        **_PICTURE,
    },
    "xct": {
        "_target_": "ppm.operators.ParallelBeam",
        "shape": [1, 128, 128],
        "angles": 60,
        "normalize": True,
        "backend": "auto",
    },
}
_MACE: dict[str, Any] = {"prior": "bm3d", "prior.sigma": None, "prior.stride": 3}
_MACE |= {"eval.mace_iterations": 10, "eval.mace_rho": 0.5, "eval.mace_data_weight": 0.5}


def published_table(members: Sequence[Member]) -> Table:
    """The runs of a published problem, with the published figure in brackets after each of ours."""
    lines, others = [], []
    notes = [
        "The published figures are from the full DRUNet on one A100, with 50 DIV2K crops and 28 LoDoPaB slices. "
        "Times compare only within one machine, and errors against the truth only on the same images and noise."
    ]
    for member in members:
        run, results, _ = member
        if (problem := _problem_of(member)) is None:
            others.append(run.name)
            continue
        name = run.name + f" {OLD}" * (results.identity is None)
        for k, (method, theirs) in enumerate(PUBLISHED[problem].items()):
            row = results.row(method)
            ours = [number(getattr(row, column.key, None), column) for column in _COLUMNS]
            cells = [f"{a} ({b})" if b else a for a, b in zip(ours, theirs, strict=True)]
            lines.append(Line(["" if k else name, method_label(method, results), *cells], method == "ppm", k == 0))
        if departures := _departures(member, problem):
            notes.append(f"{run.name} was not evaluated as published. It differs in {', '.join(departures)}.")
    if not lines:
        raise InputError(
            f"The published table covers the operators {', '.join(PUBLISHED)} with none of their keys changed, at "
            f"sigma={SIGMA} and gamma={GAMMA}. None of these runs has results for that. Leave out published=true."
        )
    notes += [f"{REFINED} {REFINED_NOTE}"] * any(REFINED in line.cells[1] for line in lines)
    notes += [f"Left out, since their operator, σ or γ is not a published one: {listed(others)}."] * bool(others)
    return Table("Ours (published)", ["run", "method", *(column.title for column in _COLUMNS)], 2, lines, notes)


def _problem_of(member: Member) -> str | None:
    """By what the operator does, whatever it is called. Old results have only its config to go by."""
    if not _has_published_noise(member.results):
        return None
    for name, config in OPERATORS.items():
        if (identity := member.results.identity) is None:
            if operator_of(member.settings) == dict(flattened(config, "operator.")):
                return name
        elif identity.shape == config["shape"] and identity.has_the_operator(config["shape"], _response(name)):
            return name
    return None


def _has_published_noise(results: Results) -> bool:
    return (results.sigma, results.settings.get("sigma", SIGMA), results.gamma) == (SIGMA, SIGMA, GAMMA)


def _departures(member: Member, problem: str) -> list[str]:
    results = member.results
    images = ("LoDoPaB test slices", 28) if problem == "xct" else ("DIV2K validation crops", 50)
    keys = ["its test images"] * ((results.test_set, len(results.images)) != images)
    if results.mace_images:
        keys += ["eval.mace_images"] * (results.mace_images != len(results.images))
        changed = [key for key, value in _MACE.items() if member.settings.get(key) != value]
        keys += [key for key in changed if not ("prior" in changed and key.startswith("prior."))]
    return keys


@cache
def _response(name: str) -> list[float]:
    def built(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        arguments = {key: built(value) for key, value in node.items() if key != "_target_"}
        return getattr(operators, node["_target_"].rpartition(".")[2])(**arguments)

    return probe_response(built(OPERATORS[name]))
