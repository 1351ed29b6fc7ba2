import copy
import math

import numpy as np
import pytest
import scipy.fft
import torch

from ppm.batched import dot, residual_nrmse
from ppm.networks import DRUNet, build_network
from ppm.networks.spectrum import point_response
from ppm.operators import Blur, FunctionOperator, ParallelBeam, gaussian_kernel
from ppm.prox import ConjugateGradient, DeepPPM
from ppm.training.losses import LOSSES, noise_residual
from tests.problems import NOISE, SMALL_OPERATORS, dense_prox, random_problem


def error_of(network, A):
    v, y = random_problem(A)
    return residual_nrmse(v + network.correction(A, y - A(v)), dense_prox(A, v, y, **NOISE), v).max()


@pytest.mark.parametrize(("side", "views"), [(64, 30), (128, 30)])
def test_the_untrained_network_of_a_sparse_scan_needs_far_fewer_steps_than_cg(side, views):
    A, noise = ParallelBeam((1, side, side), views), {"sigma": 0.002, "gamma": 0.05}
    axis = torch.linspace(-1, 1, side)
    y = A((axis**2 + 2 * axis[:, None] ** 2 < 0.5).float()[None, None])
    v, cg = A.initial_guess(y), ConjugateGradient(A, **noise)
    F = DeepPPM(A, build_network("spectral", A, coarse=False, **noise), **noise)
    exact = cg.solve(v, y, tol=1e-3).value
    assert residual_nrmse(F.descend(v, y, 18), exact, v) < 0.01 < residual_nrmse(cg.descend(v, y, 18), exact, v)


@pytest.mark.parametrize("ratio", [0.025, 0.01])
def test_a_badly_conditioned_scan_trains_on_the_image_side(ratio):
    """The measurement side leads for a dozen steps, and then needs more than plain CG."""
    assert build_network("spectral", ParallelBeam((1, 128, 128), 60), sigma=ratio, gamma=1.0).side == "image"


def test_drunet_has_the_published_size_and_no_bias():
    with torch.device("meta"):
        network = DRUNet(0.04, channels=3)
    # The published 32,640,960, less the 64 × 3 × 3 weights of its noise-level channel.
    assert sum(weight.numel() for weight in network.parameters()) == 32_640_960 - 576
    assert all(name.endswith("weight") for name, _ in network.named_parameters())


@pytest.mark.parametrize("padding", ["auto", "zeros"])
@pytest.mark.parametrize("sides", [(1, 1), (13, 30), (16, 9)])
def test_drunet_takes_any_size(sides, padding):
    network = build_network("drunet_small", SMALL_OPERATORS["blur"](), **NOISE, padding=padding)
    assert network(torch.randn(2, 3, *sides)).shape == (2, 3, *sides)


def test_a_drunet_for_a_patch_serves_each_channel_of_a_larger_image():
    network = build_network("drunet_small", Blur(gaussian_kernel(7, 1.0), (3, 64, 64)).patch(16), **NOISE)
    z = torch.randn(1, 1, 16, 16)
    torch.testing.assert_close(network(z.repeat(1, 3, 2, 4)), network(z).repeat(1, 3, 2, 4), atol=1e-4, rtol=1e-4)


def test_the_seed_alone_decides_the_weights():
    A, state = SMALL_OPERATORS["blur"](), torch.get_rng_state()
    first, again, other = (build_network("drunet_small", A, **NOISE, seed=seed).head.weight for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def sampled_fourier(x):
    mask = torch.rand(8, 10, generator=torch.Generator().manual_seed(0)) > 0.5
    return torch.view_as_real(torch.fft.fft2(torch.complex(x[:, 0], x[:, 1]), norm="ortho")[:, mask])


@pytest.mark.parametrize(
    "make",
    [
        SMALL_OPERATORS["blur"],
        SMALL_OPERATORS["blur, even kernel"],
        SMALL_OPERATORS["sr"],
        SMALL_OPERATORS["sr, odd"],
        lambda: FunctionOperator(lambda x: x * (torch.arange(12) % 3 > 0), shape=(3, 9, 12)),
        lambda: FunctionOperator(sampled_fourier, shape=(2, 8, 10)),
        lambda: FunctionOperator(lambda x: x - x.roll(1, -1) / 2, shape=(20,)),
    ],
)
def test_spectral_is_exact_after_set_up_where_a_convolution_can_be(make):
    network = build_network("spectral", A := make(), **NOISE)
    assert network.exact
    assert error_of(network, A) < 1e-5


def test_spectral_starts_symmetric_and_positive(A):
    network = build_network("spectral", A, **NOISE)
    a, b = torch.randn(2, 1, *(A.input_shape if network.side == "image" else A.output_shape))
    torch.testing.assert_close(dot(a, network(b)), dot(b, network(a)), rtol=1e-3, atol=1e-3)
    assert dot(a, network(a)) > 0


def test_dense_matches_a_dense_solve(A):
    assert error_of(build_network("dense", A, **NOISE), A) < 1e-4


@pytest.mark.parametrize(
    ("shape", "views", "dimensions"),
    [((1, 16, 16), 8, [1, 1, 1, 1, 2]), ((1, 16, 16), 7, [1] * 4), ((2, 9, 12), 8, [1] * 4)],
)
def test_dense_uses_the_symmetries_of_a_scan(shape, views, dimensions):
    pytest.importorskip("astra")
    network = build_network("dense", A := ParallelBeam(shape, views), **NOISE)
    assert network.dimensions == dimensions
    assert error_of(network, A) < 1e-4


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [("unet", {}, "must be one of"), ("drunet", {"depth": 3}, "no option depth"), ("dense", {}, "GiB")],
)
def test_a_model_that_cannot_be_built_is_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        build_network(name, Blur([[1.0]], (3, 256, 256)), **NOISE, **options)


@pytest.mark.parametrize("name", ["blur", "sr"])
def test_both_losses_are_least_at_the_true_map(name):
    A, generator = SMALL_OPERATORS[name](), torch.Generator().manual_seed(0)
    eps, w = (torch.randn(2000, *shape, generator=generator) for shape in (A.input_shape, A.output_shape))
    network = build_network("spectral", A, **NOISE)
    for loss in LOSSES.values():
        values = []
        for log_gain in (-0.05, 0.0, 0.05):
            network.log_gain.data.fill_(log_gain)
            values.append(loss(network, A, eps, w, **NOISE))
        assert values[1] < min(values[0], values[2])


def test_the_published_loss_is_its_equation():
    A = SMALL_OPERATORS["blur"]()
    network, (eps, w) = build_network("drunet_small", A, **NOISE), torch.randn(2, 3, *A.input_shape)
    z = A.adjoint(0.05 * A(eps) + 0.01 * w)
    torch.testing.assert_close(A.adjoint(noise_residual(A, eps, w, **NOISE)), z)
    expected = torch.nn.functional.mse_loss(network(z), 0.05 * eps)
    torch.testing.assert_close(LOSSES["published"](network, A, eps, w, **NOISE), expected)


@pytest.mark.parametrize("shape", [(2, 20), (1, 9, 12), (2, 5, 8, 7)])
def test_spectral_is_its_equation(shape):
    ramp, axes = torch.linspace(1, 2, shape[-1]), tuple(range(2, len(shape) + 1))
    network = build_network("spectral", FunctionOperator(lambda x: (ramp * x).cumsum(-1) / 9, shape=shape), **NOISE)
    generator = torch.Generator().manual_seed(0)
    for weight in network.requires_grad_(False).parameters():
        weight.add_(torch.randn(weight.shape, generator=generator) / 4)
    b = torch.randn(3, *shape, generator=generator)

    w, m = network.weight.numpy(), (network.start * network.log_gain.exp()).movedim(1, -1).numpy()
    filtered = scipy.fft.irfftn(m * scipy.fft.rfftn(w * b.numpy(), network.grid), network.grid)
    low, inside = ((..., *map(slice, sides)) for sides in (network.coarse.modes, shape[1:]))
    modes, coarse = scipy.fft.dctn(b.numpy(), axes=axes, norm="ortho")[low], np.zeros(b.shape)
    C, D = network.coarse.coupling.numpy(), network.coarse.scale.numpy()
    coarse[low] = ((modes.reshape(-1, len(D)) * D) @ (C + C.T) * D).reshape(modes.shape)
    expected = w * filtered[inside] + scipy.fft.idctn(coarse, axes=axes, norm="ortho")
    np.testing.assert_allclose(network(b), expected, atol=1e-4 * np.abs(expected).max())


def test_a_frozen_spectral_network_follows_every_change_to_its_weights():
    A = SMALL_OPERATORS["blur, valid"]()
    network = build_network("spectral", A, **NOISE).requires_grad_(False)
    b = torch.randn(1, *(A.input_shape if network.side == "image" else A.output_shape))
    with torch.inference_mode():
        first = network(b)
    network(b.clone().requires_grad_()).sum().backward()

    original, twin = copy.deepcopy(network.state_dict()), copy.deepcopy(network)
    for changed in (network, twin):
        changed.log_gain.add_(math.log(2))
        torch.testing.assert_close(changed(b), 2 * first, atol=1e-3, rtol=1e-4)
    network.load_state_dict(original, assign=True)
    torch.testing.assert_close(network(b), first)
    torch.testing.assert_close(network.double().solve(b), first, atol=1e-3, rtol=1e-4)
    network.requires_grad_(True).solve(b).square().sum().backward()
    assert network.log_gain.grad.any()


def test_only_a_response_that_spans_the_image_gets_twice_its_size():
    pytest.importorskip("astra")
    for A, grid in ((ParallelBeam((1, 64, 64), 30), 128), (Blur(gaussian_kernel(7, 1.0), (1, 64, 64), "valid"), 80)):
        assert point_response(A.normal, A.input_shape, A.device).padded_grid() == (grid, grid)
