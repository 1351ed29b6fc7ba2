"""What each release offered keeps working. Add a list for a new release, and never take from an old one.

``names`` has every import path of an ``__all__``, the docs, the examples and the configs, with the public members of
the classes. A callable has its arguments, where ``=`` marks one with a default. ``configs`` has the keys of each
command, and those that each choice in a group brings.
"""

import inspect
import json
import pkgutil
import sys
from pathlib import Path

import pytest
import yaml
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from ppm.cli.main import COMMANDS, main

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("stored/interface_*.json"))
}


def breaks(released, function):
    """How a call that fitted the ``released`` arguments can fail now."""
    signature = inspect.signature(function)
    listed = released.split(", ")
    star = next((k for k, name in enumerate(listed) if name.startswith("*")), len(listed))
    positional, keywords = (
        [name for name in part if name and "*" not in name] for part in (listed[:star], listed[star:])
    )
    names = [name.rstrip("=") for name in positional]
    calls = [
        (names, [name.rstrip("=") for name in keywords]),
        ([], [name.rstrip("=") for name in positional + keywords]),
        ([name for name in positional if "=" not in name], [name for name in keywords if "=" not in name]),
    ]
    for by_position, by_name in calls:
        try:
            bound = signature.bind(*by_position, **{name: name for name in by_name})
        except TypeError as error:
            return str(error)
        if moved := [name for name in by_position if bound.arguments.get(name) != name]:
            return f"{moved[0]} has moved"
    return None


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_imports_and_takes_its_arguments(release):
    broken = {}
    for path, arguments in RELEASES[release]["names"].items():
        try:
            found = pkgutil.resolve_name(path)
        except (ImportError, AttributeError) as error:
            broken[path] = str(error)
        else:
            if arguments is not None and (reason := breaks(arguments, found)):
                broken[path] = reason
    assert not broken


@pytest.mark.parametrize(
    ("function", "is_broken"),
    [
        (lambda a, b=0, new=0, *, c=0: None, False),
        (lambda a, new=0, b=0, *, c=0: None, True),
        (lambda a, b, *, c=0: None, True),
        (lambda a, b=0: None, True),
        (lambda a, b=0, *, c=0, new: None, True),
    ],
)
def test_a_changed_signature_is_noticed(function, is_broken):
    assert bool(breaks("a, b=, *, c=", function)) == is_broken


def has(config, key):
    group, _, rest = key.partition(".")
    return isinstance(config, dict) and group in config and (not rest or has(config[group], rest))


def test_every_released_command_choice_and_key_composes(monkeypatch, capsys):
    released, missing = {}, []
    for release in RELEASES.values():
        for line, keys in release["configs"].items():
            released.setdefault(line, set()).update(keys.split())
    with initialize_config_module("ppm.conf", version_base="1.3"):
        for line, keys in released.items():
            command, *choices = line.split()
            assert command in COMMANDS
            config = OmegaConf.to_container(compose(command, choices))
            missing += [(line, key) for key in sorted(keys) if not has(config, key)]
    # Where a default has changed, a command goes back to the old one for a key that only it has.
    for line, key in missing:
        monkeypatch.setattr(sys, "argv", ["ppm", *line.split(), f"{key}=1", "--cfg", "job"])
        main()
        assert has(yaml.safe_load(capsys.readouterr().out), key), f"ppm {line} has lost {key}"
