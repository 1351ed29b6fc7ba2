"""From ``ppm train`` and ``ppm evaluate`` to the table, by the ways in which it could mislead."""

import json
import shutil
import subprocess
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from ppm.cli.run_folder import Run, find_runs
from ppm.evaluation import Results
from ppm.provenance import launch
from ppm.reports import comparison, run_report
from tests.cli.running import status_of
from tests.cli.training import SHORT, contents, ppm_train, stop_halfway
from tests.reports.reading import read_csv

QUICK = ["prior=tv", "prior.iterations=2", "eval.mace_iterations=2", "eval.methods=[]", "eval.mace_methods=[]"]
ONE_IMAGE = [*QUICK, "eval.images=1"]
TRAIN = [*SHORT, "eval=samples", *ONE_IMAGE]
CLIP = "trainer.gradient_clip_val"


@pytest.fixture(scope="module", autouse=True)
def no_figures_of_single_runs():
    """Drawing would be most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run_report, "_figures", lambda findings, results: [])
        yield


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained") / "sweep"
    ppm_train("-m", *TRAIN, "seed=0,1", f"{CLIP}=null,1e-12", f"output={folder}")
    return folder


@pytest.fixture
def ppm(trained, tmp_path, monkeypatch, capfd):
    """In a folder with ``sweep``, and with copies of its two unclipped runs as ``a`` and ``b``."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(trained, "sweep")
    for name, folder in zip("ab", sorted(trained.glob("*None")), strict=True):
        shutil.copytree(folder, name)

    def run(*arguments, status=0):
        code = status_of(*arguments)
        said = "".join(capfd.readouterr())
        assert code == status, said
        return said

    return run


@pytest.fixture
def report(ppm, monkeypatch):
    monkeypatch.setattr(comparison, "_figures", lambda summary: [])

    def rows(*folders):
        ppm("report", *folders, "output=report")
        return read_csv(Path("report/runs.csv"))

    return rows


def add_a_picture(path, seed):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.random.default_rng(seed).integers(256, size=(16, 16), dtype=np.uint8)).save(path)


def test_a_sweep_over_seeds_and_any_key_gives_a_mean_and_deviation_for_each_setting(ppm):
    said = ppm("report", "sweep")
    rows = read_csv(Path("sweep/report/runs.csv"))
    assert sorted((row["seed"], row[CLIP]) for row in rows) == [("0", ""), ("0", "1e-12"), ("1", ""), ("1", "1e-12")]
    for clip in ("", "1e-12"):
        errors = [100 * float(row["res_nrmse"]) for row in rows if row[CLIP] == clip]
        decimals = 2 if np.mean(errors) < 100 else 0
        assert f"{np.mean(errors):.{decimals}f} ± {np.std(errors, ddof=1):.{decimals}f}" in said
    assert len({row[CLIP] for row in rows if row["best"] == "True"}) == 1
    assert Path("sweep/report/table.tex").read_text().count(r"\pm") > 8
    assert Path("sweep/report/figures/seeds_1.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("output", [[], ["output=out"]])
def test_each_job_of_an_evaluation_gets_a_folder_and_is_labelled_by_its_key(ppm, report, output):
    ppm("evaluate", "-m", "run=a,b", "prior.strength=0.25,3", *ONE_IMAGE, *output)
    rows = report(*(["out"] if output else ["a/pairs", "b/pairs"]))
    assert sorted((row["series"], row["seed"]) for row in rows) == [
        (f"prior.strength={strength}", seed) for strength in (0.25, 3) for seed in "01"
    ]
    assert not Path("a/earlier").exists()


def test_two_runs_of_one_name_keep_their_own_results(ppm, report):
    shutil.copytree("b", "other/a")
    ppm("evaluate", "-m", "run=a,other/a", *ONE_IMAGE, "output=out")
    assert "already evaluated" in ppm("evaluate", "-m", "run=other/a", *ONE_IMAGE, "output=out")
    assert sorted(row["seed"] for row in report("out")) == ["0", "1"]


def test_test_sets_are_known_by_their_content_and_not_by_their_name(ppm, report):
    for site, seed in (("siteA", 0), ("siteB", 1), ("moved", 0)):
        add_a_picture(f"{site}/test/1.png", seed)
    for strength, site in enumerate(["siteA", "siteB", "moved"], start=1):
        test_set = ["eval=folder", f"eval.root={site}/test"]
        ppm("evaluate", "run=a", *test_set, *QUICK, f"prior.strength={strength}", f"output=out/{strength}")
    assert {row["best"] for row in report("out/1", "out/2")} == {"False"}
    assert "siteB/test" in Path("report/table.tex").read_text()
    assert {row["best"] for row in report("out/1", "out/3")} == {"False", "True"}


def test_a_sweep_is_evaluated_whole_and_again_once_its_test_set_has_changed(ppm, report):
    add_a_picture("test/1.png", 0)
    shutil.rmtree("sweep")
    for name in "ab":
        shutil.copytree(name, f"sweep/{name}")
    command = ["evaluate", "run=sweep", "eval=folder", "eval.root=test", *QUICK, "output=out"]
    ppm(*command)
    assert len(report("out")) == ppm(*command).count("already evaluated") == 2
    for changed in ("test/2.png", "test/1.png"):
        add_a_picture(changed, 5)
        assert "already evaluated" not in ppm(*command)
    assert [Results.load(run.path).images for run in find_runs("out")] == [["1.png", "2.png"]] * 2


def test_results_carry_their_own_settings(ppm, report):
    ppm("evaluate", "run=a", *ONE_IMAGE, "prior.strength=3", "seed=7")
    found = [(row["run"], row["prior.strength"], row["seed"], row["eval.seed"]) for row in report("a", "b")]
    assert found == [("a", "3", "0", "7"), ("b", "0.75", "1", "1")]


def test_a_refined_map_is_marked_wherever_it_is_shown_and_never_wins(ppm, report):
    assert "deep PPM †" in ppm("evaluate", "-m", "run=a", "gamma=0.05,0.5", *ONE_IMAGE, "output=out")
    assert [(row["refined"], row["best"]) for row in report("out")] == [("False", "False"), ("True", "False")]
    for page in (Path("report/report.html"), find_runs("out")[1].path / "report.html"):
        assert "not one that the map was trained for" in page.read_text(encoding="utf-8")
    assert r"0.5 \dag" in Path("report/table.tex").read_text()


def test_a_key_that_changes_in_mid_run_is_recorded_with_its_step(ppm, report):
    stop_halfway(Path("a"))
    assert "at step 3" in ppm_train("resume=a", f"{CLIP}=1e-12")
    assert Run.open("a").changes == [{"step": 3, "key": CLIP, "from": None, "to": 1e-12}]
    assert [start["step"] for start in Run.open("a").starts] == [0, 3]
    ppm("evaluate", "run=a", *ONE_IMAGE)
    rows = [row for row in report("a", "sweep") if row[CLIP]]
    assert [row["changes"] for row in rows] == [f"{CLIP} was none until step 3", "", ""]
    assert len({row["series"] for row in rows}) == 2


def test_a_narrowed_sweep_finds_its_finished_runs(ppm):
    before = contents(Path("sweep"))
    assert ppm_train("-m", *TRAIN, "seed=0,1", f"{CLIP}=1e-12", "output=sweep").count("already finished") == 2
    assert contents(Path("sweep")).keys() == before.keys()


@pytest.mark.parametrize(
    "line",
    [
        "report a +format=latex",
        "check +format=latex",
        "evaluate run=a +format=latex",
        "evaluate run=a +prior.format=latex eval.mace_images=0",
        "train +format=latex",
        "train eval=none +eval.format=latex",
        "train eval=none +prior.format=latex",
        "train +model.format=latex",
        "train +recipe.drunet.format=latex",
        "reconstruct input=1.png operator=deblur +format=latex",
        "reconstruct input=1.png operator=deblur +operator.format=latex",
        "reconstruct input=1.png operator=deblur +operator.kernel.format=latex",
    ],
)
def test_no_key_is_accepted_and_ignored(ppm, line):
    add_a_picture("1.png", 0)
    small = [*SHORT, "output=run"] if line.startswith("train") else []
    assert "format" in ppm(*line.split(), *small, status=1)


def test_a_run_and_its_results_record_what_made_them(ppm):
    assert launch(["ppm", "storage=postgresql://me:secret@host/db"])["command"].endswith("me:***@host/db'")
    Path("mine.py").write_text("")
    for line in ("init", "add mine.py", "-c user.name=A -c user.email=a@example.org commit --no-gpg-sign -m first"):
        subprocess.run(["git", *line.split()], check=True, capture_output=True)
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], text=True).strip()
    ppm_train(*TRAIN, "output=run")
    for record in (json.loads(Path("run/run.json").read_text())["starts"][0], Results.load(Path("run")).provenance):
        assert (record["commit"], record["clean"], record["device"]) == (commit, True, "cpu")
        assert record["command"].startswith("ppm train ")
        assert record["command"].endswith(" output=run")
        assert all(record["versions"][name] == version(name) for name in ("deep-ppm", "torch", "pytorch-lightning"))
        assert "astra-toolbox" in record["versions"]
    Path("new.py").touch()
    assert launch([])["clean"] is False
    Path("new.py").replace("mine.py").write_text("changed = True")
    assert launch([])["clean"] is False
