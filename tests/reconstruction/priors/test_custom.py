import pytest
import torch

from ppm.errors import InputError
from ppm.operators import Blur, gaussian_kernel
from ppm.prox import Analytic
from ppm.reconstruction import CustomPrior, build_prior, mace


def images(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0))


def test_a_gaussian_priors_denoiser_gives_the_tikhonov_solution():
    A, y = Blur(gaussian_kernel(3, 1.0), (1, 8, 8)), images(1, 1, 8, 8)
    prior = build_prior({"name": "custom", "denoiser": lambda x, sigma: x / (1 + sigma**2)}, default_sigma=0.5)
    x = mace([Analytic(A, sigma=0.3, gamma=0.5).agent(y), prior], y, iterations=100)
    matrix = A(torch.eye(64).view(64, 1, 8, 8)).flatten(1).T
    expected = torch.linalg.solve(matrix.T @ matrix + 0.3**2 * torch.eye(64), matrix.T @ y.flatten())
    torch.testing.assert_close(x.flatten(), expected, atol=1e-4, rtol=0)


def test_deepinvs_drunet_is_a_prior():
    models = pytest.importorskip("deepinv.models")
    drunet = models.DRUNet(in_channels=1, out_channels=1, nc=(4, 8, 8, 8), nb=1, pretrained=None)
    prior, v = CustomPrior(drunet, sigma=0.05), images(2, 1, 37, 40)
    x = prior(v.double())
    assert (x.dtype, x.requires_grad, drunet.training) == (torch.float64, False, False)
    torch.testing.assert_close(x.float(), drunet(v, 0.05))
    with pytest.raises(InputError, match=r"DRUNet\(x, sigma\) failed for x of shape \(1, 3, 32, 32\)"):
        prior(images(1, 3, 32, 32))


def test_a_denoiser_may_work_in_place():
    v = torch.ones(1, 1, 2, 2)
    assert CustomPrior(lambda x, sigma: x.mul_(sigma), 0.5)(v).eq(0.5).all()
    assert v.eq(1).all()


@pytest.mark.parametrize(
    ("denoiser", "message"),
    [
        (None, "denoiser must be a function"),
        ({"_target_": "os.system"}, "denoiser must be a function"),
        (torch.nn.Identity, "denoiser must be a function"),
        (lambda x: x, "takes 1 positional argument"),
        (lambda x, sigma: x[0], r"returned shape \(1, 4, 4\)"),
        (lambda x, sigma: x.numpy(), "returned ndarray"),
        (lambda x, sigma: x / 0, "NaN or infinite"),
    ],
)
def test_a_bad_denoiser_is_named(denoiser, message):
    with pytest.raises(InputError, match=message):
        build_prior({"name": "custom", "denoiser": denoiser}, 0.1)(images(1, 1, 4, 4))
