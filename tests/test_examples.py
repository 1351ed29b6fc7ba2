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
    monkeypatch.setattr(sys, "argv", [example.name, "--size=48", "--steps=20", f"--output={picture}"])
    runpy.run_path(str(example), run_name="__main__")
    _, bound, before, after = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert bound <= 0.1
    assert after < before / 2
    with Image.open(picture) as image:
        assert image.format == "PNG"
