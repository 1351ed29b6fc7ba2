"""A sweep that trains once: a range in ``ppm train``, its pairs in ``ppm evaluate``, and their heat maps."""

import csv
import shutil
import subprocess
from pathlib import Path

import pytest

from ppm.cli.run_folder import Run, find_runs
from ppm.evaluation import Results
from tests.cli.running import status_of
from tests.cli.training import PPM, SHORT, assert_same_result, ppm_train, stop_halfway

RANGE = ["sigma=[0.005,0.02]", "gamma=[0.04,0.08]"]
QUICK = ["prior=tv", "eval.images=1", "eval.mace_iterations=2", "eval.methods=[]", "eval.mace_methods=[]"]


@pytest.fixture
def ppm(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        code = status_of(*arguments)
        said = "".join(capfd.readouterr())
        assert code == status, said
        return said

    return run


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("range") / "run"
    with pytest.warns(UserWarning, match="off on noise at the worst"):
        ppm_train(*SHORT, *RANGE, f"output={folder}")
    return folder


@pytest.fixture
def run(trained, tmp_path):
    return Path(shutil.copytree(trained, tmp_path / "run"))


def test_a_range_logs_its_ends_records_its_error_and_resumes_exactly(trained, run, ppm):
    with (run / "metrics.csv").open() as file:
        assert {"val/res_nrmse_low", "val/res_nrmse", "val/res_nrmse_high"} <= set(next(csv.reader(file)))
    assert Run.open(run).load_map().one_call_error > 0.2
    stop_halfway(run)
    ppm_train(f"resume={run}")
    assert_same_result(run, trained)
    assert "holds another run" in ppm_train(f"resume={run}", "sigma=[0.005,0.03]", status=1)


def test_each_pair_gets_a_folder_and_the_report_its_heat_map(run, ppm):
    sweep = ["evaluate", "-m", f"run={run}", "sigma=0.002,0.01", "gamma=0.04,0.08", *QUICK]
    ppm(*sweep)
    results = {(found.sigma, found.gamma): found for found in (Results.load(pair.path) for pair in find_runs(run)[1:])}
    assert results.keys() == {(0.002, 0.04), (0.002, 0.08), (0.01, 0.04), (0.01, 0.08)}
    assert results[0.002, 0.08].refined
    assert not results[0.01, 0.08].refined
    assert ppm(*sweep).count("already evaluated") == 4
    ppm("report", run)
    assert (run / "report/figures/heat_map_1.png").is_file()

    pair = find_runs(run)[1].path
    assert "holds an evaluation" in ppm("evaluate", f"run={pair}", status=1)
    assert "holds an evaluation" in ppm_train(f"resume={pair}", status=1)
    assert "would be overwritten" in ppm("evaluate", f"run={run}", "sigma=0.01", f"output={run}", *QUICK, status=1)
    ppm_train(f"resume={run}", "recipe.steps=7")
    assert len(find_runs(run)) == len(find_runs(run.parent)) == 1


def test_a_launcher_runs_the_pair_and_mistakes_are_refused_before_it(run, ppm):
    launched = ["evaluate", f"run={run}", "sigma=0.01", "hydra/launcher=submitit_local", *QUICK]
    assert "Submitted" not in ppm(*launched, "eval=folder", "eval.root=nowhere", status=1)
    assert "one device" in ppm("evaluate", f"run={run}", "launcher=slurm_a100", "launcher.gpus=2", status=1)
    assert "Submitted 1" in subprocess.check_output([PPM, *launched], stderr=subprocess.STDOUT, text=True)
    assert [pair.state for pair in find_runs(run)[1:]] == ["finished"]


def test_a_plain_sweep_says_that_one_map_would_do(ppm):
    said = ppm_train("-m", *SHORT, "recipe.steps=0", "sigma=0.01,0.02", "output=sweep")
    assert "'sigma=[0.01,0.02]' gamma=0.05" in said
    assert "ppm evaluate -m run=RUN sigma=0.01,0.02 gamma=0.05" in said


def test_the_camera_trains_resumes_and_is_evaluated_against_gauss_newton(ppm):
    camera = ["operator=camera", "operator.shape=[1,16,16]", "recipe.samples_per_epoch=8", "recipe.steps=4", *QUICK]
    ppm_train(*camera, "recipe.validation_samples=4", "output=whole")
    assert (Results.load(Path("whole")).reference, Run.open("whole").config["loss"]) == ("gauss_newton", "energy")
    stop_halfway(Path(shutil.copytree("whole", "stopped")))
    ppm_train("resume=stopped")
    assert_same_result(Path("stopped"), Path("whole"))
    assert "model=gated" in ppm_train(*camera, "model=spectral", status=1)
