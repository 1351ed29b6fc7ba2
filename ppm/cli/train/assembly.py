"""From a run's config to the objects that train: the module, and the callbacks and loggers of a user's own."""

from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.loggers import Logger
from torch import device as Device

from ppm.cli.messages import say
from ppm.cli.operator_setup import build_model
from ppm.cli.run_folder import Run
from ppm.cli.targets import build, build_function, foreign_targets, has_target
from ppm.cli.train.config import (
    OWN_PARTS,
    Config,
    hardware_of,
    logger_targets,
    origin,
    recipe_of,
    trains_a_range,
    wandb_options,
)
from ppm.errors import InputError
from ppm.networks.catalogue import seeded
from ppm.operators import Operator
from ppm.prox.checkpoint_file import Checkpoint, network_options, probed_network
from ppm.training.initialization import set_up
from ppm.training.module import METRICS, RANGE_METRICS, PPMModule
from ppm.training.ranks import Ranks
from ppm.training.resumable import ResumableModule
from ppm.training.tracking import Tracking


def build_module(
    config: Config, A: Operator | None, device: Device, ranks: Ranks, checkpoint: Checkpoint | None = None
) -> ResumableModule:
    """For the map of A, or without one for the prior."""
    seed, init = config["seed"], None if checkpoint else _first_weights(config)
    with seeded(seed):
        own = {key: build_function(config, key) for key in OWN_PARTS if has_target(config.get(key))}
    recipe: Any = replace(recipe_of(config), **own)
    rest = hardware_of(config), ranks, config["trainer"].get("gradient_clip_val")
    module: ResumableModule
    if A is None:
        from ppm.training.prior.module import PriorModule, new_network  # timm's optimisers take seconds to import
        from ppm.training.prior.patches import NoisyPatches

        network = new_network(config["model"]["widths"], seed, init)
        module = PriorModule(NoisyPatches(seed, device), network, recipe, *rest)
    else:
        if config["model"].get("name") == "auto" and not A.is_linear:  # Its recipe is for the linear networks.
            raise InputError(
                f"In ppm train, model=auto needs a linear operator, not a {type(A).__name__}. Use model=gated."
            )
        model = build_model(config)
        options = network_options(config) if isinstance(model, str) else {}
        resumed = probed_network(checkpoint, A) if checkpoint and isinstance(model, str) else None
        parts = set_up(A, config["sigma"], config["gamma"], model, seed, recipe, options, init, resumed)
        module = PPMModule(*parts, *rest)
    if own.keys() - {"loss"}:
        module.configure_optimizers()  # to refuse bad ones before the run counts as begun
    if checkpoint is not None:
        module.restore(checkpoint)
    return module


def _first_weights(config: Config) -> Path | None:
    if (init := config.get("init")) is None:
        return None
    if origin(init["path"])["sha256"] != init["sha256"]:
        raise InputError(f"{init['path']} has changed since this run was given it as init. Start a new run from it.")
    return Path(init["path"])


def own_callbacks(config: Config) -> dict[str, Callback]:
    nodes = {name: node for name, node in config.get("callbacks", {}).items() if node is not None}
    callbacks = {name: _built(Callback, config, node, f"callbacks.{name}") for name, node in nodes.items()}
    every = [*METRICS, *(RANGE_METRICS if trains_a_range(config) else ())]
    has_references = config["operator"] is not None and config["recipe"]["reference_samples"]
    logged = [name for name in every if "res_nrmse" not in name or has_references]
    for name, callback in callbacks.items():
        # A callback of the user's may log more.
        if isinstance(callback, EarlyStopping) and callback.monitor not in logged and not foreign_targets(nodes):
            raise InputError(
                f"callbacks.{name} monitors {callback.monitor!r}, but the metrics are {', '.join(logged)}."
            )
    return callbacks


def loggers_of(run: Run, module: ResumableModule | None = None) -> AbstractContextManager[list[Logger]]:
    """For the training of ``module`` or, without one, for an evaluation."""
    config: Config = run.config if module else run.config | {"import_paths": ["."]}
    own = [_built(Logger, config, node, name) for name, node in logger_targets(config["logger"]).items()]
    tracking = Tracking(run.path, run.id, run.config, say, module)
    return tracking.loggers(own, wandb_options(run), run.model_path if module else None)


def _built(kind: type, config: Config, node: dict[str, Any], name: str) -> Any:
    made = build(config, node, name)
    if not isinstance(made, kind):
        raise InputError(
            f"{name} is a {type(made).__module__}.{type(made).__name__}, not a {kind.__name__} of pytorch_lightning. "
            "The classes of lightning.pytorch are other ones."
        )
    return made
