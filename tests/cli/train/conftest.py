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
