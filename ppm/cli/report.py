"""``ppm report DIR...``: one table, CSV and page over runs or a sweep."""

import os
import re
import sys
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from ppm.cli.entry import command
from ppm.cli.overrides import literal
from ppm.cli.run_folder import RECORD, Run, folders_with
from ppm.errors import InputError
from ppm.evaluation.results import Results
from ppm.reports import ComparedRun, write_comparison
from ppm.reports.terminal import print_line, print_table

_OVERRIDE = re.compile(r"[+~]{0,2}[\w.@]+=")
_FLAGS_WITH_A_VALUE = {
    "-c",
    "--cfg",
    "-p",
    "--package",
    "-cd",
    "--config-dir",
    "-cp",
    "--config-path",
    "-cn",
    "--config-name",
    "-i",
    "--info",
}


def main() -> None:
    """Hydra takes no positional arguments, so they become the list ``runs``."""
    folders, others = [], []
    for previous, argument in zip(sys.argv, sys.argv[1:], strict=False):
        is_hydras = argument.startswith("-") or _OVERRIDE.match(argument) or previous in _FLAGS_WITH_A_VALUE
        if is_hydras and not os.path.lexists(argument):
            others.append(argument)
        else:
            folders.append(argument)
    sys.argv[1:] = others + [f"runs=[{','.join(map(literal, folders))}]"] * bool(folders)
    _report()


@command("report", "runs", "output", "published")
def _report(cfg: DictConfig) -> None:
    folders = [Path(str(name)) for name in ([cfg.runs] if isinstance(cfg.runs, str) else cfg.runs or [])]
    if not folders:
        raise InputError("Name the runs or the sweep to report on: ppm report DIR...")
    if not isinstance(cfg.published, bool):
        raise InputError(f"published must be true or false, but it is {cfg.published!r}.")
    runs = dict.fromkeys(path.resolve() for folder in folders for path in _runs_in(folder))

    output = (
        Path(str(cfg.output)) if cfg.output else folders[0] / "report" if len(folders) == 1 else Path("outputs/report")
    )
    if (output / RECORD).exists() or _has_results(output):
        raise InputError(f"{output} is a run, whose own results would be overwritten. Choose another output=.")

    common = os.path.commonpath([path.parent for path in runs])
    jobs = [_compared(path.relative_to(common).as_posix(), path) for path in runs]
    for table in write_comparison(jobs, output, published=cfg.published):
        print_table(table)
    if (output / "table.tex").exists():
        print_line(f"LaTeX: {output.absolute() / 'table.tex'}")
    print_line(f"Report: {output.absolute() / 'report.html'}")


def _runs_in(folder: Path) -> list[Path]:
    """Also results without a record, as Python writes them."""
    if not folder.is_dir():
        Run.open(folder)
    if not (paths := [*folders_with(RECORD, folder), *filter(_has_results, folders_with("results.json", folder))]):
        raise InputError(f"There is no run in or below {folder}. Name a folder that ppm train wrote to.")
    return paths


def _has_results(folder: Path) -> bool:
    try:
        return bool(Results.load(folder))
    except (ValueError, OSError):
        return False


def _compared(name: str, path: Path) -> ComparedRun:
    run = Run.open(path) if (path / RECORD).exists() else Run(path, {}, "finished")
    results, reason = _results(run)
    if results is not None:
        return ComparedRun(name, results.operator, results.sigma, results.gamma, run.config, run.state, results)
    sigma, gamma = (_number(run.config.get(key)) for key in ("sigma", "gamma"))
    return ComparedRun(name, str(run.config.get("name")), sigma, gamma, run.config, run.state, None, reason)


def _results(run: Run) -> tuple[Results | None, str]:
    if not run.finished:
        return None, run.error or ""
    if run.config.get("task") == "prior":
        return None, "A prior, which has no evaluation of its own."
    if not (run.path / "results.json").exists():
        return None, "Not evaluated: use `ppm evaluate`."
    try:
        return Results.load(run.path), ""
    except (ValueError, OSError) as error:
        return None, str(error)


def _number(value: Any) -> float | None:
    """A job may have failed just because its σ or γ is no number."""
    return float(value) if isinstance(value, int | float) and 0 < value < float("inf") else None
