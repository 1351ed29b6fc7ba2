import base64
import dataclasses
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from ppm.evaluation import Results, write_report
from ppm.evaluation.results import FORMAT_VERSION
from ppm.reports.figures import mace_figure
from ppm.reports.tables import results_table
from ppm.reports.terminal import print_table
from tests.reports.reading import read_csv

AWKWARD = "=1+1 <script>[bold red]$\\frac$\x1b[2J\udce9"


@pytest.fixture(scope="module")
def folder(findings, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    write_report(dataclasses.replace(findings, operator=AWKWARD), folder)
    return folder


def test_json_csv_and_page_hold_the_same_figures(findings, folder):
    assert Results.load(folder) == dataclasses.replace(findings, operator=AWKWARD).results()
    page = (folder / "report.html").read_text(encoding="utf-8")
    rows = json.loads((folder / "results.json").read_text())["rows"]
    for row, line in zip(rows, read_csv(folder / "results.csv"), strict=True):
        for key in ("res_nrmse", "prox_ms", "mace_nrmse_ref", "mace_nrmse_gt", "mace_s", "mace_psnr", "mace_ssim"):
            assert row[key] == (float(line[key]) if line[key] else None)
        assert f">{100 * row['mace_nrmse_gt']:.2f}<" in page


def test_the_page_holds_its_three_figures(folder):
    sources = re.findall(r'(?:src|href)="([^"]*)"', (folder / "report.html").read_text(encoding="utf-8"))
    embedded = {base64.b64decode(source.removeprefix("data:image/png;base64,")) for source in sources}
    assert embedded == {path.read_bytes() for path in (folder / "figures").iterdir()}
    assert len(embedded) == 3


def test_a_name_stays_text_everywhere(folder, capsys):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert read_csv(folder / "results.csv")[0]["operator"].startswith("'=1+1")
    print_table(results_table(Results.load(folder)))
    assert "[bold red]$\\frac$\\x1b[2J" in capsys.readouterr().out


def test_images_share_one_scale_and_errors_another(findings):
    figure = mace_figure(findings.mace.examples, "title")
    images = np.array([axes.images[0] for axes in figure.axes], dtype=object).reshape(3, 6)
    assert len({image.get_clim() for image in images[:, [0, 2, 3, 4]].flat}) == 1
    assert len({image.get_clim() for image in images[:, 5]}) == 1
    example = findings.mace.examples[1]
    np.testing.assert_allclose(images[1, 5].get_array(), np.abs(example.learned - example.reference).mean(0))


def test_panels_carry_their_error_and_only_grey_pictures_a_grey_bar(findings):
    example = findings.mace.examples[-1]
    *_, truth, y, start, _, learned, difference = mace_figure(findings.mace.examples, "title").axes
    visible = findings.F.operator.visible
    for axes, image in [(start, example.start), (learned, example.learned)]:
        error = np.linalg.norm(visible(image - example.truth)) / np.linalg.norm(visible(example.truth))
        assert axes.get_xlabel() == f"NRMSE {100 * error:.2f} %\nagainst the truth"
    assert difference.get_xlabel().endswith("against the reference")
    assert [len(axes.child_axes) for axes in (truth, y, learned, difference)] == [0, 0, 0, 1]

    grey = example._replace(**{key: getattr(example, key)[:1] for key in example._fields[1:6]})
    assert [len(axes.child_axes) for axes in mace_figure([grey], "title").axes] == [1, 1, 0, 0, 0, 1]


def test_rounding_error_stays_dark(findings):
    example = findings.mace.examples[0]
    image = mace_figure([example._replace(learned=example.reference + np.float32(1e-7))], "title").axes[-1].images[0]
    assert 0 < image.norm(image.get_array()).max() < 0.01


def test_stored_results_of_every_version_open_whole_and_make_a_table():
    folders = sorted(path.parent for path in (Path(__file__).parents[1] / "stored").rglob("results.json"))
    versions = set()
    for folder in folders:
        stored, results = json.loads((folder / "results.json").read_text()), Results.load(folder)
        versions.add(stored.pop("format_version"))
        for row, expected in zip(results.rows, stored.pop("rows"), strict=True):
            assert dataclasses.asdict(row).items() >= expected.items()
        assert dataclasses.asdict(results).items() >= stored.items()
        assert len(results_table(results).lines) == len(results.rows)
    assert versions == set(range(1, FORMAT_VERSION + 1))


def test_old_results_with_lodopabs_padding_in_them_say_so(tmp_path):
    stored = json.loads((Path(__file__).parents[1] / "stored/version_1/run/results.json").read_text())
    (tmp_path / "results.json").write_text(json.dumps(stored | {"images": ["ground_truth_test_027.hdf5[127]"]}))
    assert "blank padding" in results_table(Results.load(tmp_path)).notes[0]


def test_a_new_evaluation_keeps_the_earlier_one(findings, folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    write_report(dataclasses.replace(findings, mace=None), tmp_path)
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["proximal_map.png"]
    assert Results.load(tmp_path).mace_images == 0
    assert Results.load(tmp_path / "earlier" / "1") == Results.load(folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": FORMAT_VERSION + 1}, "newer"),
        ({"rows": [{"method": "cg"}]}, "damaged"),
        ({"sigma": "x"}, "damaged"),
    ],
)
def test_results_that_cannot_be_read_say_why(folder, tmp_path, change, message):
    (tmp_path / "results.json").write_text(json.dumps(json.loads((folder / "results.json").read_text()) | change))
    with pytest.raises(ValueError, match=message):
        Results.load(tmp_path)
