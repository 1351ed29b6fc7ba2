import pytest
import torch

import ppm
from ppm.batched import dot, residual_nrmse
from ppm.networks import Network, build_network
from ppm.networks.filters import Layout
from ppm.networks.trial import Trial
from ppm.operators import Blur, FunctionOperator, ParallelBeam, astra_available, gaussian_kernel
from ppm.prox import ConjugateGradient
from tests.problems import SMALL_OPERATORS, dense_prox, random_problem

HARD = {"sigma": 0.002, "gamma": 0.05}
SHAPES = ["blur, valid", "blur of a volume, valid", "sparse matrix", "fourier ct, circle"]


def borders():
    return Blur(gaussian_kernel(7, 1.2), (1, 24, 24), "valid")


def half_fourier():
    """Two channels as one complex image, of which one half of the spectrum is seen better than the other."""
    seen = torch.linspace(1, 0, 12)[:, None] * torch.ones(12)

    def forward(x):
        k = seen * torch.fft.fft2(torch.linspace(0.5, 1, 12) * torch.complex(x[:, :1], x[:, 1:]), norm="ortho")
        return torch.cat([k.real, k.imag], dim=1)

    return FunctionOperator(forward, shape=(2, 12, 12))


@pytest.mark.parametrize("side", ["image", "measurement"])
@pytest.mark.parametrize("make", [*map(SMALL_OPERATORS.get, SHAPES), half_fourier], ids=[*SHAPES, "complex"])
def test_whatever_its_weights_it_is_symmetric_and_positive(make, side):
    A, generator = make(), torch.Generator().manual_seed(0)
    network = build_network("bank", A, **HARD, side=side).requires_grad_(False)
    for weight in network.parameters():
        weight.add_(0.2 * torch.randn(weight.shape, generator=generator))
    a, b = torch.randn(2, 3, *(A.input_shape if side == "image" else A.output_shape), generator=generator)
    P = network.at(3 * network.lam)
    assert (dot(a, P(a)) > 0).all()
    assert ((dot(a, P(b)) - dot(P(a), b)).abs() < 1e-5 * dot(a, P(a))).all()
    assert network.filters.layout.paired == (A.input_shape[0] == 2)


def test_only_an_axis_that_does_not_wrap_gets_a_margin():
    def gram(x):
        return x + 0.3 * (x.roll(1, -1) + x.roll(-1, -1)) + torch.nn.functional.avg_pool2d(x, (3, 1), 1, (1, 0))

    rows, columns = Layout.probed(gram, (1, 20, 22), torch.device("cpu")).grid
    assert (rows > 20, columns) == (True, 22)


def test_a_trial_is_exact_however_early_cg_ends():
    A = SMALL_OPERATORS["blur, valid"]()
    r, h = Trial(A, 0.04**2, effort=3).solved
    torch.testing.assert_close(h.double(), dense_prox(A, torch.zeros_like(h), r, **HARD), atol=1e-4, rtol=0)


@pytest.mark.skipif(not astra_available(), reason="CT needs ASTRA")
@pytest.mark.parametrize(("arc", "name"), [(torch.pi, "spectral"), (2.0, "bank")])
def test_a_scan_pays_for_the_bank_only_where_directions_are_missing(arc, name):
    A = ParallelBeam((1, 32, 32), torch.arange(16) * arc / 16)
    lam = (0.005 / 0.05) ** 2
    assert Trial(A, lam).one_call_error(build_network("spectral", A, sigma=0.005, gamma=0.05)) > 0.2
    assert build_network("auto", A, sigma=0.005, gamma=0.05).name == name


def test_the_default_map_beats_cg_where_a_blur_does_not_wrap(tmp_path):
    A = borders()
    ppm.fit(A, **HARD, steps=80).save(tmp_path / "map")
    F, (v, y) = ppm.load(tmp_path / "map"), random_problem(A, dtype=torch.float32)
    truth, plain = dense_prox(A, v, y, **HARD), ConjugateGradient(A, **HARD)

    def error(x):
        return residual_nrmse(x.double(), truth, v.double()).max()

    assert (F.network.name, F.preconditions) == ("bank", True)
    assert error(F(v, y)) < 0.25
    assert error(F.descend(v, y, 3)) < error(plain.descend(v, y, 12))
    torch.testing.assert_close(F.solve(v, y).value, F(v, y))


def test_a_preconditioner_that_loses_to_cg_is_not_used_and_the_map_says_so(tmp_path):
    class Scrambling(Network):
        symmetric = True

        def __init__(self):
            super().__init__()
            self.gains = torch.nn.Parameter(torch.logspace(-3, 0, 24)[:, None])

        def forward(self, z):
            return self.gains * z

    A = borders()
    with pytest.warns(ppm.prox.PoorMapWarning, match="by plain CG"):
        ppm.fit(A, **HARD, model=Scrambling(), steps=0).save(tmp_path / "map")
    F, (v, y) = ppm.load(tmp_path / "map", network=Scrambling()), random_problem(A)
    assert "refined by plain CG" in repr(F)
    assert torch.equal(F.descend(v, y, 5), ConjugateGradient(A, **HARD).descend(v, y, 5))


def test_one_bank_serves_a_whole_range():
    A = borders()
    F, (v, y) = ppm.fit(A, sigma=(0.005, 0.02), gamma=0.05, model="bank", steps=80), random_problem(A)
    for sigma in (0.005, 0.02):
        assert residual_nrmse(F.with_parameters(sigma=sigma)(v, y), dense_prox(A, v, y, sigma, 0.05), v).max() < 0.2
