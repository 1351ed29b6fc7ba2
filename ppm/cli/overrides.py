"""The command line and quoting for Hydra, so that a path is typed as in any command and stored text stays text."""

import argparse
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from ppm.errors import InputError

# The last part of a key whose value is always a path, even one that looks like a number or a list.
PATH_KEYS = frozenset({"cache", "dir", "init", "input", "output", "resume", "root", "run"})
_ASSIGNMENT = re.compile(r"([+~]{0,2}[\w.@/-]+)=(.*)", re.DOTALL | re.ASCII)
# How a W&B sweep agent passes its parameters.
_AGENTS_FORM = re.compile(r"^--(?!(?:cfg|package|info)=)(?=[+~]{0,2}[\w./]+=)")
_FLAGS_WITH_A_PATH = ("-cd", "--config-dir", "-cp", "--config-path")


@dataclass
class CommandLine:
    """A command's arguments, sorted by what Hydra does with them.

    Attributes:
        folders: Those of --config-dir and --config-path, by flag.
        questions: Flags such as --help and --cfg, with their values, which Hydra answers without running.
    """

    config_name: str
    folders: dict[str, Path]
    questions: list[str]
    overrides: list[str]
    multirun: bool

    @classmethod
    def read(cls, command: str, arguments: list[str]) -> "CommandLine":
        parser = argparse.ArgumentParser(prog=f"ppm {command}", add_help=False, allow_abbrev=False)
        parser.add_argument("-m", "--multirun", action="store_true")
        parser.add_argument("-r", "--run", action="store_true")
        parser.add_argument("-cd", "--config-dir")
        parser.add_argument("-cp", "--config-path")
        parser.add_argument("-cn", "--config-name", default=command)
        options, rest = parser.parse_known_args(arguments)
        overrides = [word for word in rest if not word.startswith("-") and ("=" in word or word.startswith("~"))]
        questions = [word for word in rest if word not in overrides]
        if questions and not questions[0].startswith("-"):
            raise InputError(f"{questions[0]!r} is not of the form key=value. `ppm {command} --help` lists the keys.")
        if any(word.startswith("--ex") for word in questions):
            raise InputError("--experimental-rerun unpickles a file. Use resume=RUN, or --config-path RUN/.hydra.")
        given = {"--config-dir": options.config_dir, "--config-path": options.config_path}
        # Hydra would look for a relative --config-path inside our package.
        folders = {flag: Path(name).expanduser().absolute() for flag, name in given.items() if name is not None}
        for flag, folder in folders.items():
            if not folder.is_dir():
                raise InputError(f"{flag} {folder} is not a folder.")
        return cls(options.config_name, folders, questions, overrides, options.multirun)

    def respell(self, spellings: dict[str, str]) -> None:
        """Replace each key of ``spellings``, with its plus signs, where an override sets it."""
        parts = [override.partition("=") for override in self.overrides]
        self.overrides = [spellings.get(key, key) + equals + value for key, equals, value in parts]


def quote_arguments(arguments: list[str]) -> list[str]:
    """Quote each ``key=value`` that Hydra would misread, and put them last, where Hydra needs them in one run."""
    sweeping = "-m" in arguments or "--multirun" in arguments
    arguments = [_AGENTS_FORM.sub("", argument) for argument in arguments]
    others, assignments = [], []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        match = _ASSIGNMENT.fullmatch(argument)
        if match and not argument.startswith("-") and previous not in _FLAGS_WITH_A_PATH and not _exists(argument):
            assignments.append(f"{match[1]}={_quote_value(match[1], match[2], sweeping)}")
        elif re.fullmatch(r"~[\w.]+", argument) and not _exists(argument):
            assignments.append(argument)
        else:
            others.append(argument)
    return others + assignments


def literal(text: str) -> str:
    """``text`` as the value of an override that Hydra reads back unchanged."""
    return _quoted(escape_interpolations(text))


def escape_interpolations(text: str) -> str:
    """``text`` as OmegaConf must hold it to give it back unchanged."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def inert(node: Any) -> Any:
    """Plain values with every string escaped."""
    if isinstance(node, dict):
        return {key: inert(value) for key, value in node.items()}
    if isinstance(node, list):
        return [inert(value) for value in node]
    return escape_interpolations(node) if isinstance(node, str) else node


def as_config(values: dict[str, Any]) -> DictConfig:
    """Stored values as a config, in which ``${...}`` is only text."""
    return DictConfig(inert(values), flags={"struct": True})


def as_values(config: DictConfig) -> dict[str, Any]:
    """The inverse of ``as_config``, for any config: plain values, with interpolations resolved."""
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)  # type: ignore[return-value]


def values_of(cfg: DictConfig, keys: Iterable[Any]) -> dict[str, Any]:
    """The plain values of some keys, whose interpolations may read all the others."""
    return {key: as_values(cfg[key]) if OmegaConf.is_config(cfg[key]) else cfg[key] for key in keys}


def is_referred_to(key: str, cfg: DictConfig) -> bool:
    """Whether an interpolation reads ``key``, so that a key of a user's own has an effect."""
    text = repr(cfg)
    return any(f"{before}{key}{after}" in text for before in ("${", "${oc.select:") for after in "}.,[")


def parse(argument: str) -> Override:
    """One override, as Hydra reads it."""
    return OverridesParser.create().parse_overrides([argument])[0]


def _quote_value(key: str, value: str, sweeping: bool) -> str:
    name = key.lstrip("+~").rpartition(".")[2]
    parsed = _try_to_parse(f"{key}={value}")
    if name in PATH_KEYS:
        if _exists(value):
            return _path(value)
        if value in ("", "null") or (parsed and value[0] in "'\"" and not parsed.is_sweep_override()):
            return value
        if sweeping and "," in value and name not in ("dir", "output"):
            return value if parsed and value[0] in "'\"" else ",".join(map(_path, value.split(",")))
        return _quoted(value) if "${" in value else _path(value)
    if parsed is None:
        parts = value.split(",")
        return ",".join(map(_path, parts)) if sweeping and all(map(_exists, parts)) else _path(value)
    is_plain = not parsed.is_sweep_override() and isinstance(parsed.value(), int | float | None)
    return _path(value) if not is_plain and re.search(r"[^\w./-]", value) and _exists(value) else value


def _try_to_parse(argument: str) -> Override | None:
    try:
        return parse(argument)
    except HydraException:
        return None


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _path(text: str) -> str:
    # Most shells leave a ~ after = alone. Unlike pathlib, os.path keeps a trailing slash and takes any name.
    return literal(os.path.expanduser(text))  # noqa: PTH111


def _exists(text: str) -> bool:
    return os.path.lexists(os.path.expanduser(text))  # noqa: PTH111
