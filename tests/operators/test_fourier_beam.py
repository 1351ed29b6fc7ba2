import math

import numpy as np
import pytest
import torch
from skimage.data import camera
from skimage.transform import resize

import ppm
from ppm.batched import nrmse, residual_nrmse
from ppm.operators import FourierParallelBeam, ParallelBeam, filtering, memory
from ppm.operators.tomography.gridding import Gridding
from ppm.prox import ConjugateGradient
from tests.problems import NOISE, dense_prox, random_problem

UNEVEN = np.random.default_rng(0).uniform(-3, 7, 11)


def picture(shape):
    return torch.from_numpy(resize(camera() / 255, shape[1:])).float()[None, None]


@pytest.mark.parametrize(("height", "width"), [(9, 14), (30, 1), (16, 25)])
def test_gridding_gives_the_fourier_sum(height, width):
    f, g = torch.rand(2, 60, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    f, g = torch.cat([f - 0.5, f.new_tensor([0, 0.5, -0.5])]), torch.cat([g / 2, g.new_tensor([0, 0.5, 0])])
    x = torch.randn(2, 1, height, width, dtype=torch.float64)
    rows, columns = torch.arange(height)[:, None] - height // 2, torch.arange(width) - width // 2
    waves = torch.exp(-2j * math.pi * (f[:, None, None] * rows + g[:, None, None] * columns))
    assert nrmse(Gridding(height, width, f, g)(x), torch.view_as_real((waves * x).sum((2, 3)))).max() < 3e-5


@pytest.mark.parametrize(
    ("shape", "angles", "geometry"),
    [
        ((1, 128, 128), 60, {}),
        ((1, 129, 129), UNEVEN, {}),
        ((1, 128, 141), UNEVEN, {"detectors": 210, "center": 101.3}),
        ((1, 128, 128), UNEVEN, {"detectors": 64, "center": 12.5}),
    ],
)
def test_it_is_within_half_a_percent_of_astra(shape, angles, geometry):
    pytest.importorskip("astra")
    A, B, x = FourierParallelBeam(shape, angles, **geometry), ParallelBeam(shape, angles, **geometry), picture(shape)
    assert nrmse(A(x), B(x)) < 0.005
    assert A.scale == pytest.approx(B.scale, rel=1e-3)


@pytest.mark.parametrize("shape", [(1, 24, 24), (2, 17, 22), (1, 1, 5)])
@pytest.mark.parametrize("geometry", [{}, {"detectors": 40, "center": 17.7}, {"detectors": 16, "circle": True}])
def test_the_convolution_is_a_and_then_its_transpose(shape, geometry):
    A, x = FourierParallelBeam(shape, UNEVEN, **geometry), torch.randn(2, *shape, requires_grad=True)
    assert A.normal_is_convolution
    assert nrmse(A.normal(x), A.adjoint(A(x))).max() < 1e-4
    torch.testing.assert_close(torch.autograd.grad(A.normal(x), x, x.detach())[0], A.normal(x))
    torch.testing.assert_close(A.normal(x.double()), A.adjoint(A(x.double())))


def test_a_narrow_detector_sees_the_whole_image_unless_it_is_confined():
    wide, confined = (FourierParallelBeam((1, 20, 20), 9, 10, circle=circle) for circle in (False, True))
    corner = torch.zeros(1, 1, 20, 20)
    corner[..., 0, 0] = 1
    assert not wide.normal_is_convolution
    assert wide(corner).max() > 0.5 * wide.scale
    assert not confined(corner).any()


@pytest.mark.parametrize("shape", [(1, 2, 12, 10), (2, 1, 7, 6, 5)])
def test_filtering_in_pieces_changes_nothing(shape, monkeypatch):
    x, grid = torch.randn(shape), [side + 3 for side in shape[2:]]
    spectrum = torch.fft.rfftn(torch.randn(shape[1], *grid), grid)
    expected = torch.fft.irfftn(torch.fft.rfftn(x, grid) * spectrum, grid)[(..., *map(slice, shape[2:]))]
    monkeypatch.setattr(memory, "_PIECE", 70)
    result = filtering.filtered(x, spectrum.movedim(-1, 1) / math.prod(grid), grid)
    torch.testing.assert_close(result, expected, atol=1e-4, rtol=1e-4)


def test_projecting_in_pieces_changes_nothing(monkeypatch):
    A = FourierParallelBeam((2, 15, 18), UNEVEN)
    x, y = random_problem(A)
    expected = A(x), A.adjoint(y)
    monkeypatch.setattr(memory, "_PIECE", 200)
    monkeypatch.setattr(memory, "_ALWAYS_FRESH", 2**10)
    torch.testing.assert_close((A(x), A.adjoint(y)), expected)


@pytest.mark.parametrize("geometry", [{}, {"detectors": 18, "circle": True}])
def test_a_warm_agent_projects_once_and_settles_on_the_map(geometry):
    A = FourierParallelBeam((1, 18, 18), 14, **geometry)
    F, (v, y) = ppm.fit(A, **NOISE, model="spectral", steps=0), random_problem(A, dtype=torch.float32)
    exact, calls = dense_prox(A, v, y, **NOISE), []
    A.register_forward_hook(lambda *_: calls.append(1))
    agent = F.agent(y, steps=2)
    for start in (v.flip(0), v, v, v, v):
        x = agent(start)
    assert len(calls) == 1
    assert residual_nrmse(x, exact, v).max() < 1e-3
    assert (F.solve(v, y, tol=1e-3).iterations < ConjugateGradient(A, **NOISE).solve(v, y, tol=1e-3).iterations).all()


def test_a_model_file_rebuilds_it(tmp_path):
    A = FourierParallelBeam((1, 12, 13), UNEVEN, 12, 5.2, circle=True)
    F, (v, y) = ppm.fit(A, **NOISE, steps=0), random_problem(A)
    F.save(tmp_path / "map.safetensors")
    assert torch.equal(ppm.load(tmp_path / "map.safetensors")(v, y), F(v, y))


@pytest.mark.parametrize("argument", [{"backend": "sparse"}, {"circle": "yes"}])
def test_bad_arguments_are_named(argument):
    with pytest.raises(ValueError, match=next(iter(argument))):
        FourierParallelBeam((1, 8, 8), 4, **argument)
