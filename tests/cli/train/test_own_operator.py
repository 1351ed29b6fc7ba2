import sys
from pathlib import Path

import pytest
import torch

from ppm.cli.run_folder import Run
from tests.cli.training import SHORT, contents, ppm_train, step_of

MODULE = """
import torch
from ppm.operators import FunctionOperator

SHIFT = 1

def make(shape, backwards=True):
    def difference(x, sign=1):
        return x - 0.5 * torch.roll(x, sign * SHIFT, -1)

    return FunctionOperator(difference, lambda y: difference(y, -1 if backwards else 1), shape=shape)
"""
YAML = "operator=my lab/operator/scanner.yaml"


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    folder = Path("my lab/operator")
    folder.mkdir(parents=True)
    (folder / "our_scanner.py").write_text(MODULE)
    (folder / "scanner.yaml").write_text("_target_: our_scanner.make\nshape: [1, 8, 8]\nbackwards: true\n")
    yield
    sys.modules.pop("our_scanner", None)


@pytest.mark.parametrize("choice", [[YAML], ["--config-dir", "my lab", "operator=scanner"]])
def test_an_own_operator_trains_and_is_imported_again_only_with_consent(choice):
    paths = list(sys.path)
    ppm_train(*SHORT, *choice, "output=run")
    run = Run.open("run")
    assert run.config["name"] == "scanner"

    sys.path[:] = paths
    del sys.modules["our_scanner"]
    assert "our_scanner.make" in ppm_train("resume=run", "recipe.steps=7", status=1)
    with pytest.raises(ValueError, match="trust=true"):
        run.load_map()
    assert "our_scanner" not in sys.modules

    ppm_train("resume=run", "recipe.steps=7", "trust=true")
    ppm_train("resume=run", *SHORT, "recipe.steps=8", *choice)
    assert step_of(run.path) == 8
    assert torch.equal(run.load_map(trust=True).operator(torch.ones(1, 1, 16, 16)), torch.full((1, 1, 16, 16), 0.5))


def test_a_resume_notices_that_the_operators_code_has_changed():
    ppm_train(*SHORT, YAML, "output=run")
    before = contents(Path("run"))
    sys.modules["our_scanner"].SHIFT = 2
    assert "trained for another operator" in ppm_train("resume=run", "recipe.steps=7", "trust=true", status=1)
    assert contents(Path("run")) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [("operator.backwards=false", "transpose"), ("operator._target_=absent.make", "beside the YAML file")],
)
def test_a_wrong_operator_is_refused_before_training(change, message):
    assert message in ppm_train(*SHORT, YAML, change, "output=run", status=1)
    assert not Path("run").exists()
