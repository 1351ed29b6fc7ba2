import pytest

from tests.cli.running import status_of


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs ``ppm reconstruct`` in an empty folder, and returns what it said."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def run(*arguments, status=0):
        code = status_of("reconstruct", *arguments)
        said = "".join(capsys.readouterr())
        assert code == status, said
        return said

    return run
