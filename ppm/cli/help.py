"""``--help`` with the comments of our YAML files beside the keys. Hydra drops them when it composes a config."""

import re
from collections.abc import Iterator, Mapping
from importlib.resources import files

import yaml

_KEY = re.compile(r"( *)(\w+):(?:\s|$)")
_PACKAGE = re.compile(r"# @package (\S+)\n")
_COMMENT_COLUMN = 32

Comments = dict[str, tuple[list[str], str]]
"""By dotted key: the comment lines above it, and the comment beside it."""


def with_comments(help_text: str, config_name: str, choices: Mapping[str, str | None]) -> str:
    """Hydra's ``help_text``, explained by the primary config and by the file that each group has chosen."""
    comments = _comments_in("", config_name)
    for group, choice in choices.items():
        comments |= _comments_in(group.partition("@")[0], str(choice))
    paragraphs = help_text.split("\n\n")
    # The list of groups looks like YAML too, but comes before the config.
    for k in [k for k, paragraph in enumerate(paragraphs) if _KEY.match(paragraph)][-1:]:
        paragraphs[k] = "\n".join(_explained(paragraphs[k], comments))
    return "\n\n".join(paragraphs)


def _explained(config: str, comments: Comments) -> Iterator[str]:
    for key, line in _keyed_lines(config):
        above, beside = comments.get(key, ([], ""))
        yield from ("  " * key.count(".") + comment for comment in above)
        yield f"{line:<{_COMMENT_COLUMN - 2}}  # {beside}" if beside else line


def _comments_in(group: str, name: str) -> Comments:
    """None for a file that is not ours."""
    file = files("ppm.conf").joinpath(group).joinpath(f"{name}.yaml")
    if not file.is_file():
        return {}
    text = file.read_text(encoding="utf-8")
    package = header[1] if (header := _PACKAGE.match(text)) else group
    prefix = "" if package in ("", "_global_") else f"{package}."
    comments: Comments = {}
    for included in yaml.safe_load(text).get("defaults", []):
        if isinstance(included, str):
            comments |= _comments_in(group, included)
    above: list[str] = []
    for key, line in _keyed_lines(text[header.end() if header else 0 :]):
        if line.lstrip().startswith("#"):
            above.append(line.strip())
            continue
        beside = line.partition("  # ")[2]
        if key and (above or beside):
            comments[prefix + key] = above, beside
        above = []
    return comments


def _keyed_lines(text: str) -> Iterator[tuple[str, str]]:
    """Each line of YAML that is indented by twos, with the dotted key that it sets, or else an empty one."""
    path: list[str] = []
    for line in text.split("\n"):
        if match := _KEY.match(line):
            path[len(match[1]) // 2 :] = [match[2]]
        yield ".".join(path) if match else "", line
