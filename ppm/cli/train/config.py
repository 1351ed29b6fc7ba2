"""A job's config as plain values: checked, completed, and compared with a stored one."""

import hashlib
import json
import reprlib
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from ppm.checks import positive_number, whole_number
from ppm.cli.messages import require_known_keys
from ppm.cli.operator_setup import build_model, with_files_read
from ppm.cli.run_folder import RECORD, Run
from ppm.cli.targets import has_target
from ppm.errors import InputError
from ppm.ratios import checked_range
from ppm.training.options import Hardware, require_accelerator
from ppm.training.recipes import PriorRecipe, Recipe, quick_recipe

Config = dict[str, Any]

# Together with the recipe, these decide the weights. The rest may change when a run is resumed.
_FIXED = ("task", "operator", "sigma", "gamma", "model", "seed", "loss", "optimizer", "schedule", "init", "recipe")
OWN_PARTS = ("loss", "optimizer", "schedule")
# What a run means that was stored without these keys.
_WHERE_MISSING = {"task": "map", "optimizer": None, "schedule": None, "init": None}
_RECIPE_WHERE_MISSING = {"noise": "white", "pool": None}
_LENGTH = ("recipe.steps", "recipe.epochs")
# These change nothing that a run computes.
_OUTWARD = ("logger.", "trainer.checkpoint_seconds")
RUN_KEYS = (*_FIXED, "name", "import_paths", "trainer", "logger", "callbacks", "eval", "prior")
_LOGGER_KEYS = {"csv": (), "wandb": ("project", "entity", "group", "mode", "run_name", "tags", "notes")}
_TRAINER_KEYS = ("accelerator", "devices", "checkpoint_seconds", "gradient_clip_val")
_RECIPE_KEYS = {
    "map": [field.name for field in fields(Recipe) if field.name not in OWN_PARTS],
    "prior": [
        field.name
        for field in fields(PriorRecipe)
        if field.name not in (*OWN_PARTS, *_RECIPE_WHERE_MISSING, "beta2", "final_learning_rate")
    ],
}
_HARDWARE_KEYS = [field.name for field in fields(Hardware)]


def completed(config: Config, is_trusted: bool = True) -> Config:
    """``config`` with nothing left to defaults, files or the current folder, any of which may differ at a resume."""
    config = {**_WHERE_MISSING, **config, "callbacks": config.get("callbacks") or {}}
    _require_keys("", config, RUN_KEYS)
    for group in ("model", "eval", "prior", "logger", "callbacks", "trainer"):
        if not isinstance(config[group], dict):
            raise InputError(f"{group} must be a group of keys, but it is {config[group]!r}.")
    for key in OWN_PARTS:
        if not has_target(config[key]) and not isinstance(config[key], str if key == "loss" else type(None)):
            raise InputError(
                f"{key} names no code. Give it a _target_, as in +{key}._target_=my_module.My{key.title()}."
            )
    config["trainer"] = {**config["trainer"], "gradient_clip_val": config["trainer"].get("gradient_clip_val")}
    _require_keys("trainer.", config["trainer"], [*_HARDWARE_KEYS, *_TRAINER_KEYS])
    config = dict(config, name=str(config["name"]))
    whole_number("seed", config["seed"], minimum=0)
    if config["task"] == "prior":
        _check_prior(config)
    else:
        _complete_map(config, is_trusted)
    recipe_of(config)
    if config["init"] is not None and not isinstance(config["init"], dict):
        config["init"] = origin(str(config["init"]))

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
        if node is not None and not has_target(node):
            raise InputError(
                f"callbacks.{name} names no class. Each callback needs a key of its own, holding a _target_."
            )
    from ppm.cli.evaluation_setup import require_evaluation_keys  # which is slow to import

    require_evaluation_keys(config)
    return json.loads(json.dumps(config | {"eval": with_absolute_root(config["eval"])}))


def with_absolute_root(settings: Config) -> Config:
    root = settings.get("root")
    return settings | {"root": str(Path(root).expanduser().absolute())} if root and isinstance(root, str) else settings


def _complete_map(config: Config, is_trusted: bool) -> None:
    if config["task"] != "map" or not isinstance(config["operator"], dict):
        raise InputError("The operator must be a group of keys, as in operator=xct. Only task=prior has none.")
    if isinstance(config["recipe"], dict):
        config["recipe"] = dict.fromkeys(_RECIPE_WHERE_MISSING, "auto") | config["recipe"]
    _require_keys("recipe.", config["recipe"], [*_RECIPE_KEYS["map"], "name", "drunet"])
    config["operator"] = with_files_read(config["operator"])
    for key in ("sigma", "gamma"):
        low, high = checked_range(key, config[key])
        config[key] = low if low == high else [low, high]
    if has_target(model := config["model"]):
        from ppm.networks import NETWORKS

        if model.get("name") in (
            "auto",
            *NETWORKS,
        ):  # Set inline, it lies over one of ours, whose keys it does not take.
            config["model"] = {key: value for key, value in model.items() if key != "name" and value is not None}
        if not is_trusted:
            config["recipe"] |= {
                key: was for key, was in _RECIPE_WHERE_MISSING.items() if config["recipe"][key] == "auto"
            }
            return
    loss = None if config["loss"] == "auto" else str(config["loss"])
    quick = vars(quick_recipe(build_model(config), trains_a_range(config), loss=loss)).copy()
    if config["recipe"]["epochs"] is not None:
        quick["steps"] = None
    config["recipe"] = {key: quick.get(key) if value == "auto" else value for key, value in config["recipe"].items()}
    if config["loss"] == "auto":
        config["loss"] = quick["loss"]
    if own := [key for key in OWN_PARTS if callable(quick[key]) and not isinstance(config[key], str | dict)]:
        raise InputError(
            f"The network's recipe holds code as its {own[0]}. For ppm train, name it in {own[0]}._target_."
        )


def _check_prior(config: Config) -> None:
    _require_keys("recipe.", config["recipe"], [*_RECIPE_KEYS["prior"], "name"])
    _require_keys("model.", config["model"], ["name", "widths"])
    unused = [key for key in ("operator", "sigma", "gamma") if config[key] is not None]
    unused += ["loss"] * (config["loss"] != "auto") + ["eval"] * (config["eval"].get("name") != "none")
    if unused or config["model"]["name"] != "denoiser":
        raise InputError(
            f"{[*unused, 'That model'][0]} does not apply to task=prior, which trains a denoiser. Leave it out."
        )


def origin(source: str) -> Config:
    """What a run records of the run, model file or checkpoint that it starts from."""
    path, run = Path(source).expanduser().absolute(), None
    if not path.is_file():
        (run := Run.open(path)).require_model()
        path = run.model_path
    elif folder := next((folder for folder in path.parents[:2] if (folder / RECORD).is_file()), None):
        run = Run.open(folder)
    return {"path": str(path), "run": run and run.id, "sha256": hashlib.sha256(path.read_bytes()).hexdigest()}


def trains_a_range(config: Config) -> bool:
    return isinstance(config["sigma"], list) or isinstance(config["gamma"], list)


def recipe_of(config: Config) -> Recipe:
    """Without the optimiser and schedule, which are code."""
    task = config.get("task", "map")
    values = {key: (_RECIPE_WHERE_MISSING | config["recipe"])[key] for key in _RECIPE_KEYS[task]}
    return (PriorRecipe if task == "prior" else Recipe)(loss=config["loss"], **values)


def hardware_of(config: Config) -> Hardware:
    return Hardware(**{key: config["trainer"][key] for key in _HARDWARE_KEYS})


def logger_targets(logger: Config) -> dict[str, Config]:
    """The loggers that the group names by ``_target_``: itself, or those under its keys."""
    if has_target(logger):
        # Set inline, it lies over the default choice, whose name is not meant as an argument.
        return {"logger": {key: value for key, value in logger.items() if (key, value) != ("name", "csv")}}
    return {f"logger.{name}": node for name, node in logger.items() if has_target(node)}


def wandb_options(run: Run) -> Config | None:
    """The arguments for ``wandb.init``, if the run has ``logger=wandb``."""
    if (logger := run.config["logger"]).get("name") != "wandb" or has_target(logger):
        return None
    options = {key: value for key, value in logger.items() if value is not None and not has_target(value)}
    options |= {"name": options.pop("run_name", None) or run.label, "group": options.get("group") or run.sweep}
    options |= {key: str(options[key]) for key in ("name", "group", "project", "notes") if options.get(key) is not None}
    if tags := options.get("tags"):
        options["tags"] = list(map(str, tags if isinstance(tags, list) else [tags]))
    return options


def changed_keys(stored: Config, asked: Config) -> list[str]:
    """A key that an older run lacks counts as null."""
    missing = _flatten(_WHERE_MISSING | {"recipe": _RECIPE_WHERE_MISSING})
    before, after = missing | _flatten(stored), missing | _flatten(asked)
    return [
        key for key in before | after if key not in ("import_paths", "init.path") and before.get(key) != after.get(key)
    ]


def is_the_same_run(stored: Config, asked: Config) -> bool:
    return all(key.startswith(_OUTWARD) for key in changed_keys(stored, asked))


def changes_in_training(earlier: list[Config], checkpoint: Config, asked: Config) -> list[Config]:
    """The ``earlier`` changes that led to ``checkpoint``, and those that going on from it as ``asked`` makes."""
    step, stored = checkpoint["global_step"], checkpoint.get("config", asked)
    before, after = _flatten(stored), _flatten(asked)
    keys = [
        key
        for key in changed_keys(stored, asked)
        if step and not key.startswith(("eval.", "prior.", "name", *_OUTWARD))
    ]
    return [change for change in earlier if change["step"] < step] + [
        {"step": step, "key": key, "from": before.get(key), "to": after.get(key)} for key in keys
    ]


def require_same_training(stored: Config, asked: Config, folder: Path) -> None:
    """Refuse to go on with a run under a config that would have trained it differently, or for less long."""
    before, after = _flatten(stored), _flatten(asked)
    changed = [key for key in changed_keys(stored, asked) if key.partition(".")[0] in _FIXED and key not in _LENGTH]
    # Another operator or network differs in most of its keys, and its name says it all.
    changed = [
        key for key in changed if key in ("operator._target_", "model._target_", "model.name", "recipe.name")
    ] or changed
    if changed:
        differences = "; ".join(
            f"{key} is {_brief(before.get(key))} there, not {_brief(after.get(key))}" for key in changed
        )
        raise InputError(
            f"{folder} holds another run: {differences}. Keep its values, or start a new run elsewhere. "
            "With init=, it starts from these weights."
        )
    if (steps := recipe_of(asked).total_steps) < (planned := recipe_of(stored).total_steps):
        raise InputError(
            f"{folder} is a run of {planned} steps, not {steps}. A run can be made longer, but not shorter."
        )


def check_logger(logger: Config) -> None:
    if has_target(logger):
        return
    if (name := logger.get("name", "csv")) not in _LOGGER_KEYS:
        raise InputError(f"logger.name must be csv or wandb, but it is {name!r}. A W&B run's name is logger.run_name.")
    keys, known = [key for key in logger if not has_target(logger[key])], ["name", *_LOGGER_KEYS[name]]
    if name == "wandb" and set(keys) - set(known):
        from ppm.training.tracking import client_arguments

        known += client_arguments()
    require_known_keys("logger.", keys, known)
    if (mode := logger.get("mode", "auto")) not in ("auto", "online", "offline"):
        raise InputError(f"logger.mode must be auto, online or offline, but it is {mode!r}.")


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
