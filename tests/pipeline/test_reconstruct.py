import pytest
import torch

import ppm
from tests.pipeline.scenes import SCENES, error, measured

pytestmark = pytest.mark.filterwarnings("error::ppm.pipeline.MisfitWarning")


@pytest.mark.parametrize("scene", SCENES)
def test_the_defaults_beat_the_initial_guess_in_any_units(scene, capsys):
    A, truth = SCENES[scene]()
    y, _ = measured(A, truth)
    result, larger = ppm.reconstruct(A, y), ppm.reconstruct(A, 1000 * y)
    assert capsys.readouterr() == ("", "")
    assert error(result.value, truth) < 0.85 * error(A.initial_guess(y), truth)
    assert error(larger.value / 1000, result.value) < 1e-3
    assert larger.sigma == pytest.approx(1000 * result.sigma, rel=1e-3)
    rms = (y - A(result.value)).square().mean().sqrt()
    torch.testing.assert_close(result.misfit, rms[None] / result.sigma, rtol=1e-3, atol=0)
