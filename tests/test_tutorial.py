"""The tutorial from top to bottom, with shorter training and fewer test images."""

import shlex
from pathlib import Path

from tests.cli.running import status_of
from tests.test_docs import FENCED, ROOT, python_blocks

PAGE = ROOT / "docs/tutorial.md"
SHORTER = [
    "eval.images=1",
    "eval.mace_iterations=2",
    "eval.methods=[ppm]",
    "eval.mace_methods=[ppm]",
]


def test_the_tutorial_trains_sweeps_reports_and_reconstructs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = "".join(block[2] for block in FENCED.finditer(PAGE.read_text(encoding="utf-8")) if block[1] == "sh")
    for _, command, *arguments in map(shlex.split, script.replace("\\\n", "").splitlines()):
        steps = f"recipe.steps={2 if '-m' in arguments else 80}"  # Only the first map is used afterwards.
        assert status_of(command, *arguments, *[steps, *SHORTER] * (command == "train")) == 0
    assert r"\pm" in Path("runs/sweep/report/table.tex").read_text(encoding="utf-8")

    names = {}
    for block in python_blocks(PAGE):
        exec(compile(block, PAGE, "exec"), names)
    assert (names["v"] - names["truth"]).norm() < (names["first"] - names["truth"]).norm()
    assert names["solution"].error_bound <= 1e-3
