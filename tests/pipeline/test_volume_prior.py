import pytest
import torch

import ppm
from ppm.operators import ConeBeam
from ppm.reconstruction import PlanesInTurn, mean_of_turns
from tests.blobs import blob_integrals, blob_volume


def test_three_calls_take_the_three_directions_and_their_mean_is_the_fusion():
    v = torch.rand(2, 1, 3, 4, 5, generator=torch.Generator().manual_seed(0))
    prior = PlanesInTurn(lambda planes: planes.mean((-2, -1), keepdim=True).expand_as(planes))
    fused = sum(v.mean(axes, keepdim=True) for axes in ((3, 4), (2, 4), (2, 3))) / 3
    for estimate in list(mean_of_turns(prior(v) for _ in range(5)))[2:]:
        torch.testing.assert_close(estimate, fused)
    with pytest.raises(ValueError, match="A volume is"):
        prior(v[0])


def test_a_noisy_cone_scan_comes_out_far_better_than_by_fdk_with_or_without_weights():
    A = ConeBeam((1, 16, 24, 24), 20, (22, 30), source_distance=60, normalize=False)
    x, y = blob_volume(A), blob_integrals(A)
    y += 0.3 * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    for weights in (None, 0.5 + (y < 1).float()):
        result = ppm.reconstruct(A, y, weights=weights)
        assert "three axes in turn" in result.assumed["prior"]
        assert (result.value - x).norm() < 0.5 * (A.initial_guess(y) - x).norm()
