"""What a search with Optuna needs beyond Hydra's sweeper: a storage that opens, and that the search goes on from."""

import hashlib
import warnings
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ppm.cli.messages import say
from ppm.cli.overrides import parse
from ppm.cli.train.config import RUN_KEYS
from ppm.errors import InputError


def prepare_search(cfg: DictConfig, overrides: list[str]) -> None:
    """Set ``cfg.hydra.sweeper`` to the trials that are left."""
    sweeper = cfg.hydra.sweeper
    if not sweeper._target_.endswith(".OptunaSweeper"):
        return
    if sweeper.n_trials <= (random := sweeper.sampler.get("n_startup_trials", 0)):
        say(f"All {sweeper.n_trials} trials are random, since hydra.sweeper.sampler.n_startup_trials is {random}.")
    if not isinstance(sweeper.storage, str):
        return
    sweeper.study_name = sweeper.study_name or _study_name(cfg, overrides)
    if (study := _stored_study(sweeper.storage, sweeper.study_name)) is None:
        return
    trials = study.trials
    ended = [trial.params for trial in trials if trial.state.is_finished()]
    known = ended + [trial.system_attrs.get("fixed_params") for trial in trials if trial.state.name == "WAITING"]
    for trial in trials:
        if trial.state.name == "RUNNING" and trial.params and trial.params not in known:
            known.append(trial.params)
            with warnings.catch_warnings(action="ignore"):  # Optuna 2 calls this experimental, and later ones keep it.
                study.enqueue_trial(trial.params)  # A kill cut it short, and its run goes on from a checkpoint.
    say(f"The study {sweeper.study_name} has {len(ended)} of its {sweeper.n_trials} trials.")
    sweeper.n_trials = max(0, sweeper.n_trials - len(ended))
    if sweeper.sampler.get("seed") is not None:
        sweeper.sampler.seed += len(trials)  # or it would draw its first trials again


def _study_name(cfg: DictConfig, overrides: list[str]) -> str:
    """The same for the same search, so that one storage can hold many."""
    values: Any = OmegaConf.to_container(cfg)
    settings = {key: values.get(key) for key in (*RUN_KEYS, "metric") if key not in ("logger", "name")}
    space = [values["hydra"]["sweeper"]["params"], sorted(one for one in overrides if parse(one).is_sweep_override())]
    return f"ppm-{hashlib.sha256(ascii([settings, space]).encode()).hexdigest()[:8]}"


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
