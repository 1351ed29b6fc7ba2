import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from ppm.cli.main import main
from ppm.cli.messages import say
from ppm.cli.overrides import parse, quote_arguments


def read_back(argument, *flags):
    return OmegaConf.create({"value": parse(quote_arguments([*flags, argument])[-1]).value()}).value


@settings(max_examples=150)
@given(st.text("a1e.é =,[](){}:'\"\\#~$*", min_size=1).filter(lambda name: name[0] not in "~'\"" and "${" not in name))
def test_a_path_arrives_as_typed(name):
    assert read_back(f"output={name}") == name


@pytest.mark.parametrize("name", ["a,b", "[1]", "${x}.png", "'quoted'", "k (1)=é.txt"])
@pytest.mark.parametrize("key", ["input", "operator.kernel"])
def test_a_file_that_exists_is_never_a_sweep_a_list_or_an_interpolation(key, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).touch()
    assert read_back(f"{key}={name}", "-m") == name


@pytest.mark.parametrize("argument", ["sigma=0.1,0.2", "operator.shape=[1,8,8]", "seed=range(3)", "run='a b'", "~eval"])
def test_hydras_own_syntax_is_left_alone(argument):
    assert quote_arguments([argument, "-m"]) == ["-m", argument]


def test_a_tilde_is_the_home_folder(monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    assert read_back("eval.root=~/data") == "/home/someone/data"


def test_an_unknown_command_lists_the_commands(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["ppm", "trian"])
    with pytest.raises(SystemExit, match="2"):
        main()
    assert "reconstruct" in capsys.readouterr().err


def test_escape_sequences_are_shown_and_not_obeyed(capsys):
    say("a\x1b[2Jb")
    assert capsys.readouterr().err == "a\\x1b[2Jb\n"
