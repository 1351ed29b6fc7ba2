"""One evaluation as it was asked for: of which run, at which σ and γ, and into which folder. Nothing is written yet."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ppm.checks import positive_number
from ppm.cli.overrides import as_values, parse
from ppm.cli.run_folder import EVALUATES, PAIRS, Run
from ppm.cli.train.config import check_logger
from ppm.cli.train.layers import plain_name
from ppm.errors import InputError
from ppm.ratios import Ratios
from ppm.training.options import require_accelerator

_STORED = ["sigma", "gamma", "seed", "eval", "prior", "logger"]
_TELLING = ("eval", "prior", "seed")


@dataclass(frozen=True)
class Request:
    """``record`` describes the evaluation as a run. It is stored only for a pair, which has a folder of its own."""

    run: Run
    record: Run
    is_a_pair: bool
    trust: bool

    @classmethod
    def checked(cls, cfg: DictConfig, hydra: Any) -> "Request":
        if not cfg.run:
            raise InputError("Name the run to evaluate: ppm evaluate run=FOLDER.")
        if cfg.eval.name == "none":
            raise InputError("eval=none leaves nothing to evaluate. Choose samples, div2k, lodopab or folder.")
        if not isinstance(cfg.trust, bool):
            raise InputError(f"trust must be true or false, but it is {cfg.trust!r}.")
        require_accelerator(cfg.accelerator)
        run, values = Run.open(Path(str(cfg.run))), as_values(OmegaConf.masked_copy(cfg, _STORED))
        run.require_model()
        check_logger(values["logger"])

        middle = Ratios.of(run.config["sigma"], run.config["gamma"])._asdict()
        given = {key: positive_number(key, values[key]) for key in ("sigma", "gamma") if values[key] is not None}
        config: dict[str, Any] = run.config | {key: given.get(key, middle[key]) for key in ("sigma", "gamma")}
        config |= {key: values[key] for key in ("eval", "prior", "logger")}
        config["seed"] = run.config["seed"] if values["seed"] is None else values["seed"]
        config[EVALUATES] = {"run": run.id, "model": hashlib.sha256(run.model_path.read_bytes()).hexdigest()}

        label, output = _label(config, hydra.overrides.task), Path(str(cfg.output)) if cfg.output else None
        if not given:
            folder = output or run.path
        elif output is None:
            folder = run.path / PAIRS / label
        else:
            folder = output / run.path.resolve().name / label if hydra.mode == RunMode.MULTIRUN else output
        record = Run(folder, config, label=label, sweep=run.path.resolve().name)
        return cls(run, record, is_a_pair=bool(given), trust=cfg.trust)


def _label(config: dict[str, Any], overrides: Sequence[str]) -> str:
    """Such as ``xct_sigma-0.01_gamma-0.05``, with a hash of any overrides that change the figures."""
    parts = [str(config["name"]), f"sigma-{config['sigma']:g}", f"gamma-{config['gamma']:g}"]
    if telling := sorted(one for one in overrides if parse(one).key_or_group.partition(".")[0] in _TELLING):
        parts.append(hashlib.sha256(ascii(telling).encode()).hexdigest()[:6])
    return "_".join(map(plain_name, parts))
