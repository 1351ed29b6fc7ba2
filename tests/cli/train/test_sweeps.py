import shutil
from pathlib import Path

import pytest

from ppm.cli.run_folder import find_runs
from tests.cli.training import SHORT, SMALL, assert_same_result, contents, ppm_train, stop_halfway


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_failures_stop_no_other_job_and_are_listed_at_the_end():
    said = ppm_train("-m", *SHORT, "sigma=-1,0.01", "recipe.learning_rate=1e12,0.01", "hydra.sweep.dir=grid", status=1)
    states = {run.path.name: run.state for run in find_runs("grid")}
    assert states.pop("deblur_sigma-0.01_gamma-0.05_recipe.learning_rate-0.01") == "finished"
    assert list(states.values()) == ["failed"] * 3
    summary = said.partition("3 of 4 jobs in grid failed:")[2]
    assert all(name in summary for name in states)
    assert (summary.count("sigma must be"), summary.count("NaN")) == (2, 1)


def test_a_second_sweep_skips_finished_jobs_resumes_the_rest_and_adds_new_ones():
    ppm_train("-m", *SHORT, "sigma=0.01,0.02", "output=grid")
    done, stopped = (run.path for run in find_runs("grid"))
    before, whole = contents(done), shutil.copytree(stopped, Path("whole"))
    stop_halfway(stopped)

    said = ppm_train("-m", *SHORT, "sigma=0.01,0.02", "gamma=0.05,0.1", "output=grid")
    assert contents(done) == before
    assert f"{stopped}: resuming at step 3 " in said
    assert_same_result(stopped, whole)
    assert [run.finished for run in find_runs("grid")] == [True] * 4
    assert said.count("share the ratio") == 1
    assert "deblur_sigma-0.01_gamma-0.05 and deblur_sigma-0.02_gamma-0.1 share the ratio σ/γ = 0.2" in said

    assert "seed is 0 there, not 1" in ppm_train("-m", *SHORT, "seed=1", "sigma=0.01,0.02", "output=grid", status=1)
    assert contents(done) == before


@pytest.mark.parametrize(
    ("arguments", "count"),
    [
        ("sweep=sigma", 5),
        ("sweep=gamma", 5),
        ("sweep=sigma_gamma", 9),
        ("sweep=sigma_gamma gamma=0.1", 3),
        ("sigma=0.01,0.010,1e-2", 1),
        ("operator.shape=[1,8,16],[1,16,8] seed=range(2)", 4),
        ("name='a/b','a:b'", 2),
    ],
)
def test_each_job_has_its_own_plainly_named_folder(arguments, count):
    assert f"All {count} jobs" in ppm_train("-m", *SMALL, "recipe.steps=0", *arguments.split(), "output=grid")
    folders = [run.path for run in find_runs("grid")]
    assert len(folders) == count
    assert all(folder.parent == Path("grid") and not set(folder.name) & set("=[], :") for folder in folders)
