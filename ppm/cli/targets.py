"""Building what a config's ``_target_`` names, and importing a stored run's code only with consent."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from ppm.cli.messages import describe
from ppm.cli.overrides import as_config
from ppm.errors import InputError

# Whole names, since a prefix would let a file reach any module that ppm.operators imports.
BUILT_IN_OPERATORS = tuple(
    f"ppm.operators.{name}"
    for name in (
        "Blur",
        "Camera",
        "SuperResolution",
        "ParallelBeam",
        "FourierParallelBeam",
        "FanBeam",
        "ConeBeam",
        "gaussian_kernel",
    )
)
_HARMLESS = (
    *BUILT_IN_OPERATORS,
    "pytorch_lightning.callbacks.EarlyStopping",
    "torch.optim.AdamW",
    "torch.optim.lr_scheduler.ConstantLR",
)
_STORED = "stored:"


def build(config: dict[str, Any], node: dict[str, Any], name: str) -> Any:
    """The object of ``node``, a part of a run's ``config`` that came from the command line or is trusted."""
    reach_own_code(config)
    try:
        return instantiate(as_config(node), _convert_="all")
    except InstantiationException as error:
        if str(error).startswith("Error locating target"):
            raise InputError(
                f"{str(error).partition(', set env var')[0]}: {error.__cause__} "
                "Put its module beside the YAML file or in the current folder, or install it."
            ) from error
        raise InputError(f"{name}: {describe(error.__cause__ or error)}") from error


def build_function(config: dict[str, Any], key: str) -> Any:
    """The loss, or the function that makes the optimiser or schedule. A loss that is a function is not called."""
    function = build(config, {**config[key], "_partial_": True}, key)
    if key != "loss" or config[key].get("_partial_"):
        return function
    if not inspect.isclass(function.func) and inspect.signature(function.func).parameters.keys() >= {"sigma", "gamma"}:
        return function
    return build(config, config[key], key)


def has_target(node: Any) -> bool:
    return isinstance(node, dict) and "_target_" in node


def reach_own_code(config: dict[str, Any]) -> None:
    if foreign_targets(config):
        sys.path += [folder for folder in config.get("import_paths", []) if folder not in sys.path]


def foreign_targets(node: Any) -> list[str]:
    """Every ``_target_`` in a config, at any depth, that is not one of ours."""
    if isinstance(node, list):
        return [target for value in node for target in foreign_targets(value)]
    if not isinstance(node, dict):
        return []
    own = [str(node["_target_"])] if "_target_" in node and node["_target_"] not in _HARMLESS else []
    return own + foreign_targets(list(node.values()))


def require_trust(config: Any, source: Any, trust: bool) -> None:
    trusted(distrusted(config), source, trust)


def distrusted(node: Any) -> Any:
    """A stored config with its foreign targets marked. Composition keeps the mark unless the user names the target."""
    return _with_targets(node, lambda target: target if target in _HARMLESS else f"{_STORED}{target}")


def trusted(node: Any, source: Any, trust: bool) -> Any:
    """``node`` without the marks of ``distrusted``, if it has none or ``trust`` is given."""
    marked = [target.removeprefix(_STORED) for target in foreign_targets(node) if target.startswith(_STORED)]
    if marked and trust is not True:
        raise InputError(
            f"{source} would import and run {', '.join(marked)}. "
            "If you made this run, or trust whoever did, add trust=true."
        )
    return _with_targets(node, lambda target: str(target).removeprefix(_STORED))


def _with_targets(node: Any, change: Callable[[Any], str]) -> Any:
    if isinstance(node, list):
        return [_with_targets(value, change) for value in node]
    if not isinstance(node, dict):
        return node
    return {key: change(value) if key == "_target_" else _with_targets(value, change) for key, value in node.items()}
