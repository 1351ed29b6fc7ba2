import dataclasses
import json

import pytest
import torch

import ppm
from ppm.errors import InputError
from ppm.pipeline import Reconstructor, Settings
from ppm.reconstruction import TotalVariation
from tests.pipeline.scenes import COLOUR, GREY, PHANTOM, blur, error, measured

Y, _ = measured(blur(), torch.cat([GREY, 0 * GREY, PHANTOM, COLOUR[:, :1]]))


def test_each_image_stops_by_itself_whatever_its_block():
    reconstructor = Reconstructor(blur(), Y)
    whole = reconstructor(Y)
    assert whole.settled.all()
    assert whole.iterations.min() < whole.iterations.max()
    for k in range(len(Y)):
        alone = reconstructor(Y[k : k + 1])
        assert alone.iterations == whole.iterations[k]
        torch.testing.assert_close(alone.value[0], whole.value[k], atol=1e-3, rtol=0)


def test_stored_settings_give_the_same_pixels_with_or_without_a_cached_map(tmp_path):
    first = Reconstructor(blur(), Y[:2], cache=tmp_path)
    first(Y[:2])
    expected = first(Y[2:]).value
    settings = Settings(**json.loads(json.dumps(dataclasses.asdict(first.settings))))
    for cache in (tmp_path, None):
        assert torch.equal(Reconstructor(blur(), settings=settings, cache=cache)(Y[2:]).value, expected)


def prior_with_room_for(images):
    def prior(v):
        if len(v) > images:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return TotalVariation(0.03)(v)

    return prior


def test_a_batch_that_does_not_fit_is_halved():
    expected = ppm.reconstruct(blur(), Y, prior=prior_with_room_for(4), iterations=3)
    result = ppm.reconstruct(blur(), Y, prior=prior_with_room_for(1), iterations=3)
    assert error(result.value, expected.value) < 1e-3
    assert result.misfit.shape == (4,)


@pytest.mark.parametrize("prior", [prior_with_room_for(0), lambda v: torch.empty(2**60)], ids=["cuda", "cpu"])
def test_an_image_that_does_not_fit_is_refused_with_the_way_out(prior):
    with pytest.raises(InputError, match=r"not enough memory.*48 × 48\. Crop it"):
        ppm.reconstruct(blur(), Y, prior=prior)


def test_other_errors_are_not_taken_for_a_lack_of_memory():
    with pytest.raises(RuntimeError, match="shape"):
        ppm.reconstruct(blur(), Y, prior=lambda v: v.view(7, 7))
