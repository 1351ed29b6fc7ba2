import math

import numpy as np
import pytest
import torch

from ppm.errors import InputError
from ppm.operators import ConeBeam, FanBeam, astra_available
from ppm.operators.tomography import cone_projector
from tests.blobs import blob_integrals, blob_volume

SHAPE = (1, 28, 40, 40)
SCAN = {"source_distance": 90, "detector_distance": 45, "detector_spacing": 1.5, "normalize": False}
SHORT = np.linspace(0.7, 0.7 + np.radians(215), 60)
GEOMETRIES = {
    "quarter turns": {"angles": 64, "detectors": (44, 48)},
    "half turns, oblong": {"angles": 66, "detectors": (44, 48), "shape": (1, 28, 36, 44)},
    "uneven": {"angles": np.random.default_rng(0).uniform(0, 2 * np.pi, 130), "detectors": (44, 48)},
    "short": {"angles": SHORT, "detectors": (44, 48)},
    "short, backwards": {"angles": -SHORT, "detectors": (44, 48), "circle": True},
    "offsets": {
        "angles": 65,
        "detectors": (44, 50),
        "center": 26.3,
        "center_row": 17,
        "axis_offset": 9,
        "elevation": 3,
    },
    "offset detector": {"angles": 96, "detectors": (44, 32), "center": 7.2},
    "coarse rows, fine columns": {"angles": 64, "detectors": (34, 80), "detector_spacing": (1.9, 0.9)},
}


def error(x, truth):
    return float((x - truth).norm() / truth.norm())


@pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)
def test_blobs_project_to_their_exact_integrals_and_come_back_by_fdk(geometry):
    A = ConeBeam(**{"shape": SHAPE} | SCAN | geometry)
    x, y = blob_volume(A), blob_integrals(A)
    assert error(A(x), y) < 0.015
    # Off the orbit's plane FDK is not exact, least of all for a short scan.
    assert error(A.initial_guess(y), x) < (0.08 if len(A.angles) == len(SHORT) else 0.045)
    u = torch.rand(y.shape, generator=torch.Generator().manual_seed(0))
    assert float((A(x) * u).sum() / (x * A.adjoint(u)).sum()) == pytest.approx(1, abs=1e-5)


@pytest.mark.skipif(not astra_available(), reason="needs ASTRA")
@pytest.mark.parametrize("name", ["quarter turns", "short", "short, backwards", "offset detector"])
def test_the_middle_plane_is_the_fan_beam_whose_first_guess_has_the_right_values(name):
    geometry = GEOMETRIES[name]
    angles, columns, center = geometry["angles"], geometry["detectors"][1], geometry.get("center")
    cone = ConeBeam((1, 3, 40, 40), angles, (3, columns), center, **SCAN)
    fan = FanBeam((1, 40, 40), angles, columns, center, **SCAN)
    x = blob_volume(ConeBeam(SHAPE, 1, normalize=False)).sum(2)
    assert error(cone(x[:, :, None].expand(-1, -1, 3, -1, -1))[:, :, :, 1], fan(x)) < 0.02
    assert error(fan.initial_guess(fan(x)), x) < 0.06


def test_tiles_and_pieces_that_are_not_kept_give_the_same_products(monkeypatch):
    def products():
        A = ConeBeam((1, 9, 12, 12), 28, (7, 14), center_row=0, **SCAN | {"source_distance": 20})
        x = torch.rand(2, *A.input_shape, generator=torch.Generator().manual_seed(0))
        return A(x), A.adjoint(A(x))

    whole = products()
    for name, value in {"_SLICES": 2, "_LAYERS": 5, "_STEPS_ON_A_CPU": 1}.items():
        monkeypatch.setattr(cone_projector, name, value)
    monkeypatch.setattr(cone_projector.ConeProjector.__init__, "__defaults__", (math.inf, 0))
    torch.testing.assert_close(products(), whole, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source_distance": 25}, "source_distance 25 puts the source inside"),
        ({"center_row": 400}, "sees none of the volume.*center_row"),
        ({"elevation": -90}, "sees none of the volume.*elevation"),
        ({"center": 60}, "center is the axis's detector column"),
        ({"detector_spacing": 200}, "detector_spacing 200"),
        ({"detectors": (1, 2, 3)}, "detectors must be one number"),
        ({"shape": (1, 40, 40)}, r"\(channel, slices, height, width\)"),
        ({"axis_offset": math.nan}, "axis_offset must be a finite number"),
    ],
)
def test_a_geometry_that_cannot_be_is_refused_with_its_key(change, message):
    with pytest.raises(InputError, match=message):
        ConeBeam(**{"shape": SHAPE, "angles": 8, "detectors": (44, 48)} | SCAN | change)
