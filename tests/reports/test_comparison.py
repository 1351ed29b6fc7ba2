"""Which results are pooled, which are compared, and what the tables then say."""

import dataclasses
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import yaml

from ppm.evaluation import Protocol, Results, Row, evaluate, load_images
from ppm.operators import Blur, gaussian_kernel
from ppm.reports import ComparedRun, comparison, write_comparison
from ppm.reports.axes import flattened
from ppm.reports.latex import escaped
from ppm.reports.published import OPERATORS
from tests.evaluation.small import untrained_map
from tests.reports.reading import read_csv

ROOT = Path(__file__).parents[2]
AWKWARD = r"[a]*_b & 5% #1 $x^2$ {\input{z}} ~<|>" + '"--é σ 图'


@pytest.fixture(autouse=True)
def drawn(monkeypatch):
    """The figures by name. Rendering them would be most of the time."""
    figures = {}

    def keep(figure, path):
        figures[path.stem] = figure
        path.parent.mkdir(exist_ok=True)
        path.touch()

    monkeypatch.setattr(comparison, "save_figure", keep)
    return figures


@pytest.fixture
def run(findings):
    base, names = findings.results(), iter(range(1000))

    def build(error, seed=0, sigma=0.01, gamma=0.05, noise=None, identity=(), refined=False, **config):
        name = f"run{next(names)}"
        results = dataclasses.replace(
            base,
            rows=[Row("blur", "cg", prox_ms=9.0), Row("blur", "ppm", error, 1.0, 0.004, error / 2, 2.0, 1.0, -error)],
            sigma=sigma,
            gamma=gamma,
            refined=refined,
            settings=base.settings | {"seed": seed} | ({"sigma": noise} if noise else {}),
            config={"seed": seed, "sigma": sigma, "gamma": gamma, "eval": {"sigma": noise}, **config},
            identity=dataclasses.replace(base.identity, **{"weights": name, **dict(identity)}),
        )
        return ComparedRun(name, "blur", sigma, gamma, {}, "finished", results)

    return build


def starred(table):
    return [line.cells[: table.text_columns] for line in table.lines if line.stressed]


def test_any_key_is_an_axis_and_the_best_mean_beats_the_luckiest_seed(run, tmp_path):
    errors = {2: [0.05, 0.30, 0.25], 3: [0.11, 0.12, 0.16]}
    runs = [
        run(error, seed, model={"_target_": "mine.Net", "encoder": {"depth": depth}}, logger={"id": seed})
        for depth in errors
        for seed, error in enumerate(errors[depth])
    ]
    (table,) = write_comparison([*runs, dataclasses.replace(runs[0], name="the copy")], tmp_path)
    assert table.headings[:3] == ["model.encoder.depth", "seeds", "Res-NRMSE %"]
    for line, values in zip(table.lines, errors.values(), strict=True):
        assert line.cells[1:3] == ["3", f"{100 * np.mean(values):.2f} ± {100 * np.std(values, ddof=1):.2f}"]
    assert starred(table) == [["3 ★"]]
    assert any("less than a deviation" in note for note in table.notes)
    rows = [row for row in read_csv(tmp_path / "runs.csv") if row["repeat"] == "False"]
    found = [(int(row["model.encoder.depth"]), int(row["seed"]), float(row["res_nrmse"])) for row in rows]
    assert found == [(depth, *pair) for depth in errors for pair in enumerate(errors[depth])]
    assert r"3 & 3 & \textbf{13.00\,$\pm$\,2.65} & 1.00" in (tmp_path / "table.tex").read_text()


@pytest.mark.parametrize(
    "other",
    [
        {"sigma": 0.002},
        {"noise": 0.002},
        {"seed": 1, "loss": "energy"},
        {"identity": {"images": "other pixels"}},
        {"identity": {"operator": [1.0] * 32}},
        {"operator": {"kernel": {"std": 3}}},
        {"gamma": 0.5, "refined": True},
    ],
    ids=str,
)
def test_no_best_is_named_across_measurements_and_the_lines_show_why(run, tmp_path, other):
    (table,) = write_comparison([run(0.3), run(0.01, **other)], tmp_path)
    assert len({tuple(line.cells[: table.text_columns]) for line in table.lines}) == 2
    assert not starred(table)
    assert r"\textbf" not in (tmp_path / "table.tex").read_text()
    assert {row["best"] for row in read_csv(tmp_path / "runs.csv")} == {"False"}


def test_sigmas_compare_at_a_fixed_noise_and_a_missing_seed_is_no_advantage(run, tmp_path):
    runs = [run(sigma + seed / 100, seed, sigma, noise=0.01) for sigma in (0.1, 0.2, 0.3) for seed in (0, 1)]
    (table,) = write_comparison([runs[0], *runs[2:]], tmp_path)
    assert [line.cells[:2] for line in table.lines] == [["0.1 §", "1"], ["0.2 ★", "2"], ["0.3", "2"]]


def test_one_seed_with_two_outcomes_is_never_averaged(run, tmp_path):
    (table,) = write_comparison([run(0.3), run(0.1)], tmp_path)
    assert [line.cells[:3] for line in table.lines] == [["run0", "1", "30.00"], ["run1 ★", "1", "10.00"]]


def test_keys_that_follow_a_choice_are_named_below_the_table(run, tmp_path):
    runs = [
        run(0.1, model={"name": name}, recipe=dict.fromkeys("abcd", name), rate=rate)
        for name in "xy"
        for rate in (1, 2)
    ]
    (table,) = write_comparison(runs, tmp_path)
    assert table.headings[:3] == ["model", "rate", "seeds"]
    assert any("recipe.a, recipe.b" in note for note in table.notes)
    assert read_csv(tmp_path / "runs.csv")[0]["recipe.d"] == "x"


def test_a_heat_map_has_one_setting_and_outlines_within_a_sigma_but_never_a_refined_cell(run, tmp_path, drawn):
    errors = {(0.01, 0.05): 0.2, (0.01, 0.1): 0.15, (0.02, 0.05): 0.4, (0.02, 0.1): 0.5, (0.02, 0.5): 0.002}
    runs = [
        run(error + seed / 50 + clip, seed, sigma, gamma, refined=gamma == 0.5, clip=clip)
        for (sigma, gamma), error in errors.items()
        for seed in (0, 1)
        for clip in (0, 1)
    ]
    write_comparison(runs, tmp_path)
    for clip in (0, 1):
        axes = drawn[f"heat_map_{clip + 1}"].axes[0]
        expected = np.array([[21, 16, np.nan], [41, 51, np.nan]]) + 100 * clip
        np.testing.assert_allclose(axes.images[0].get_array().filled(np.nan), expected)
        assert [tuple(patch.get_center()) for patch in axes.patches] == [(1, 0), (0, 1)]
        assert ["†" in text.get_text() for text in axes.texts] == [False] * 4 + [True]
    write_comparison([run(0.002, gamma=gamma, refined=True) for gamma in (1, 2)], tmp_path)
    drawn["heat_map_1"].draw_without_rendering()
    assert "refined by iteration" in drawn["heat_map_1"].get_supxlabel()


@pytest.mark.parametrize("version", [1, 2])
def test_old_results_are_marked_and_believed_before_their_runs_config(version, tmp_path):
    folder = ROOT / f"tests/stored/version_{version}/run"
    config, old = json.loads((folder / "run.json").read_text())["config"], Results.load(folder)
    again = dataclasses.replace(old, prior=old.prior.replace("0.75", "3"))
    runs = [ComparedRun(name, "sr", 0.01, 0.05, config, "finished", one) for name, one in (("a", old), ("b", again))]
    (table,) = write_comparison(runs, tmp_path)
    assert table.headings[0] == "prior.strength"
    assert [line.cells[0] for line in table.lines] == ["0.75 ‡", "3 ‡"]


def test_an_old_note_of_refinement_becomes_the_mark(tmp_path):
    stored = json.loads((ROOT / "tests/stored/results_2/results.json").read_text())
    note = "This σ/γ is not one that the map was trained for, so it is refined to 1 %, not called once."
    (tmp_path / "results.json").write_text(json.dumps(stored | {"notes": [note]}))
    assert Results.load(tmp_path).refined


def test_only_the_published_operator_is_set_beside_the_published_figures(tmp_path):
    runs = []
    for name, std in (("mine", 1.0), ("deblur", 3.0)):
        A = Blur(gaussian_kernel(7, std), (3, 256, 256))
        results = evaluate(untrained_map(A), Protocol(load_images("samples", A, count=1), methods=[])).results()
        runs.append(ComparedRun(name, name, 0.01, 0.05, {}, "finished", results))
    published = write_comparison(runs, tmp_path, published=True)[1]
    assert [line.cells[0] for line in published.lines] == ["mine", "", "", ""]
    assert published.lines[3].cells[2].endswith(" (6.02)")
    assert any("differs in its test images" in note for note in published.notes)
    for others in (runs[1:], [dataclasses.replace(runs[0], results=dataclasses.replace(runs[0].results, gamma=0.1))]):
        with pytest.raises(ValueError, match="published table covers"):
            write_comparison(others, tmp_path, published=True)


@pytest.mark.parametrize("name", OPERATORS)
def test_old_results_are_known_for_published_by_the_shipped_config(name, run, tmp_path):
    operator = yaml.safe_load((ROOT / f"conf/operator/{name}.yaml").read_text())
    assert {pair for pair in flattened(operator) if pair[1] is not None} == set(flattened(OPERATORS[name]))
    old = dataclasses.replace(run(0.1).results, identity=None, config={})
    compared = ComparedRun("old", name, 0.01, 0.05, {"operator": operator}, "finished", old)
    assert write_comparison([compared], tmp_path, published=True)[1].lines[0].cells[0] == "old ‡"


def test_a_users_text_becomes_no_command():
    assert escaped(r"[x]\input{a_b}%--é图") == r"{[}x{]}\textbackslash{}input\{a\_b\}\%-{}-\'{e}{[}U+56FE{]}"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_table_compiles_with_booktabs_alone(run, tmp_path):
    runs = [run(0.1 * k + seed / 50, seed, **{AWKWARD: AWKWARD * k}) for k in (1, 2) for seed in (0, 1)]
    write_comparison([*runs, run(0.01, gamma=1, refined=True)], tmp_path)
    paper = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    (tmp_path / "paper.tex").write_text(paper)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert ended.returncode == 0, ended.stdout
