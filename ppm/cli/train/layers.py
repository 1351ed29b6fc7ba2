"""Files made into choices of Hydra's groups, so that Hydra alone composes and ``--cfg job`` shows the result.

Such a file is an operator's YAML, a primary config that has no defaults list, or the record of a run to resume or
to start from.
"""

import hashlib
import re
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf

from ppm.cli.messages import require_known_keys
from ppm.cli.operator_setup import FILE_OPTIONS
from ppm.cli.overrides import CommandLine, as_values, escape_interpolations, inert, literal, parse
from ppm.cli.run_folder import RECORD, Run
from ppm.cli.targets import distrusted
from ppm.cli.train.config import OWN_PARTS, RUN_KEYS
from ppm.errors import InputError

GROUPS = ("operator", "model", "loss", "optimizer", "schedule", "recipe", "eval", "prior", "logger", "callbacks")
FROM_FILE = "file-"
# Whether or not Hydra wants a plus before these, users write them both ways.
_SPELLINGS = {"experiment": "+experiment", "+callbacks": "callbacks", "output": "++output"}
_SPELLINGS |= {f"{plus}{key}": key for key in (*OWN_PARTS, "task") for plus in ("+", "++")}
_SPELLINGS |= {f"{plus}{key}._target_": f"++{key}._target_" for key in (*OWN_PARTS, "model") for plus in ("", "+")}
_SPELLINGS |= {f"operator.{key}": f"++operator.{key}" for key in FILE_OPTIONS.values()}


def read_command_line(arguments: list[str]) -> tuple[CommandLine, list[Path]]:
    """The command line of ``ppm train`` in the words that Hydra takes, and the folders where a user's code may lie."""
    line = CommandLine.read("train", arguments)
    line.respell(_SPELLINGS)
    import_paths = [Path.cwd()]
    for folder in line.folders.values():
        import_paths += [folder, *(folder / group for group in (*GROUPS, "experiment"))]
    overrides = [_operator_files(override, import_paths) for override in line.overrides]

    layers = []
    file = line.config_name.removesuffix(".yaml") + ".yaml"
    # As in Hydra, a file under --config-dir does not hide our own primary config.
    places = [folder for flag, folder in line.folders.items() if flag == "--config-path" or file != "train.yaml"]
    primary = next((folder / file for folder in reversed(places) if (folder / file).is_file()), None)
    if primary is not None and (layer := _config_layer(primary)):
        line.config_name, primary, layers = "train", None, [layer]
        if path := line.folders.pop("--config-path", None):
            layers.append(f"hydra.searchpath=[{literal(f'file://{path}')}]")
    if primary is None:
        resumed = _resumed_runs(overrides)
        origins = [] if resumed else _origins(overrides)
        layers = resumed + origins + layers
        taken = ("resume", "init") if origins else ("resume",)
        overrides = [override for override in overrides if parse(override).key_or_group not in taken]
    line.overrides = layers + overrides
    return line, list(filter(Path.is_dir, import_paths))


def _operator_files(argument: str, import_paths: list[Path]) -> str:
    """Let ``operator=`` name YAML files. Their folders join ``import_paths``."""
    override = parse(argument)
    if override.key_or_group != "operator" or not re.search(r"\.ya?ml\b", argument, re.IGNORECASE):
        return argument
    names = []
    for name in _values(override):
        if name.lower().endswith((".yaml", ".yml")):
            path = Path(name).absolute()
            name = _choice(path)
            ConfigStore.instance().store(group="operator", name=name, node=_read(path))
            import_paths.insert(0, path.parent)
        names.append(name if re.fullmatch(r"[\w-]+", name, re.ASCII) else literal(name))
    return f"{override.get_key_element()}={','.join(names)}"


def _config_layer(path: Path) -> str | None:
    """The override that lays a primary config over our defaults, or None if it lists defaults of its own."""
    config = _read(path)
    if path.parent.name == ".hydra":
        values = _stored(as_values(config))
    elif "defaults" in config or OmegaConf.select(config, "hydra.searchpath"):
        return None
    else:
        values = dict(OmegaConf.to_container(config))  # type: ignore[arg-type]
    return f"+primary={_register('primary', _choice(path), values)}"


def _resumed_runs(overrides: list[str]) -> list[str]:
    """The overrides that make the runs named by ``resume=`` the base of the config."""
    given = {override.key_or_group: override for override in map(parse, overrides)}
    if "resume" not in given or given["resume"].value() is None:
        return []
    names = []
    for number, source in enumerate(_values(given["resume"])):
        source = OmegaConf.create({"path": source}).path
        values: dict[str, Any] = _stored(find_resumed(Path(source))[0].config) | {
            "resume": escape_interpolations(source)
        }
        if "recipe.epochs" in given and isinstance(values.get("recipe"), dict):
            values["recipe"]["steps"] = None
        names.append(_register("resumed", f"run-{number}", values))
    return [f"+resumed={','.join(names)}"]


def _origins(overrides: list[str]) -> list[str]:
    """The overrides that make the runs named by ``init=`` the base of the config, so that only changes need saying."""
    given = {override.key_or_group: override for override in map(parse, overrides)}
    if "init" not in given or given["init"].value() is None:
        return []
    names = []
    for source in _values(given["init"]):
        path, values = Path(OmegaConf.create({"path": source}).path), {}
        if folder := next((folder for folder in (path, *path.parents[:2]) if (folder / RECORD).is_file()), None):
            (run := Run.open(folder)).require_training()
            left_out = ["init", "logger", *["name"] * ("operator" in given)]
            values = {key: value for key, value in _stored(run.config).items() if key not in left_out}
            if "recipe.epochs" in given:
                values["recipe"]["steps"] = None
        values["init"] = escape_interpolations(str(path))
        names.append(_register("origin", plain_name(str(path)).replace(".", "-"), values))
    return [f"+origin={','.join(names)}"]


def find_resumed(source: Path) -> tuple[Run, Path | None]:
    """The run that ``resume=`` names, and the checkpoint to go on from if that is not its newest.

    For a checkpoint on its own, the run's path is that file.
    """
    if source.is_file() and not (source.resolve().parents[1] / RECORD).is_file():
        from ppm.prox.checkpoint_file import read_checkpoint

        if "config" not in (checkpoint := read_checkpoint(source)):
            raise InputError(f"{source} was not written by ppm train. Give it to your own Trainer as ckpt_path.")
        return Run(source, checkpoint["config"]), source
    if source.parent.name == "checkpoints" or source.is_file():
        return Run.open(source.resolve().parents[1]), None if source.name == "last.ckpt" else source
    (run := Run.open(source)).require_training()
    return run, None


def plain_name(text: str) -> str:
    """``text`` in characters that need no quoting. If any had to go, a hash keeps different texts apart."""
    plain = re.sub(r"[^A-Za-z0-9_.-]+", "-", text).strip("-.")[:60]
    return plain if plain == text else f"{plain}-{hashlib.sha256(ascii(text).encode()).hexdigest()[:6]}"


def _stored(config: dict[str, Any]) -> dict[str, Any]:
    """What a run's files hold is only data: it cannot interpolate, import, or set Hydra's own keys."""
    require_known_keys("", config, RUN_KEYS)
    return inert(distrusted(config))


def _register(group: str, name: str, values: dict[str, Any]) -> str:
    """A group that ``values`` defines whole becomes that group's choice, which a later choice replaces whole."""
    store = ConfigStore.instance()
    whole = [key for key in GROUPS if _is_whole(key, values)]
    for key in whole:
        store.store(group=key, name=name, node={key: values[key]}, package="_global_")
    rest = {key: value for key, value in values.items() if key not in whole}
    defaults = ["_self_", *({f"override /{key}": name} for key in whole)]
    store.store(group=group, name=name, node={"defaults": defaults, **rest}, package="_global_")
    return name


def _is_whole(key: str, values: dict[str, Any]) -> bool:
    node = values.get(key)
    return isinstance(node, dict) and (
        "import_paths" in values or key == "callbacks" or bool({"_target_", "name"} & set(node))
    )


def _read(path: Path) -> DictConfig:
    if not isinstance(node := OmegaConf.load(path), DictConfig):
        raise InputError(f"{path} must hold keys and values. An operator's start with `_target_: my_module.make`.")
    return node


def _choice(path: Path) -> str:
    return FROM_FILE + plain_name(path.stem).replace(".", "-")


def _values(override: Override) -> list[str]:
    if not override.is_sweep_override():
        return [str(override.value())]
    return [str(parse(f"key={value}").value()) for value in override.sweep_string_iterator()]
