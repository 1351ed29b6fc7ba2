import warnings
from dataclasses import replace

import numpy as np
import pytest
import tifffile

from ppm.io import read_scan
from ppm.io.scans.scan import Origin
from ppm.preparation import is_one_scan, plan_scan
from tests.scans import counts_of, noisy, phantom, project, scan_of

HALF_TURN = np.arange(60) * 3.0
SINOGRAMS = [project(phantom(65, seed), HALF_TURN) for seed in range(3)]
INSIDE = slice(17, 48)
each_object = pytest.mark.parametrize("sinogram", SINOGRAMS, ids=range(3))


@each_object
@pytest.mark.parametrize(
    ("stored", "are_counts"),
    [
        (noisy, False),
        (lambda s: np.round(600 + 1000 * noisy(s)), False),
        (lambda s: 4 * noisy(s)[:, 9:-9], False),
        (counts_of, True),
        (lambda s: counts_of(s) / 10_000, True),
        (lambda s: counts_of(3 * s + 0.3 * np.linspace(-1, 1, 65) ** 2), True),
    ],
    ids=["integrals", "with an offset", "cut off", "counts", "transmission", "in an uneven beam"],
)
@pytest.mark.filterwarnings("ignore:.*no flat field")
def test_counts_are_told_from_integrals(sinogram, stored, are_counts):
    assert (plan_scan(scan_of(stored(sinogram), HALF_TURN)).beam is not None) == are_counts


@each_object
@pytest.mark.parametrize("stored", [noisy, lambda s: counts_of(s) / 10_000])
def test_without_air_they_are_asked_for(sinogram, stored):
    with pytest.raises(ValueError, match="data=counts"):
        plan_scan(scan_of(stored(sinogram)[:, INSIDE], HALF_TURN))


def test_a_flat_field_beside_corrected_values_is_questioned():
    with pytest.raises(ValueError, match="may be corrected already"):
        plan_scan(scan_of(np.exp(-SINOGRAMS[0]), HALF_TURN, flat=10_000))


@each_object
@pytest.mark.parametrize("stored", [noisy, counts_of])
def test_views_as_columns_are_noticed(tmp_path, sinogram, stored):
    np.save(path := tmp_path / "scan.npy", stored(sinogram[:, 2:-3]).T)
    with pytest.raises(ValueError, match="transpose=true"):
        plan_scan(read_scan(path, angles="0:180"))
    np.save(path, stored(sinogram[:, 2:-3]))
    assert plan_scan(read_scan(path)).center == pytest.approx(30, abs=0.15)


@pytest.mark.parametrize("degrees", [HALF_TURN, np.linspace(0, 180, 40), np.arange(75) * 4.8, np.linspace(0, 360, 61)])
@pytest.mark.parametrize("seed", range(2))
def test_even_angles_are_read_from_the_data(degrees, seed):
    plan = plan_scan(scan_of(noisy(project(phantom(65, seed), degrees), 0.002)))
    np.testing.assert_allclose(np.rad2deg(plan.geometry["angles"]), degrees, atol=1e-6)


@pytest.mark.parametrize("degrees", [np.arange(40) * 3.0, np.arange(90) * 3.0, np.arange(55) * 111.246])
def test_other_angles_are_asked_for(degrees):
    with pytest.raises(ValueError, match=r"Give operator\.angles"):
        plan_scan(scan_of(noisy(project(phantom(65), degrees))))


@pytest.mark.parametrize("unit", [1, np.pi / 180], ids=["degrees", "radians"])
@pytest.mark.parametrize("degrees", [np.arange(55) * 111.246, np.arange(100) * 7.3], ids=["golden", "two turns"])
def test_the_unit_of_unwrapped_angles_is_checked_without_a_warning(tmp_path, unit, degrees):
    np.save(tmp_path / "scan.npy", noisy(project(phantom(), degrees)))
    np.savetxt(tmp_path / "angles.txt", degrees * unit)
    with warnings.catch_warnings(action="error"):
        A = plan_scan(read_scan(tmp_path / "scan.npy", angles=tmp_path / "angles.txt")).operator()
    np.testing.assert_allclose(A.angles.rad2deg(), np.sort(degrees % 360), atol=1e-6)


def test_an_axis_that_opposite_views_do_not_show_is_called_uncertain():
    with pytest.warns(UserWarning, match="axis is uncertain"):
        plan_scan(scan_of(noisy(np.ones((60, 40)), 0.1), HALF_TURN), data="integrals")


def test_only_a_tilt_series_has_its_axis_in_the_middle_by_default():
    scan = scan_of(noisy(SINOGRAMS[0][:40, INSIDE]), HALF_TURN[:40])
    with pytest.raises(ValueError, match=r"operator\.center"):
        plan_scan(scan, data="integrals")
    assert plan_scan(replace(scan, origin=Origin(is_centred=True)), data="integrals").center == 15


@pytest.mark.parametrize("stored", [noisy, counts_of])
@pytest.mark.parametrize("rows_differ", [True, False])
def test_a_folder_of_projections_is_told_from_one_of_sinograms(tmp_path_factory, stored, rows_differ):
    volume = stored(np.stack([SINOGRAMS[row % 3 * rows_differ] * (1 + row / 9 * rows_differ) for row in range(9)]))
    for pages, expected in ((volume, False), (volume.transpose(1, 0, 2), True)):
        folder = tmp_path_factory.mktemp("files")
        for number, page in enumerate(pages):
            tifffile.imwrite(folder / f"{number}.tif", page)
        assert is_one_scan(folder) == expected


def test_a_folder_that_may_be_either_is_asked_about(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    for number in range(9):
        tifffile.imwrite(folder / f"{number}.tif", noisy(SINOGRAMS[0][:, 25:40], seed=number))
    with pytest.raises(ValueError, match="stack=projections or stack=sinograms"):
        is_one_scan(folder)
    assert not is_one_scan(folder, angles=60)
    assert is_one_scan(folder, stack="projections")
