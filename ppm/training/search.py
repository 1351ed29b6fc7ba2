"""For a search over runs: the metric that each returns, named as in W&B, and going on with a stored Optuna study."""

import csv
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ppm.errors import InputError

_DEFAULT = "eval/ppm/mace_nrmse_gt"
_ON_NOISE = ("val/loss", "val/res_nrmse")


def metric_name(metric: Any) -> str:
    return str(metric or _DEFAULT)


def require_metric(metric: Any, config: dict[str, Any], is_needed: bool, is_a_column: Callable[[str], bool]) -> None:
    """Refuse a name that does not exist and, if a sweeper needs it, a config that would not measure it."""
    name, settings = metric_name(metric), config["eval"]
    if name in _ON_NOISE:
        is_measured = name == "val/loss" or (config["sigma"] is not None and config["recipe"]["reference_samples"] > 0)
    elif name == _DEFAULT or (name.count("/") == 2 and name.startswith("eval/") and is_a_column(name.split("/")[2])):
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


def resume_study(url: str, name: str) -> tuple[int, int]:
    """Queue again the trials that a kill cut short. Returns how many trials have ended, and how many were begun."""
    if (study := _stored_study(url, name)) is None:
        return 0, 0
    trials = study.trials
    ended = [trial.params for trial in trials if trial.state.is_finished()]
    known = ended + [trial.system_attrs.get("fixed_params") for trial in trials if trial.state.name == "WAITING"]
    for trial in trials:
        if trial.state.name == "RUNNING" and trial.params and trial.params not in known:
            known.append(trial.params)
            with warnings.catch_warnings(action="ignore"):  # Optuna 2 calls this experimental, and later ones keep it.
                study.enqueue_trial(trial.params)  # A kill cut it short, and its run goes on from a checkpoint.
    return len(ended), len(trials)


def _stored_study(url: str, name: str) -> Any:
    import optuna
    import sqlalchemy

    try:
        if (address := sqlalchemy.engine.make_url(url)).drivername == "sqlite" and address.database:
            Path(address.database).parent.mkdir(parents=True, exist_ok=True)
        # Optuna 2 does not commit the version of a new database, which SQLAlchemy 2 then drops.
        optuna.storages.RDBStorage(url, engine_kwargs={"isolation_level": "AUTOCOMMIT"})
        return optuna.load_study(study_name=name, storage=url)
    except KeyError:
        return None
    except (sqlalchemy.exc.SQLAlchemyError, ImportError, RuntimeError) as error:
        raise InputError(
            f"hydra.sweeper.storage cannot be opened: {str(error).splitlines()[0]} A file is named as sqlite:///search.db."
        ) from error
