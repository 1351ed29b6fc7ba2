import re
import runpy
import sys
from pathlib import Path

import pytest
from PIL import Image

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_halves_the_error_and_draws_its_result(example, tmp_path, monkeypatch, capsys):
    picture = tmp_path / "result.png"
    trains = "--steps" in example.read_text(encoding="utf-8")
    small = ["--size=48", "--steps=20"] if trains else ["--size=32"]
    monkeypatch.setattr(sys, "argv", [example.name, *small, f"--output={picture}"])
    runpy.run_path(str(example), run_name="__main__")
    *accuracy, before, after = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert not trains or accuracy[1] <= 0.1
    assert after < before / 2
    with Image.open(picture) as image:
        assert image.format == "PNG"
