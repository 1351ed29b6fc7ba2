"""Files that a release wrote must open in every later one. Add a folder for a new format, and never edit an old one.

Each holds a finished run and some more maps, and in ``answers.safetensors`` what each map gave for one v and y.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import ppm
from ppm.cli.run_folder import Run
from ppm.evaluation import Results
from ppm.operators import astra_available
from tests.cli.training import checkpoint, ppm_train


@pytest.fixture(params=sorted(Path(__file__).parent.glob("version_*")), ids=lambda folder: folder.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def test_each_map_gives_the_answer_that_it_gave(stored):
    answers = load_file(stored / "answers.safetensors")
    names = {key.partition(":")[0] for key in answers}
    assert len(names) >= 4
    for name in names:
        if name.startswith(("parallel", "fan")) and not astra_available():
            continue
        v, y, x = (answers[f"{name}:{part}"] for part in "vyx")
        F = ppm.load(stored / f"{name}.safetensors")
        # At the end of a range, where the weights that follow λ count.
        at_its_end = F.with_parameters(sigma=F.ratios[0] * F.gamma)
        torch.testing.assert_close(at_its_end(v, y), x, rtol=1e-4, atol=1e-4)


def test_a_run_and_its_results_open_whole(stored):
    record, results = (json.loads((stored / "run" / name).read_text()) for name in ("run.json", "results.json"))
    run = Run.open(stored / "run")
    assert run.finished
    assert run.config.items() >= record["config"].items()
    for row, expected in zip(Results.load(run.path).rows, results["rows"], strict=True):
        assert {key: getattr(row, key) for key in expected} == expected


def test_a_run_trains_on_from_its_checkpoint(stored):
    history = (stored / "run" / "metrics.csv").read_text()
    ppm_train(f"resume={stored / 'run'}", "recipe.steps=5", "eval=none")
    assert checkpoint(stored / "run")["global_step"] == 5
    assert (stored / "run" / "metrics.csv").read_text().startswith(history)


def test_the_priors_weights_denoise_as_they_did():
    folder = Path(__file__).with_name("prior_1")
    answer = load_file(folder / "answer.safetensors")
    x = ppm.reconstruction.LearnedPrior(0.1, weights=folder / "weights.safetensors")(answer["v"])
    assert (x - answer["x"]).norm() < 0.03 * (answer["v"] - answer["x"]).norm()  # as bf16 allows


def test_a_network_of_ones_own_gives_the_answer_that_it_gave():
    folder = Path(__file__).with_name("own_network_3")
    answer = load_file(folder / "answer.safetensors")
    F = ppm.load(folder / "model.safetensors", network=torch.nn.Conv2d(1, 1, 3, padding=1, bias=False))
    torch.testing.assert_close(F(answer["v"], answer["y"]), answer["x"], rtol=1e-4, atol=1e-4)
