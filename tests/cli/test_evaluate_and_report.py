import csv
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from safetensors.numpy import load_file

from ppm.cli.main import main
from ppm.cli.run_folder import Run
from ppm.evaluation import Results

TRAIN = ["train", "operator.shape=[1,16,16]", "model.widths=[4,4,4,4]", "recipe.steps=2", "recipe.patch=null"]
EVALUATION = ["prior=tv", "eval.images=2", "eval.mace_iterations=2"]
ERRORS = ("res_nrmse", "mace_nrmse_ref", "mace_nrmse_gt")


def ppm(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["ppm", *map(str, arguments)])
        main()


def errors(folder):
    return {row.method: [getattr(row, key) for key in ERRORS] for row in Results.load(folder).rows}


@pytest.fixture(autouse=True)
def empty_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "σ=a, b [é]"
    ppm(*TRAIN, "-m", "gamma=0.05,0.1", *EVALUATION, f"output={folder}")
    return folder


@pytest.fixture
def run(sweep, tmp_path):
    return Path(shutil.copytree(min(sweep.glob("*/run.json")).parent, tmp_path / "my run (1)"))


def test_evaluate_repeats_the_evaluation_that_ended_training(run, tmp_path, capsys):
    before = errors(run)
    ppm("evaluate", f"run={run}", *EVALUATION)
    assert errors(run) == before == errors(run / "earlier" / "1")
    assert list(before) == ["analytic", "cg", "gd", "ppm", "ppm_refined", "ppm_warm", "cg_warm", "start"]
    assert str(run / "report.html") in capsys.readouterr().out
    assert list(tmp_path.iterdir()) == [run]


def test_evaluate_on_a_folder_with_bm3d_into_another_place(run, tmp_path):
    (pictures := tmp_path / "naïve=1").mkdir()
    Image.fromarray(np.full((4, 4, 3), 99, np.uint8)).save(pictures / "flat.png")
    before = errors(run)
    with pytest.warns(UserWarning, match="constant"):
        ppm("evaluate", f"run={run}", "eval=folder", f"eval.root={pictures}", "eval.mace_methods=[]", "output=there")
    results = Results.load(tmp_path / "there")
    assert (results.images, results.prior) == (["flat.png"], "BM3D(sigma=0.05, stride=3)")
    assert results.row("analytic").mace_nrmse_gt < 0.05
    assert errors(run) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run=null"], "run=FOLDER"),
        (["run=absent"], "does not exist"),
        (["eval=none"], "nothing to evaluate"),
        (["eval=div2k"], "DIV2K_valid_HR.zip"),
        (["eval.imgaes=2"], "eval.images"),
        (["+eval.imgaes=2"], "eval.images"),
        (["eval.images=0"], "eval.images"),
        (["eval.methods=[admm]"], "eval.methods"),
        (["prior.sigma=-1"], "sigma"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(run, arguments, message, capsys):
    before = sorted(run.rglob("*"))
    with pytest.raises(SystemExit, match="1"):
        ppm("evaluate", f"run={run}", *arguments)
    assert message in capsys.readouterr().err
    assert sorted(run.rglob("*")) == before


def test_a_missing_data_set_stops_a_run_before_it_trains(tmp_path, capsys):
    with pytest.raises(SystemExit, match="1"):
        ppm(*TRAIN, "eval=lodopab", "eval.root=absent", "output=run")
    assert "zenodo.org" in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.ckpt"))


def test_evaluating_during_training_leaves_the_weights_alone(tmp_path):
    recipe = ["recipe.steps=3", "recipe.batch=2", "recipe.samples_per_epoch=2"]
    ppm(*TRAIN, *recipe, *EVALUATION, "eval.every_n_epochs=2", "eval.mace_every_n_epochs=null", "output=with")
    ppm(*TRAIN, *recipe, "eval=none", "output=without")
    (during,) = (tmp_path / "with" / "evaluations").iterdir()
    assert (during.name, Results.load(during).mace_images, Results.load(tmp_path / "with").mace_images) == (
        "epoch_0002",
        0,
        2,
    )
    assert not (tmp_path / "without" / "results.json").exists()
    first, second = (load_file(tmp_path / name / "model.safetensors") for name in ("with", "without"))
    assert all(np.array_equal(first[key], second[key]) for key in first)


def test_a_users_operator_is_imported_only_on_trust(tmp_path, capsys):
    config = Path(__file__).parents[2] / "examples" / "inpainting.yaml"
    ppm(
        "train", f"operator={config}", "operator.size=16", "model=spectral", "recipe.steps=2", "eval=none", "output=run"
    )
    with pytest.raises(SystemExit, match="1"):
        ppm("evaluate", "run=run")
    assert "trust=true" in capsys.readouterr().err
    ppm("evaluate", "run=run", "trust=true", "eval.mace_images=0", "eval.images=1")
    assert Results.load(tmp_path / "run").row("ppm_refined").res_nrmse <= 0.01


def test_the_learned_prior_and_a_denoiser_of_ones_own(run, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "lab_denoisers.py").write_text("def shrink(x, sigma, by=1):\n    return x * (1 - by * sigma)\n")
    results = []
    for prior in (
        ["prior=learned"],
        ["prior=custom", "prior.denoiser._target_=lab_denoisers.shrink"],
        ["+prior._target_=lab_denoisers.shrink", "+prior.by=5"],
    ):
        ppm("evaluate", f"run={run}", *prior, "eval.images=1", "eval.methods=[]", "eval.mace_methods=[]")
        results.append(Results.load(run))
    assert [result.prior.split("(")[0] for result in results] == ["LearnedPrior", "CustomPrior", "CustomPrior"]
    assert results[1].row("analytic").mace_psnr > results[2].row("analytic").mace_psnr


def test_a_stored_runs_denoiser_is_imported_only_on_trust(run, capsys):
    stored = Run.open(run)
    stored.config["prior"] = {"name": "custom", "sigma": None, "denoiser": {"_target_": "absent_module.denoise"}}
    stored.record("interrupted")
    with pytest.raises(SystemExit, match="1"):
        ppm("train", f"resume={run}")
    assert "trust=true" in capsys.readouterr().err
    ppm("evaluate", f"run={run}", "eval.images=1", "eval.methods=[]", "eval.mace_images=0")


def test_report_merges_a_sweep_and_lists_what_has_no_results(sweep, run, tmp_path, capsys):
    damaged = Path(shutil.copytree(run, tmp_path / "damaged"))
    (damaged / "results.json").write_text("{")
    Run.open(run).record("interrupted")
    ppm("report", sweep, run, "damaged", sweep)

    with (tmp_path / "outputs/report/results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    learned = {float(row["gamma"]): row for row in rows if row["method"] == "ppm"}
    own = {results.gamma: results.row("ppm") for results in (Results.load(p.parent) for p in sweep.glob("*/run.json"))}
    assert {gamma: float(row["res_nrmse"]) for gamma, row in learned.items()} == {
        g: r.res_nrmse for g, r in own.items()
    }
    assert [g for g, row in learned.items() if row["best"] == "True"] == [min(own, key=lambda g: own[g].mace_nrmse_gt)]
    assert sorted(row["state"] for row in rows if not row["method"]) == ["finished", "interrupted"]
    assert len(rows) == 2 * 8 + 2
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("★", "interrupted", "damaged"))
    assert (tmp_path / "outputs/report/figures/heat_map_1.png").exists()


def test_report_never_overwrites_a_runs_own_results(run, tmp_path, capsys):
    before = errors(run)
    for _ in range(2):
        ppm("report", run)
    assert len(json.loads((run / "report" / "results.json").read_text())["rows"]) == 8
    (tmp_path / "empty").mkdir()
    for arguments, message in [
        ([run, f"output={run}"], "overwritten"),
        ([], "Name the runs"),
        ([run, "empty"], "no run"),
    ]:
        with pytest.raises(SystemExit, match="1"):
            ppm("report", *arguments)
        assert message in capsys.readouterr().err
    assert errors(run) == before
