"""Each defect of a real scan: from the raw data to the picture, against the same scan without it."""

import json
import warnings
from dataclasses import asdict

import numpy as np
import pytest
import scipy.ndimage
import skimage.transform
import torch

import ppm
from ppm.io import Scan, read_scan
from ppm.preparation import ScanPlan, find_stripes, plan_scan, prepare_scan
from tests.scans import counts_of, noisy, nrmse, phantom, project, scan_of

DEGREES = np.arange(90) * 2.0
REPAIRS = {"repaired", "zingers", "rings", "air", "offset", "width"}


def solved(scan, **options):
    """The slice, and the topics that were reported. A warning, as of a poor fit, is an error."""
    with warnings.catch_warnings(action="error"):
        measured = prepare_scan(scan, **options)
        result = ppm.reconstruct(measured.A, measured.y, weights=measured.weights)
    return measured.visible(result.value)[0, 0].numpy(), measured.assumed


@pytest.fixture(scope="module", params=[(65, 1), (81, 2)], ids=str)
def control(request):
    truth = 1.5 * phantom(*request.param)
    sinogram = project(truth, DEGREES)
    x, assumed = solved(scan_of(counts_of(sinogram), DEGREES, flat=10_000))
    assert not REPAIRS & assumed.keys()
    return truth, sinogram, nrmse(x, truth)


def test_the_control(control):
    assert control[2] < 0.08


def test_zingers(control):
    truth, sinogram, error = control
    rng = np.random.default_rng(1)
    hits = (rng.random(sinogram.shape) < 0.004) * rng.uniform(3000, 20_000, sinogram.shape)
    scan = scan_of(counts_of(sinogram) + hits, DEGREES, flat=10_000)
    x, assumed = solved(scan)
    assert nrmse(x, truth) < 1.25 * error
    assert "zingers=false" in assumed["zingers"]
    assert "zingers" not in prepare_scan(scan, zingers=False).assumed


def test_rings(control):
    truth, sinogram, error = control
    stripes = 0.02 * np.random.default_rng(2).standard_normal(len(truth))
    scan = scan_of(counts_of(sinogram + stripes), DEGREES, flat=10_000)
    x, assumed = solved(scan)
    assert nrmse(x, truth) < 1.5 * error
    assert "rings=false" in assumed["rings"]
    assert "rings" not in prepare_scan(scan, rings=False).assumed


def test_a_few_strong_stripes_are_found_and_the_other_columns_stay(control):
    stripes = np.zeros(len(control[0]))
    stripes[[2, 22, 29, 47]] = [0.05, -0.1, 0.06, 0.08]
    found = find_stripes(torch.from_numpy(noisy(control[1] + stripes, 0.01))[None], len(stripes) // 2).flatten()
    np.testing.assert_allclose(found, stripes, atol=0.01)
    assert found[stripes == 0].abs().max() < 0.002


def test_a_level_in_the_air(control):
    truth, sinogram, error = control
    scan = scan_of(counts_of(sinogram), DEGREES, flat=14_000)
    x, assumed = solved(scan)
    assert nrmse(x, truth) < 1.1 * error
    assert "0.33" in assumed["air"]
    assert "air" not in prepare_scan(scan, air=False).assumed


def test_what_is_round_about_the_axis_is_no_defect():
    y, x = np.mgrid[:97, :97] - 48
    r = np.hypot(x, y)
    tubes = scipy.ndimage.gaussian_filter(0.04 * (np.abs(r - 38) < 1) + 0.01 * (r < 20) + 0.1 * (r < 1.5), 0.5)
    sinogram = noisy(project(tubes + phantom(97, radius=0.3) / 2, DEGREES))
    np.testing.assert_array_equal(prepare_scan(scan_of(sinogram, DEGREES)).y[0, 0], sinogram)


def test_counts_that_fall_to_the_dark_level():
    y, x = np.mgrid[:65, :65]
    inclusion = np.hypot(x - 38, y - 25) < 5
    truth = phantom(65, 3) + 1.2 * inclusion
    counts = 100 + counts_of(project(truth, DEGREES), 4000) + noisy(np.zeros((90, 65)), 3)
    scan, outside = (
        scan_of(counts, DEGREES, flat=4100, dark=100),
        ~scipy.ndimage.binary_dilation(inclusion, iterations=3),
    )
    result, assumed = solved(scan)
    assert nrmse(result, truth, outside) < 0.4
    assert result[scipy.ndimage.binary_erosion(inclusion)].min() > 0.3
    assert "dark level" in assumed["starved"]
    assert "weights=false" in assumed["weights"]
    assert prepare_scan(scan, weights=False).weights is None


@pytest.mark.parametrize(("side", "cut"), [(97, 24), (81, 10)])
def test_an_object_wider_than_the_detector(side, cut):
    truth = phantom(side, 4, radius=0.48)
    sinogram = noisy(project(truth, DEGREES))[:, cut:-cut]
    truth, half = truth[cut:-cut, cut:-cut], sinogram.shape[1] // 2
    padded = skimage.transform.iradon(np.pad(sinogram, [(0, 0), (half, half)], mode="edge").T, DEGREES)
    x, assumed = solved(scan_of(sinogram, DEGREES), data="integrals")
    assert nrmse(x, truth) < min(0.31, nrmse(padded[half:-half, half:-half], truth))
    assert "wide_object=false" in assumed["width"]
    assert prepare_scan(scan_of(sinogram, DEGREES), data="integrals", wide_object=False).A.input_shape[1:] == x.shape


@pytest.mark.parametrize(("views", "columns", "known"), [(160, slice(26, None), True), (151, slice(42), False)])
def test_an_axis_near_the_detectors_end(views, columns, known):
    truth, degrees = phantom(65, 5), np.arange(views) * 360 / views
    scan = scan_of(counts_of(project(truth, degrees), 30_000)[:, columns], degrees if known else None, flat=30_000)
    x, assumed = solved(scan)
    assert nrmse(x, truth) < 0.08
    assert "offset_axis=false" in assumed["offset"]
    assert plan_scan(scan, offset_axis=False, wide_object=False).geometry["shape"][1] == scan.sinograms.shape[-1]


def test_a_stored_plan_gives_each_row_alone_what_it_gives_all():
    rng = np.random.default_rng(0)
    sinograms = np.stack([project((1 + 2 * row) * phantom(33, row), DEGREES) for row in range(3)])
    counts = counts_of(sinograms + 0.03 * rng.standard_normal((3, 1, 33))) + 9000 * (rng.random((3, 90, 33)) < 0.003)
    scan = scan_of(counts, DEGREES, flat=10_000)
    plan = plan_scan(scan)
    whole, stored = plan.apply(scan), ScanPlan(**json.loads(json.dumps(asdict(plan))))
    for row in range(3):
        alone = stored.apply(Scan(scan.sinograms[row : row + 1], scan.flat))
        assert torch.equal(alone.y[0], whole.y[row])
        assert torch.equal(alone.weights[0], whole.weights[row])


@pytest.mark.filterwarnings("ignore:.*no flat field")
@pytest.mark.parametrize("folder", ["savu", "savu/tiffs"], ids=["with its fields", "without"])
def test_the_dense_core_of_a_measured_scan(real_data, folder):
    measured = prepare_scan(read_scan(real_data / "measured" / folder, rows=slice(67, 68)))
    assert measured.A.center == pytest.approx(86, abs=0.5)
    core = measured.visible(measured.A.initial_guess(measured.y)).flatten().topk(150).values.median()
    assert core == pytest.approx(0.1, abs=0.03)
