"""Quoting for Hydra and OmegaConf, so that a path is typed as in any other command and stored text stays text."""

import os
import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

# The last part of a key whose value is always a path, even one that looks like a number or a list.
PATH_KEYS = frozenset({"cache", "dir", "input", "output", "resume", "root", "run"})
_ASSIGNMENT = re.compile(r"([+~]{0,2}[\w.@/-]+)=(.*)", re.DOTALL | re.ASCII)
# How a W&B sweep agent passes its parameters.
_AGENTS_FORM = re.compile(r"^--(?!(?:cfg|package|info)=)(?=[+~]{0,2}[\w./]+=)")
_FLAGS_WITH_A_PATH = ("-cd", "--config-dir", "-cp", "--config-path")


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
