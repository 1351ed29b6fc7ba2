"""Sound data are left alone, and a convention is checked by the data. The inputs are made by exact formulas."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.false_alarms import pictures, scans
from ppm.io import read_scan
from ppm.preparation import plan_scan, prepare_picture


def planned(simulated, **options):
    return plan_scan(simulated.scan(), source_distance=simulated.source_distance, **options)


def integrals(simulated):
    return planned(simulated).apply(simulated.scan()).y


def prepared(picture, **options):
    return prepare_picture(torch.from_numpy(picture.pixels)[None], torch.from_numpy(picture.kernel), **options)


@pytest.mark.parametrize("kind", scans.OBJECTS)
@pytest.mark.parametrize("seed", range(3))
def test_a_sound_scan_is_left_alone_and_its_axis_is_found(kind, seed):
    sound = scans.sound_scan(kind, seed)
    plan = planned(sound)
    assert not plan.changes(sound.scan())
    assert plan.center == pytest.approx(sound.center, abs=0.5)
    assert bool(plan.room) == (kind == "wide")


@pytest.mark.parametrize("name", ["body", "roll", "capillary", "wire", "wire-in-body", "speck", "scintillator"])
def test_so_are_those_of_another_simulator(real_data, name):
    plan = plan_scan(scan := read_scan(real_data / "fragile" / f"{name}.h5"))
    assert not plan.changes(scan)
    assert plan.center == pytest.approx(81.5, abs=0.2)


@pytest.mark.parametrize("kind", ["body", "roll", "wire"])
@pytest.mark.parametrize(
    "beam",
    [lambda t: 2 + 0 * t, lambda t: 0.5 + 0 * t, lambda t: 1 - 0.1 * t, lambda t: 1 + 0.05 * np.sin(999 * t**2)],
    ids=["flat at half", "flat at double", "fading", "flickering"],
)
def test_another_or_a_changing_beam_gives_the_same_integrals(kind, beam):
    sound = scans.sound_scan(kind, 4)
    faulty = replace(sound, counts=sound.counts * beam(np.linspace(0, 1, len(sound.counts)))[:, None])
    assert (integrals(faulty) - integrals(sound)).square().mean().sqrt() < 0.5 / np.sqrt(sound.flat)
    assert "air=false" in planned(faulty).assumed["air"]


def test_the_inside_of_a_wide_object_is_no_changing_beam(real_data):
    assert "air" not in plan_scan(read_scan(real_data / "hard" / "interior-integrals.tif"), data="integrals").assumed


def test_a_dead_pixel_is_told_from_the_wall_of_a_tube():
    sound = scans.sound_scan("tube", 1, fan=False)
    counts = sound.counts.copy()
    counts[:, column := round(sound.center) + 5] *= 0.3
    plan = planned(faulty := replace(sound, counts=counts))
    ((key, before, after),) = plan.changes(faulty.scan())
    assert key == "dead_pixels"
    assert (before != after).any(dim=1).nonzero()[:, 1].tolist() == [column]
    assert plan.center == pytest.approx(sound.center, abs=0.2)


@pytest.mark.parametrize("kind", ["body", "specks", "wide"])
def test_a_fan_that_turns_the_other_way_is_refused_until_the_user_says_so(kind):
    sound = scans.sound_scan(kind, 0, fan=True)
    turned = replace(sound, angles=-sound.angles)
    with pytest.raises(ValueError, match=r"direction=reversed.*operator\.angles"):
        planned(turned)
    for direction, angles in (("reversed", sound.angles), ("given", turned.angles)):
        plan = planned(turned, direction=direction)
        np.testing.assert_allclose(plan.geometry["angles"], angles[plan.views])


@pytest.mark.parametrize("kind", pictures.KERNELS)
@pytest.mark.parametrize("seed", [0, 1, 4], ids=["leaves", "stars", "photograph"])
def test_an_unusual_kernel_is_believed(kind, seed):
    assert not prepared(pictures.sound_picture(kind, seed)).changes


@pytest.mark.parametrize(("defect", "kind"), pictures.DEFECTS.items())
@pytest.mark.parametrize("seed", [0, 1, 4], ids=["leaves", "stars", "photograph"])
def test_a_kernel_of_another_convention_is_put_right(defect, kind, seed):
    sound = pictures.sound_picture(kind, seed)
    problem = prepared(faulty := defect(sound, np.random.default_rng(seed)))
    assert np.abs(problem.changes[0].after.numpy() - sound.kernel).sum() < 0.05
    assert "kernel_as_is=true" in problem.assumed["corrected"]
    assert not prepared(faulty, kernel_as_is=True).changes


def test_a_faint_offset_is_told_from_glare_by_the_pictures_black():
    sound = pictures.sound_picture("bead", 2)
    black = replace(sound, pixels=sound.pixels - 0.2, kernel=0.6 * sound.kernel + 0.4 / sound.kernel.size)
    assert "background" in prepared(black).assumed["corrected"]
    assert "40 %" in prepared(replace(black, pixels=black.pixels + 1)).assumed["glare"]
