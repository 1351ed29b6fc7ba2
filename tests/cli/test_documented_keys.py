"""Every key in the tables of the docs can be set on the command line."""

import json
import re
from pathlib import Path

import pytest
import yaml

from tests.cli.running import status_of
from tests.scans import save_volume

ROOT = Path(__file__).parents[2]
# The pages of each command, and command lines whose choices bring all of its keys between them.
COMMANDS = {
    "train": (["configs", "cluster", "sweeps", "wandb", "resuming"], ["launcher=slurm_a100 logger=wandb"]),
    "evaluate": (["evaluation"], [""]),
    "reconstruct": (["scans"], ["operator=deblur", "operator=sr", "operator=xct"]),
    "report": ([], [""]),
    "check": ([], [""]),
}


def documented_keys(page):
    """A table lists keys if its first column is headed `key`, or names a group, as `recipe.` does."""
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    for group, rows in re.findall(r"^\| (?:key|`(\w+\.)`) \|.*\n\|[-|:]+\n((?:\|.*\n)+)", text, re.MULTILINE):
        for row in rows.splitlines():
            first, *others = re.findall(r"`([\w.]+)`", row.split("|")[1])
            parent = first[: first.rfind(".") + 1]
            yield from (group + key for key in [first, *(key if "." in key else parent + key for key in others)])


def flattened(config, prefix=""):
    for key, value in config.items():
        yield prefix + key, value
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")


@pytest.fixture
def composed(capsys):
    def compose(command, *arguments):
        status = status_of(command, *arguments, "--cfg", "job", "--resolve")
        shown = capsys.readouterr()
        assert status == 0, shown.err
        return dict(flattened(yaml.safe_load(shown.out)))

    return compose


@pytest.mark.parametrize("command", COMMANDS)
def test_every_documented_key_can_be_set(composed, command):
    pages, lines = COMMANDS[command]
    documented = {key for page in pages for key in documented_keys(page)}
    assert bool(documented) == bool(pages)
    for line in lines:
        defaults = composed(command, *line.split())
        documented -= defaults.keys()
        # The help shows every key, so all are documented. A group's choices are set in test_released_interface.py.
        groups = {folder.name for folder in (ROOT / "conf").iterdir()} if command == "train" else set()
        plain = {key: value for key, value in defaults.items() if not isinstance(value, dict) and key not in groups}
        overrides = [f"{key}={json.dumps(value)}" for key, value in plain.items()]
        assert composed(command, *line.split(), *overrides).items() >= defaults.items()
    assert not documented


@pytest.mark.parametrize(
    ("line", "explained"),
    [
        ("train", r"  checkpoint_seconds: 120 +# the time between"),
        ("train", r"  mace_rho: 0.5 +# the step"),  # from a file that the chosen one includes
        ("train launcher=slurm_a100", r"  minutes: 240 +# the time limit"),  # from a file of the global package
        ("evaluate prior=tv", r"  strength: 0.75 +# its weight"),
        ("report", r"# .* departs.\npublished: false$"),
    ],
)
def test_help_explains_the_keys_and_leaves_their_values(line, explained, composed, capsys):
    assert status_of(*line.split(), "--help") == 0
    shown = capsys.readouterr().out
    assert re.search(f"^{explained}", shown, re.MULTILINE)
    *introduction, config = shown.strip().split("\n\n")
    assert "#" not in "".join(introduction)
    assert dict(flattened(yaml.safe_load(config))).keys() == composed(*line.split()).keys()


@pytest.mark.parametrize("spelling", ["model=", "+model=", "++model=", "--model="])
def test_reconstruct_uses_a_model_in_every_spelling(spelling, tmp_path, capsys):
    save_volume(tmp_path / "scan.h5", rows=1, side=17)
    quick = [f"input={tmp_path}/scan.h5", "prior=tv", "cache=null", "iterations=2"]
    assert status_of("reconstruct", *quick, f"{spelling}dense") == 0
    assert re.search(r"^  map +dense", capsys.readouterr().out, re.MULTILINE)  # left to itself, it takes spectral
