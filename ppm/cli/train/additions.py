"""The Lightning callbacks and loggers that a config names by ``_target_``."""

from typing import Any

from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.loggers import Logger

from ppm.cli.targets import build, foreign_targets
from ppm.cli.train.config import Config, logger_targets, trains_a_range
from ppm.errors import InputError
from ppm.training.module import METRICS, RANGE_METRICS


def own_callbacks(config: Config) -> dict[str, Callback]:
    nodes = {name: node for name, node in config.get("callbacks", {}).items() if node is not None}
    callbacks = {name: _built(Callback, config, node, f"callbacks.{name}") for name, node in nodes.items()}
    every = [*METRICS, *(RANGE_METRICS if trains_a_range(config) else ())]
    logged = [name for name in every if "res_nrmse" not in name or config["recipe"]["reference_samples"]]
    for name, callback in callbacks.items():
        # A callback of the user's may log more.
        if isinstance(callback, EarlyStopping) and callback.monitor not in logged and not foreign_targets(nodes):
            raise InputError(
                f"callbacks.{name} monitors {callback.monitor!r}, but the metrics are {', '.join(logged)}."
            )
    return callbacks


def own_loggers(config: Config) -> list[Logger]:
    return [_built(Logger, config, node, name) for name, node in logger_targets(config["logger"]).items()]


def _built(kind: type, config: Config, node: dict[str, Any], name: str) -> Any:
    made = build(config, node, name)
    if not isinstance(made, kind):
        raise InputError(
            f"{name} is a {type(made).__module__}.{type(made).__name__}, not a {kind.__name__} of pytorch_lightning. "
            "The classes of lightning.pytorch are other ones."
        )
    return made
