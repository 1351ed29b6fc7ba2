import sys

import pytest

from ppm.cli.main import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs ``ppm reconstruct`` in an empty folder, and returns what it said."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["ppm", "reconstruct", *arguments])
        code = 0
        try:
            main()
        except SystemExit as exit:
            code = exit.code
        said = "".join(capsys.readouterr())
        assert code == status, said
        return said

    return run
