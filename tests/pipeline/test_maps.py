import pytest
import torch

import ppm
from ppm.errors import InputError
from ppm.operators import Blur, FunctionOperator
from ppm.pipeline import Reconstructor, maps
from tests.pipeline.scenes import GREY, SCENES, SIDE, blur, error, measured
from tests.problems import LOPSIDED

Y, SIGMA = measured(blur(), GREY)


def origin(A, cache, y=Y, **options):
    return Reconstructor(A, y, cache=cache, **options).assumed["map"]


def test_a_cached_map_is_reused_a_damaged_one_made_again_and_an_old_one_dropped(tmp_path, monkeypatch):
    assert "set up from the operator" in origin(blur(), tmp_path)
    assert "from the cache" in origin(blur(), tmp_path, y=1000 * Y)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    assert "set up from the operator" in origin(blur(), tmp_path)

    (tmp_path / "model.safetensors").write_text("not the cache's own")
    monkeypatch.setattr(maps, "CACHE_BYTES", 1.5 * entry.stat().st_size)
    assert "from the cache" not in origin(blur(), tmp_path, sigma=20 * SIGMA)
    assert not entry.exists()
    assert len(list(tmp_path.iterdir())) == 2


def test_operators_of_ones_own_do_not_share_a_cached_map(tmp_path):
    def shaken(by):
        return FunctionOperator(lambda x: x + x.roll(by, -1), shape=Y.shape[1:])

    found = ["from the cache" in origin(shaken(by), tmp_path, sigma=0.01, gamma=0.05) for by in (1, 2, 1, 2)]
    assert found == [False, False, True, True]


def test_a_cached_map_outlasts_rounding_in_the_operator_but_not_a_change_of_sign(tmp_path):
    def scaled(factor):
        return FunctionOperator(lambda x: factor * (x + x.roll(1, -1)), shape=Y.shape[1:])

    # Sparse products on CUDA add in no fixed order. The negative has a response of the very same norm.
    found = ["from the cache" in origin(scaled(c), tmp_path, sigma=0.01, gamma=0.05) for c in (1, 1 + 1e-5, -1, 1.05)]
    assert found == [False, True, False, False]


def test_a_cache_that_cannot_be_written_costs_only_a_warning(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="not kept"):
        assert "set up" in origin(blur(), tmp_path / "file" / "maps")


def test_a_given_map_serves_at_any_sigma_but_not_at_another_size():
    F = ppm.fit(blur(), sigma=0.05, gamma=0.05, model="spectral", steps=0)
    with torch.no_grad():  # No map that is made afresh has these weights.
        for weight in F.network.parameters():
            weight *= 1.01
    solver = Reconstructor(blur(), Y, map=F)
    torch.testing.assert_close(solver.map.network.state_dict(), F.network.state_dict(), rtol=0, atol=0)
    assert solver.assumed["map"] == "as given"
    assert not solver.map.takes_one_call()
    assert error(solver(Y).value, ppm.reconstruct(blur(), Y).value) < 0.02
    with pytest.raises(InputError, match="cannot serve"):
        ppm.reconstruct(Blur(LOPSIDED, (1, SIDE, SIDE - 5), "valid"), Y[..., 5:], map=F)


@pytest.mark.parametrize(("scene", "steps"), [("circular blur", 1), ("mri", 1), ("blur", 3)])
def test_only_an_exact_map_takes_one_step(scene, steps):
    A, truth = SCENES[scene]()
    y, _ = measured(A, truth)
    solver = Reconstructor(A, y, prior="tv", iterations=2)
    assert solver(y).assumed["data step"].startswith(f"{steps} refinement step")
    F, v = solver.map, torch.zeros_like(truth)
    exact = ppm.prox.ConjugateGradient(A, sigma=F.sigma, gamma=F.gamma).solve(v.double(), y.double(), tol=1e-6).value
    assert (error(F.agent(y, steps=1)(v), exact) < 1e-4) == (steps == 1)
