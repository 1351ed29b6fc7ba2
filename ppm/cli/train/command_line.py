"""The command line of ``ppm train``, put into the words that Hydra takes."""

import argparse
from dataclasses import dataclass
from pathlib import Path

from ppm.cli.operator_setup import FILE_OPTIONS
from ppm.cli.overrides import literal, parse
from ppm.cli.train.layers import config_layer, operator_files, resumed_runs
from ppm.errors import InputError

# Whether or not Hydra wants a plus before these, users write them both ways.
_SPELLINGS = {"experiment=": "+experiment=", "+callbacks=": "callbacks=", "output=": "++output="}
_SPELLINGS |= {f"operator.{key}=": f"++operator.{key}=" for key in FILE_OPTIONS.values()}


@dataclass(frozen=True)
class CommandLine:
    """``questions`` are flags such as --help and --cfg, with their values, which Hydra answers without running."""

    flags: list[str]
    questions: list[str]
    overrides: list[str]
    multirun: bool
    import_paths: list[Path]


def read_command_line(arguments: list[str]) -> CommandLine:
    parser = argparse.ArgumentParser(prog="ppm train", add_help=False, allow_abbrev=False)
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-r", "--run", action="store_true")
    parser.add_argument("-cd", "--config-dir", type=_absolute)
    parser.add_argument("-cp", "--config-path", type=_absolute)
    parser.add_argument("-cn", "--config-name", default="train")
    options, rest = parser.parse_known_args(arguments)
    overrides = [_spelt(word) for word in rest if not word.startswith("-") and ("=" in word or word.startswith("~"))]
    questions = [word for word in rest if _spelt(word) not in overrides]
    if questions and not questions[0].startswith("-"):
        raise InputError(f"{questions[0]!r} is not of the form key=value. `ppm train --help` lists the keys.")
    if any(word.startswith("--ex") for word in questions):
        raise InputError("--experimental-rerun unpickles a file. Use resume=RUN, or --config-path RUN/.hydra.")

    given = {"--config-dir": options.config_dir, "--config-path": options.config_path}
    folders = {flag: folder for flag, folder in given.items() if folder is not None}
    import_paths = [Path.cwd()]
    for flag, folder in folders.items():
        if not folder.is_dir():
            raise InputError(f"{flag} {folder} is not a folder.")
        import_paths += [folder, *(folder / group for group in ("operator", "callbacks", "logger", "prior"))]
    overrides = [operator_files(override, import_paths) for override in overrides]

    name, layers = options.config_name, []
    file = name if name.endswith(".yaml") else f"{name}.yaml"
    # As in Hydra, a file under --config-dir does not hide our own primary config.
    places = [folder for flag, folder in folders.items() if flag == "--config-path" or file != "train.yaml"]
    primary = next((folder / file for folder in reversed(places) if (folder / file).is_file()), None)
    if primary is not None and (layer := config_layer(primary)):
        name, primary, layers = "train", None, [layer]
        if folder := folders.pop("--config-path", None):
            layers.append(f"hydra.searchpath=[{literal(f'file://{folder}')}]")
    if primary is None:
        layers = resumed_runs(overrides) + layers
        overrides = [override for override in overrides if parse(override).key_or_group != "resume"]
    flags = [f"--config-name={name}", *(f"{flag}={folder}" for flag, folder in folders.items())]
    return CommandLine(flags, questions, layers + overrides, options.multirun, list(filter(Path.is_dir, import_paths)))


def _absolute(name: str) -> Path:
    """Hydra would look for a relative --config-path inside our package."""
    return Path(name).expanduser().absolute()


def _spelt(word: str) -> str:
    key, equals, value = word.partition("=")
    return _SPELLINGS.get(key + equals, key + equals) + value
