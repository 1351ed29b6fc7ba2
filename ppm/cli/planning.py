"""From the command line of ``ppm train`` to its jobs, each with a config and a folder. Nothing is written yet."""

import hashlib
import itertools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from ppm.cli.messages import describe, is_bad_input
from ppm.cli.operator_setup import FILE_OPTIONS, foreign_targets, require_trust
from ppm.cli.overrides import literal, parse
from ppm.cli.run_folder import RECORD, Run, as_config, as_values
from ppm.cli.train_config import Config, completed, require_same_training
from ppm.errors import InputError

_GROUPS = ("operator", "model", "recipe", "eval", "prior", "logger")
# These steer the command, and are no part of a run.
_COMMAND_KEYS = ("output", "resume", "trust", "launcher", "sweep", "hydra")
_FROM_FILE = "file-"


@dataclass
class Job:
    label: str
    folder: Path
    config: Config
    overrides: list[str]
    resumes: bool = False
    checkpoint: Path | None = None  # where to go on from, if not the newest
    error: str | None = None  # why a job of a sweep cannot run
    as_found: Run | None = None  # the folder's record before this job claimed it


@dataclass
class Plan:
    folder: Path
    jobs: list[Job]
    is_sweep: bool
    launcher: dict[str, Any]  # Hydra's


def make_plan(arguments: list[str], multirun: bool, config_dir: Path | None) -> Plan:
    import_paths = [Path.cwd(), *([config_dir, config_dir / "operator"] if config_dir else [])]
    search = [f"hydra.searchpath=[{literal(f'file://{config_dir}')}]"] if config_dir else []
    arguments = [register_operator_files(argument, import_paths) for argument in arguments]
    optional = tuple(f"operator.{key}=" for key in FILE_OPTIONS.values())
    arguments = [f"++{argument}" if argument.startswith(optional) else argument for argument in arguments]
    with initialize_config_module("ppm.conf", version_base="1.3"):
        first = _compose(search + [values[0] for values in _choices(arguments).values()])
        is_sweep = multirun or first.hydra.mode == RunMode.MULTIRUN
        from_config = [f"{key}={values}" for key, values in (first.hydra.sweeper.get("params") or {}).items()]
        choices = _choices(from_config + arguments)
        swept = [key for key, values in choices.items() if len(values) > 1]
        if swept and not is_sweep:
            raise InputError(f"{swept[0]} has several values. Add -m to sweep over them.")
        root = Path(str(first.output or (first.hydra.sweep.dir if is_sweep else first.hydra.run.dir)))

        jobs: list[Job] = []
        for number, overrides in enumerate(map(list, itertools.product(*choices.values()))):
            cfg = _compose(search + overrides)
            if cfg.resume is not None:
                jobs.append(_resumed_job(cfg, overrides, root, import_paths, is_sweep))
                continue
            label = _label(cfg, [override for override in overrides if parse(override).key_or_group in swept])
            cfg.hydra.job.num, cfg.hydra.job.id = number, str(number)
            folder = root / (cfg.hydra.sweep.subdir or label) if is_sweep else root
            job = Job(label, folder, _run_values(cfg, import_paths), overrides)
            try:
                job.config = completed(job.config)
            except Exception as error:
                if not swept or not is_bad_input(error):
                    raise
                job.error = describe(error)
            if not any((other.folder, other.config) == (job.folder, job.config) for other in jobs):
                jobs.append(job)
    if len({job.folder for job in jobs}) < len(jobs):
        raise InputError("Several jobs would share one folder. Leave hydra.sweep.subdir unset, to give each its own.")
    return Plan(root if is_sweep else jobs[0].folder, jobs, is_sweep, as_values(first.hydra.launcher))


def register_operator_files(argument: str, import_paths: list[Path]) -> str:
    """Let ``operator=`` name a YAML file, by making that file a choice of the group."""
    override = parse(argument)
    if override.key_or_group != "operator" or override.is_delete():
        return argument
    names = []
    for assignment in _choices([argument])["operator"]:
        name = str(parse(assignment).value())
        if name.lower().endswith((".yaml", ".yml")):
            path = Path(name).absolute()
            node = OmegaConf.load(path)
            if not isinstance(node, DictConfig):
                raise InputError(f"{name} must hold keys and values, starting with `_target_: my_module.make`.")
            name = _FROM_FILE + _file_name(path.stem).replace(".", "-")
            ConfigStore.instance().store(group="operator", name=name, node=node)
            import_paths.insert(0, path.parent)
        names.append(name if re.fullmatch(r"[\w-]+", name, re.ASCII) else literal(name))
    return f"operator={','.join(names)}"


def _choices(arguments: list[str]) -> dict[str, list[str]]:
    """For each key, its one or more overrides. Of two for the same key the later wins."""
    choices = {}
    for argument in arguments:
        override = parse(argument)
        if not override.is_sweep_override():
            choices[override.key_or_group] = [argument]
        elif override.is_discrete_sweep():
            key = override.get_key_element()
            choices[override.key_or_group] = [f"{key}={value}" for value in override.sweep_string_iterator()]
        else:
            raise InputError(f"{argument} is no list of values. Write a,b,c or range(start,stop,step).")
    return choices


def _compose(overrides: list[str]) -> DictConfig:
    if any(override.startswith("resume=") and override != "resume=null" for override in overrides):
        # The other overrides are for the run's own config, which may have keys that the defaults lack.
        overrides = [override for override in overrides if _top_key(override) in _COMMAND_KEYS or _is_group(override)]
    cfg = compose("train", overrides, return_hydra_config=True)
    if cfg.name is None:
        cfg.name = cfg.hydra.runtime.choices.operator.removeprefix(_FROM_FILE)
    return cfg


def _run_values(cfg: DictConfig, import_paths: list[Path]) -> Config:
    values = {
        str(key): as_values(cfg[key]) if isinstance(cfg[key], DictConfig) else cfg[key]
        for key in cfg
        if key not in _COMMAND_KEYS
    }
    is_own = foreign_targets(values["operator"])
    return values | {"import_paths": [str(path) for path in import_paths] if is_own else []}


def _resumed_job(cfg: DictConfig, overrides: list[str], root: Path, import_paths: list[Path], is_sweep: bool) -> Job:
    source = Path(str(cfg.resume))
    folder, checkpoint = source, None
    if source.is_file() and not (source.resolve().parents[1] / RECORD).is_file():
        from ppm.training.checkpoints import read_checkpoint

        run = Run(root, read_checkpoint(source)["config"], label=root.name)
        checkpoint = source
    else:
        if source.parent.name == "checkpoints" or source.is_file():
            folder = source.resolve().parents[1]
            checkpoint = None if source.name == "last.ckpt" else source
        run = Run.open(folder)
        asks_for_folder = cfg.output or any(override.startswith("hydra.run.dir=") for override in overrides)
        if asks_for_folder and not is_sweep and root.resolve() != folder.resolve():
            raise InputError(f"A resumed run stays in {folder}. To go on in {root}, copy the folder there first.")

    stored, fresh = as_config(run.config), _run_values(cfg, import_paths)
    groups = [_top_key(override) for override in overrides if _is_group(override)]
    replaced = groups + (["import_paths"] if "operator" in groups else [])
    require_trust({key: value for key, value in run.config.items() if key not in replaced}, source, cfg.trust)
    with open_dict(stored):
        stored.update(as_config({key: fresh[key] for key in replaced}))
    changes = [parse(one) for one in overrides if _top_key(one) not in _COMMAND_KEYS and not _is_group(one)]
    keys = [change.key_or_group for change in changes]
    if "recipe.epochs" in keys and "recipe.steps" not in keys:
        stored.recipe.steps = None
    for change in changes:
        adds = change.is_add() or change.is_force_add()
        OmegaConf.update(stored, change.key_or_group, change.value(), force_add=adds)
    config = completed(as_values(stored))
    require_same_training(completed(run.config), config, source)
    return Job(run.label, run.path, config, overrides, resumes=True, checkpoint=checkpoint)


def _label(cfg: DictConfig, swept: list[str]) -> str:
    """Such as ``xct_sigma-0.01_gamma-0.05_seed-1``."""
    parts = [str(cfg.name), f"sigma-{cfg.sigma}", f"gamma-{cfg.gamma}"]
    for override in map(parse, swept):
        if override.key_or_group not in ("operator", "name", "sigma", "gamma"):
            parts.append(f"{override.key_or_group}-{override.value()}")
    return "_".join(map(_file_name, parts))


def _file_name(text: str) -> str:
    """``text`` in characters that need no quoting. If any had to go, a hash keeps different texts apart."""
    plain = re.sub(r"[^A-Za-z0-9_.-]+", "-", text).strip("-.")[:60]
    return plain if plain == text else f"{plain}-{hashlib.sha256(ascii(text).encode()).hexdigest()[:6]}"


def _top_key(override: str) -> str:
    return re.split(r"[./@]", parse(override).key_or_group)[0]


def _is_group(override: str) -> bool:
    return parse(override).key_or_group in _GROUPS
