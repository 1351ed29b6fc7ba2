"""The number that a job returns to Hydra's sweeper, named as it is in W&B."""

import csv
import json
from pathlib import Path
from typing import Any

from ppm.cli.train.config import Config
from ppm.errors import InputError

_DEFAULT = "eval/ppm/mace_nrmse_gt"
_ON_NOISE = ("val/loss", "val/res_nrmse")


def metric_name(metric: Any) -> str:
    return str(metric or _DEFAULT)


def require_metric(metric: Any, config: Config, is_needed: bool) -> None:
    """Refuse a name that does not exist and, if a sweeper needs it, a config that would not measure it."""
    name, settings = metric_name(metric), config["eval"]
    if name in _ON_NOISE:
        is_measured = name == "val/loss" or config["recipe"]["reference_samples"] > 0
    elif name == _DEFAULT or _is_a_column(name):
        _, method, column = name.split("/")
        in_mace = column.startswith("mace_")
        is_listed = method == "ppm" or method in settings.get("mace_methods" if in_mace else "methods", [])
        is_measured = settings["name"] != "none" and is_listed and not (in_mace and settings.get("mace_images") == 0)
    else:
        raise InputError(
            f"There is no metric {name!r}. Choose {', '.join(_ON_NOISE)}, or eval/METHOD/COLUMN for a cell of "
            f"results.csv, such as {_DEFAULT}."
        )
    if is_needed and not is_measured:
        raise InputError(f"The sweeper needs {name}, which this config does not measure. Set eval= or another metric=.")


def read_metric(folder: Path, metric: Any) -> float | None:
    """From a finished run's files. A metric on noise is that of the best weights."""
    name = metric_name(metric)
    if name in _ON_NOISE:
        with (folder / "metrics.csv").open(encoding="utf-8", newline="") as file:
            rows = [row for row in csv.DictReader(file) if row.get("val/loss")]
        value = min(rows, key=lambda row: float(row["val/loss"])).get(name)
    elif (folder / "results.json").is_file():
        _, method, column = name.split("/")
        rows = json.loads((folder / "results.json").read_text(encoding="utf-8"))["rows"]
        value = next((row.get(column) for row in rows if row["method"] == method), None)
    else:
        value = None
    return None if value in (None, "") else float(value)


def _is_a_column(name: str) -> bool:
    if name.count("/") != 2 or not name.startswith("eval/"):
        return False
    from ppm.evaluation import Row

    return name.rpartition("/")[2] in Row.__annotations__.keys() - {"operator", "method"}
