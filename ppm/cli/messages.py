"""What the commands say when something is wrong."""

import difflib
import re
import sys
import traceback
from collections.abc import Collection, Iterable

import yaml
from hydra.errors import HydraException, InstantiationException, MissingConfigException
from omegaconf import DictConfig
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from ppm.errors import InputError

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """``text`` with escape sequences, which a file's name may hold, spelt out so that a terminal does not obey them."""
    return _CONTROL_CHARACTERS.sub(lambda match: repr(match[0])[1:-1], text)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def is_bad_input(error: BaseException) -> bool:
    """Whether ``error`` is the user's to mend, so that a traceback would not help."""
    kinds = InputError | OSError | HydraException | OmegaConfBaseException | yaml.YAMLError | UnicodeDecodeError
    return isinstance(error, kinds) or _is_out_of_memory(error) or _is_hydras_refusal(error)


def describe(error: BaseException) -> str:
    """The cause of ``error``, without the wrapping that Hydra and OmegaConf add."""
    cause = error.__cause__
    if _is_out_of_memory(error):
        return f"Out of memory. Use a smaller image or batch, or a device with more. {str(error).partition('. ')[0]}"
    if isinstance(error, InstantiationException) and isinstance(cause, ValueError | OSError):
        return describe(cause)
    for link in (error, cause):
        if isinstance(link, ConfigAttributeError | ConfigKeyError) and isinstance(link.parent_node, DictConfig):
            return unknown_key(str(link.full_key), map(str, link.parent_node))
    if isinstance(error, MissingConfigException):
        return str(error).partition("Config search path:")[0].strip()
    if isinstance(error, OmegaConfBaseException):
        return f"{error.full_key}: {str(error).splitlines()[0]}"
    return str(error) if is_bad_input(error) or type(error) is ValueError else f"{type(error).__name__}: {error}"


def unknown_key(key: str, siblings: Iterable[str]) -> str:
    """Say that the dotted ``key`` does not exist, and which of the keys beside it may be meant."""
    group, dot, name = key.rpartition(".")
    known = sorted(set(siblings) - {"hydra", "_target_"})
    if close := difflib.get_close_matches(name, known, n=1):
        return f"There is no key {key!r}. Did you mean {group + dot + close[0]!r}?"
    return f"There is no key {key!r}. The keys{' of ' + group if group else ''} are {', '.join(known)}."


def require_known_keys(prefix: str, group: Iterable[str], keys: Collection[str]) -> None:
    for key in group:
        if key not in keys:
            raise InputError(unknown_key(f"{prefix}{key}", keys))


def _is_hydras_refusal(error: BaseException) -> bool:
    """Hydra refuses some overrides, such as ``operator=null``, with a plain ValueError."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return type(error) is ValueError and bool(modules) and modules[-1].startswith("hydra.")


def _is_out_of_memory(error: BaseException) -> bool:
    torch = sys.modules.get("torch")
    return isinstance(error, MemoryError) or (torch is not None and isinstance(error, torch.OutOfMemoryError))
