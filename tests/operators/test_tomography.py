import warnings

import numpy as np
import pytest
import torch

from ppm.batched import nrmse
from ppm.operators import FanBeam, FourierParallelBeam, ParallelBeam, check_operator
from ppm.operators.tomography import projectors

astra = pytest.importorskip("astra")


def astra_projection(kind, geometry, image):
    projector = astra.create_projector(kind, geometry, astra.create_vol_geom(*image.shape[-2:]))
    sinogram_id, sinogram = astra.create_sino(image[0, 0].numpy(), projector)
    astra.data2d.delete(sinogram_id)
    astra.projector.delete(projector)
    return torch.from_numpy(sinogram)[None, None]


def blob(side):
    rows, columns = torch.meshgrid(*[torch.linspace(-1, 1, side)] * 2, indexing="ij")
    return torch.exp(-((rows - 0.2) ** 2 + (columns + 0.1) ** 2 * 2) * 12)[None, None]


@pytest.mark.parametrize("backend", ["sparse", "symmetric", "matrix_free"])
@pytest.mark.parametrize("shape", [(1, 32, 32), (1, 21, 30)])
@pytest.mark.parametrize("angles", [np.arange(12) * np.pi / 12, np.arange(8) * np.pi / 4, [0.3, -1.0, 2.9, 0.3]])
@pytest.mark.parametrize("shift", [0, 2.7])
def test_parallel_beam_is_astras_projection_times_the_scale(backend, shape, angles, shift):
    A, x = ParallelBeam(shape, angles, 47, center=23 + shift, backend=backend), torch.rand(1, *shape)
    geometry = astra.geom_postalignment(astra.create_proj_geom("parallel", 1.0, 47, np.array(angles)), -shift)
    assert nrmse(A(x), A.scale * astra_projection("linear", geometry, x)) < 1e-5
    check_operator(A)


@pytest.mark.parametrize("backend", ["sparse", "symmetric", "matrix_free"])
@pytest.mark.parametrize("detectors", [40, 41])
def test_fan_beam_is_astras_projection_times_the_scale(backend, detectors):
    distances = {"source_distance": 60, "detector_distance": 25, "detector_spacing": 1.5}
    # Turned a little, since which pixel a ray along an edge belongs to is a matter of rounding.
    angles = (np.arange(16) + 0.5) * np.pi / 8
    A, x = FanBeam((1, 32, 32), angles, detectors, **distances, backend=backend), torch.rand(1, 1, 32, 32)
    geometry = astra.create_proj_geom("fanflat", 1.5, detectors, angles, 60, 25)
    assert nrmse(A(x), A.scale * astra_projection("line_fanflat", geometry, x)) < 2e-5


def test_rays_along_a_pixel_edge_keep_astras_answer():
    x = torch.rand(1, 1, 32, 32)
    shared, plain = (FanBeam((1, 32, 32), 16, backend=backend) for backend in ("symmetric", "sparse"))
    assert nrmse(shared(x), plain(x)) < 2e-5


def test_the_published_scan_has_183_detectors_unit_norm_and_an_eighth_of_the_rows():
    A, x = ParallelBeam((1, 128, 128), 60), torch.rand(1, 1, 128, 128)
    geometry = astra.create_proj_geom("parallel", 1.0, 183, np.arange(60) * np.pi / 60)
    assert (A.output_shape, A.backend) == ((1, 60, 183), "symmetric")
    assert A.projector.matrices["A"].shape[0] < 60 * 183 / 7
    assert nrmse(A(x), A.scale * astra_projection("linear", geometry, x)) < 2e-5
    for _ in range(30):
        x = A.normal(x / x.norm())
    assert x.norm() == pytest.approx(1, abs=1e-5)


def test_a_scan_too_large_to_store_goes_symmetric_and_then_matrix_free(monkeypatch):
    monkeypatch.setattr(projectors, "_MOST_ENTRIES", 10_000)
    assert ParallelBeam((1, 32, 32), 24).backend == "symmetric"
    assert ParallelBeam((1, 32, 32), np.linspace(0.1, 2.9, 24), center=20).backend == "matrix_free"


def test_center_is_the_column_that_the_axis_falls_on():
    point = torch.zeros(1, 1, 15, 15)
    point[..., 7, 7] = 1
    for A in (ParallelBeam((1, 15, 15), 6, 31, center=11), FanBeam((1, 15, 15), 6, 31, center=11)):
        assert (A(point).argmax(-1) == 11).all()


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: ParallelBeam((1, 48, 48), 90), 0.03),
        (lambda: ParallelBeam((1, 48, 48), np.arange(120) * np.pi / 60, center=31.5, normalize=False), 0.03),
        (lambda: ParallelBeam((1, 48, 48), np.linspace(0, 1, 120) ** 1.5 * np.pi), 0.03),
        (lambda: FanBeam((1, 48, 48), 180, detector_distance=40), 0.06),
    ],
)
def test_filtered_backprojection_recovers_a_smooth_image(make, limit):
    A = make()
    assert nrmse(A.initial_guess(A(blob(48))), blob(48)) < limit


@pytest.mark.parametrize("beam", [ParallelBeam, FourierParallelBeam])
@pytest.mark.parametrize("center", [5.0, 26.3])
def test_filtered_backprojection_joins_the_halves_of_a_turn_about_an_offset_axis(beam, center):
    A = beam((1, 48, 48), np.arange(160) * np.pi / 80, 32, center)
    assert nrmse(A.initial_guess(A(blob(48))), blob(48)) < 0.03


@pytest.mark.parametrize("beam", [ParallelBeam, FourierParallelBeam, FanBeam])
def test_filtered_backprojection_of_a_wide_object_has_no_bright_rim(beam):
    radius = torch.hypot(*torch.meshgrid(*[torch.arange(48) - 23.5] * 2, indexing="ij"))
    A = beam((1, 48, 48), 90, 24)
    seen = A.initial_guess(A((radius < 22).float()[None, None]))[0, 0, radius < 10.5]
    assert (seen - 1).abs().max() < 0.5


def test_degrees_are_pointed_out():
    with warnings.catch_warnings(action="error"):
        ParallelBeam((1, 8, 8), np.deg2rad(np.arange(20) * 111.246))
    with pytest.warns(UserWarning, match="looks like degrees"):
        ParallelBeam((1, 8, 8), np.arange(0.0, 180, 20))


@pytest.mark.skipif(astra.use_cuda(), reason="needs a machine without a GPU")
def test_astras_cuda_projector_is_built_without_a_gpu_but_refuses_to_run():
    with pytest.warns(UserWarning, match="not the transpose"):
        A = ParallelBeam((1, 8, 8), 4, backend="astra_cuda")
    assert A.scale == pytest.approx(ParallelBeam((1, 8, 8), 4).scale, rel=1e-4)
    for apply, shape in ((A, A.input_shape), (A.adjoint, A.output_shape)):
        with pytest.raises(ValueError, match="needs a GPU"):
            apply(torch.ones(1, *shape))


@pytest.mark.filterwarnings("ignore:ASTRA's CUDA")
def test_astras_cuda_projector_is_given_the_index_of_its_device(monkeypatch):
    A, create, asked = ParallelBeam((1, 8, 8), 4, backend="astra_cuda"), astra.create_projector, []

    def on_the_cpu(kind, beam, volume, options):
        asked.append((kind, options))
        return create("linear", beam, volume)

    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    monkeypatch.setattr(astra, "create_projector", on_the_cpu)
    A.projector.device = torch.device("cuda:3")
    A.normal(torch.ones(1, 1, 8, 8))
    assert asked == [("cuda", {"GPUindex": 3})] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"angles": 0}, "angles"),
        ({"angles": 2.5}, "angles"),
        ({"angles": []}, "angles"),
        ({"angles": [0.0, np.nan]}, "finite"),
        ({"angles": 4, "center": 99}, "center"),
        ({"angles": 4, "backend": "fast"}, "backend"),
        ({"angles": 4, "source_distance": 3}, "inside the image"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        FanBeam((1, 8, 8), **arguments)
