"""A job's config as plain values: checked, completed, and compared with a stored one."""

import json
import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from ppm.checks import positive_number, whole_number
from ppm.cli.messages import unknown_key
from ppm.cli.operator_setup import with_files_read
from ppm.errors import InputError
from ppm.ratios import checked_range
from ppm.training.options import Hardware, require_accelerator
from ppm.training.recipes import Recipe, quick_recipe

Config = dict[str, Any]

# Together with the recipe, these decide the weights. The rest may change when a run is resumed.
_FIXED = ("operator", "sigma", "gamma", "model", "seed", "loss", "recipe")
_LENGTH = ("recipe.steps", "recipe.epochs")
RUN_KEYS = (*_FIXED, "name", "import_paths", "trainer", "logger", "callbacks", "eval", "prior")
_LOGGER_KEYS = {"csv": (), "wandb": ("project", "entity", "group", "mode", "run_name")}
_TRAINER_KEYS = ("accelerator", "devices", "checkpoint_seconds", "gradient_clip_val")
_RECIPE_KEYS = [field.name for field in fields(Recipe) if field.name != "loss"]
_HARDWARE_KEYS = [field.name for field in fields(Hardware)]


def completed(config: Config) -> Config:
    """``config`` with nothing left to defaults, files or the current folder, any of which may differ at a resume."""
    config = {**config, "callbacks": config.get("callbacks") or {}}
    _require_keys("", config, RUN_KEYS)
    for group in ("operator", "model", "eval", "prior", "logger", "callbacks", "trainer"):
        if not isinstance(config[group], dict):
            raise InputError(f"{group} must be a group of keys, but it is {config[group]!r}.")
    config["trainer"] = {**config["trainer"], "gradient_clip_val": config["trainer"].get("gradient_clip_val")}
    _require_keys("recipe.", config["recipe"], [*_RECIPE_KEYS, "name", "drunet"])
    _require_keys("trainer.", config["trainer"], [*_HARDWARE_KEYS, *_TRAINER_KEYS])
    config = dict(config, name=str(config["name"]))
    for key in ("sigma", "gamma"):
        low, high = checked_range(key, config[key])
        config[key] = low if low == high else [low, high]
    whole_number("seed", config["seed"], minimum=0)

    quick = asdict(quick_recipe(config["model"].get("name"), trains_a_range(config)))
    if config["recipe"]["epochs"] is not None:
        quick["steps"] = None
    config["recipe"] = {key: quick.get(key) if value == "auto" else value for key, value in config["recipe"].items()}
    if config["loss"] == "auto":
        config["loss"] = quick["loss"]
    recipe_of(config)

    trainer = config["trainer"]
    hardware_of(config)
    require_accelerator(trainer["accelerator"])
    if trainer["devices"] != "auto":
        whole_number("trainer.devices", trainer["devices"])
    if trainer["checkpoint_seconds"] != 0:
        positive_number("trainer.checkpoint_seconds", trainer["checkpoint_seconds"])
    if trainer["gradient_clip_val"] not in (None, 0):
        positive_number("trainer.gradient_clip_val", trainer["gradient_clip_val"])
    check_logger(config["logger"])
    for name, node in config["callbacks"].items():
        if node is not None and not _has_target(node):
            raise InputError(
                f"callbacks.{name} names no class. Each callback needs a key of its own, holding a _target_."
            )
    config["operator"] = with_files_read(config["operator"])
    if isinstance(root := config["eval"].get("root"), str):
        config["eval"] = {**config["eval"], "root": str(Path(root).expanduser().absolute())}
    return json.loads(json.dumps(config))


def trains_a_range(config: Config) -> bool:
    return isinstance(config["sigma"], list) or isinstance(config["gamma"], list)


def recipe_of(config: Config) -> Recipe:
    return Recipe(loss=config["loss"], **{key: config["recipe"][key] for key in _RECIPE_KEYS})


def hardware_of(config: Config) -> Hardware:
    return Hardware(**{key: config["trainer"][key] for key in _HARDWARE_KEYS})


def logger_targets(logger: Config) -> dict[str, Config]:
    """The loggers that the group names by ``_target_``: itself, or those under its keys."""
    if _has_target(logger):
        # Set inline, it lies over the default choice, whose name is not meant as an argument.
        return {"logger": {key: value for key, value in logger.items() if (key, value) != ("name", "csv")}}
    return {f"logger.{name}": node for name, node in logger.items() if _has_target(node)}


def uses_wandb(config: Config) -> bool:
    return config["logger"].get("name") == "wandb" and not _has_target(config["logger"])


def changed_keys(stored: Config, asked: Config) -> list[str]:
    """A key that an older run lacks counts as null."""
    before, after = _flatten(stored), _flatten(asked)
    return [key for key in before | after if key != "import_paths" and before.get(key) != after.get(key)]


def require_same_training(stored: Config, asked: Config, folder: Path) -> None:
    """Refuse to go on with a run under a config that would have trained it differently, or for less long."""
    before, after = _flatten(stored), _flatten(asked)
    changed = [key for key in changed_keys(stored, asked) if key.partition(".")[0] in _FIXED and key not in _LENGTH]
    # Another operator or network differs in most of its keys, and its name says it all.
    changed = [key for key in changed if key in ("operator._target_", "model.name", "recipe.name")] or changed
    if changed:
        differences = "; ".join(
            f"{key} is {_brief(before.get(key))} there, not {_brief(after.get(key))}" for key in changed
        )
        raise InputError(f"{folder} holds another run: {differences}. Keep its values, or start a new run elsewhere.")
    if (steps := recipe_of(asked).total_steps) < (planned := recipe_of(stored).total_steps):
        raise InputError(
            f"{folder} is a run of {planned} steps, not {steps}. A run can be made longer, but not shorter."
        )


def require_known_keys(prefix: str, group: Iterable[str], keys: Sequence[str]) -> None:
    for key in group:
        if key not in keys:
            raise InputError(unknown_key(f"{prefix}{key}", keys))


def check_logger(logger: Config) -> None:
    if _has_target(logger):
        return
    if (name := logger.get("name", "csv")) not in _LOGGER_KEYS:
        raise InputError(f"logger.name must be csv or wandb, but it is {name!r}. A W&B run's name is logger.run_name.")
    require_known_keys(
        "logger.", [key for key in logger if not _has_target(logger[key])], ["name", *_LOGGER_KEYS[name]]
    )
    if (mode := logger.get("mode", "auto")) not in ("auto", "online", "offline"):
        raise InputError(f"logger.mode must be auto, online or offline, but it is {mode!r}.")


def _has_target(node: Any) -> bool:
    return isinstance(node, dict) and "_target_" in node


def _require_keys(prefix: str, group: Any, keys: Sequence[str]) -> None:
    if not isinstance(group, dict):
        raise InputError(f"{prefix[:-1]} is a group of keys. Set one of them, as in {prefix}{next(iter(keys))}=...")
    require_known_keys(prefix, group, keys)
    for key in keys:
        if key not in group:
            raise InputError(f"The config lacks the key {prefix}{key}. Start its defaults list with `- train`.")


def _flatten(config: Config, prefix: str = "") -> Config:
    flat: Config = {}
    for key, value in config.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def _brief(value: Any) -> str:
    return reprlib.repr(value) if isinstance(value, list) else str(value)
