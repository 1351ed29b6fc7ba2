"""``ppm report DIR...``: one table, CSV and page over runs or a sweep."""

import os
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from ppm.cli.entry import command
from ppm.cli.overrides import literal
from ppm.cli.run_folder import Run, find_runs
from ppm.errors import InputError
from ppm.evaluation.results import Results
from ppm.reports.comparison import ComparedRun, write_comparison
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
_CHOICES = ("operator", "model", "loss", "recipe")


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


@command("report")
def _report(cfg: DictConfig) -> None:
    folders = [Path(str(name)) for name in ([cfg.runs] if isinstance(cfg.runs, str) else cfg.runs or [])]
    if not folders:
        raise InputError("Name the runs or the sweep to report on: ppm report DIR...")
    if not isinstance(cfg.published, bool):
        raise InputError(f"published must be true or false, but it is {cfg.published!r}.")
    runs = {run.path.resolve(): run for folder in folders for run in _runs_in(folder)}

    output = (
        Path(str(cfg.output)) if cfg.output else folders[0] / "report" if len(folders) == 1 else Path("outputs/report")
    )
    if (output / "model.safetensors").exists() or output.resolve() in runs:
        raise InputError(f"{output} is a run, whose own results would be overwritten. Choose another output=.")

    common = os.path.commonpath([path.parent for path in runs])
    jobs = [_job(path.relative_to(common).as_posix(), run) for path, run in runs.items()]
    for table in write_comparison(jobs, output, published=cfg.published):
        print_table(table)
    print_line(f"Report: {output.absolute() / 'report.html'}")


def _runs_in(folder: Path) -> list[Run]:
    if not (runs := find_runs(folder)):
        raise InputError(f"There is no run in or below {folder}. Name a folder that ppm train wrote to.")
    return runs


def _job(name: str, run: Run) -> ComparedRun:
    results, reason = _results(run)
    choices = dict(_flattened({key: run.config.get(key) for key in _CHOICES}))
    if results is not None:
        choices |= {"images": f"{results.test_set} ({len(results.images)})"}
        if results.prior is not None:
            # The prior's arguments are left out, because its noise level follows γ.
            choices |= {
                "prior": re.sub(r"(\(|, )\w+=.*", "", results.prior).replace("(", " "),
                "eval.mace_images": results.mace_images,
            }
        choices |= {f"eval.{key}": value for key, value in results.settings.items() if key != "seed"}
    sigma, gamma = (_number(run.config.get(key)) for key in ("sigma", "gamma"))
    return ComparedRun(name, str(run.config.get("name")), sigma, gamma, choices, run.state, results, reason)


def _results(run: Run) -> tuple[Results | None, str]:
    if not run.finished:
        return None, run.error or ""
    if not (run.path / "results.json").exists():
        return None, "Not evaluated: use `ppm evaluate`."
    try:
        return Results.load(run.path), ""
    except (ValueError, OSError) as error:
        return None, str(error)


def _flattened(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _number(value: Any) -> float | None:
    """A job may have failed just because its σ or γ is no number."""
    return float(value) if isinstance(value, int | float) and 0 < value < float("inf") else None
