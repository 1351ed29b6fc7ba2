import os
import sys
from pathlib import Path

import pytest
import yaml


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Writes a file under lab/ in an empty working folder: text as it is, and keys as a ``_global_`` config."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    modules = []

    def write(name, text=None, /, **keys):
        path = Path("lab", name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text or "# @package _global_\n" + yaml.safe_dump(keys))
        modules.extend([path.stem] if path.suffix == ".py" else [])

    yield write
    for name in modules:
        sys.modules.pop(name, None)


@pytest.fixture
def refusing_sbatch(tmp_path, monkeypatch):
    """An sbatch that keeps the script and the environment that it is given, and turns the job down."""
    (tmp_path / "bin").mkdir()
    for name in ("sbatch", "srun"):
        (tmp_path / "bin" / name).write_text(
            '#!/bin/sh\ncp "$1" script; env > environment; echo "No such account" >&2; exit 1\n'
        )
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
