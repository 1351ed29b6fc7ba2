from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ppm.operators import SuperResolution, gaussian_kernel
from ppm.training.noise import NoiseDataModule
from ppm.training.problem import Problem, draw
from tests.training.small import RECIPE, assert_identical, blur


def test_noise_is_standard_normal_and_uncorrelated():
    eps, w = draw(blur(32), 0, range(-50, 50))
    for noise in (eps, w):
        assert stats.kstest(noise.flatten(), "norm").pvalue > 1e-3
    correlations = torch.corrcoef(torch.cat([eps, w]).flatten(1)).fill_diagonal_(0)
    assert correlations.abs().max() < 5.5 / 32  # in standard deviations, over 20,000 pairs


def test_noise_has_the_shapes_of_the_operator_and_depends_on_the_seed():
    A = SuperResolution(gaussian_kernel(3, 1.0), factor=2, shape=(3, 8, 12))
    eps, w = draw(A, 0, range(5))
    assert (eps.shape, w.shape) == ((5, 3, 8, 12), (5, 3, 4, 6))
    assert not torch.equal(eps, draw(A, 2**32, range(5))[0])


@given(batch=st.integers(1, 9), samples=st.integers(1, 30), epochs=st.integers(1, 3))
def test_each_epoch_has_its_number_of_samples_and_none_comes_twice(batch, samples, epochs):
    recipe = replace(RECIPE, batch=batch, samples_per_epoch=samples, epochs=epochs, steps=None)
    drawn = [sample for step in range(recipe.total_steps) for sample in recipe.samples(step)]
    assert drawn == list(range(samples * epochs))


def problem(seed):
    return Problem.checked(blur(8), sigma=0.01, gamma=0.05, seed=seed, patch=None)


@given(ranks=st.integers(1, 4), batch=st.integers(-2, 7))
def test_ranks_share_a_batch_without_overlap(ranks, batch):
    data = NoiseDataModule(problem(seed=3), RECIPE)
    whole = data.share(batch)
    shares = [share for rank in range(ranks) if (share := data.share(batch, rank, ranks)).weight]
    together = torch.cat([share.eps for share in shares])
    assert_identical(together.flatten().sort().values, whole.eps.flatten().sort().values)
    assert {share.weight for share in shares} == {whole.weight}


def test_the_validation_set_is_whole_and_apart_from_the_training_noise():
    data = NoiseDataModule(problem(seed=0), RECIPE)
    validation = [data.share(batch) for batch in data.val_dataloader()]
    assert sum(len(share.eps) * share.weight for share in validation) == pytest.approx(1)
    everything = torch.cat([share.eps for share in validation + [data.share(step) for step in range(6)]])
    assert len(everything.unique(dim=0)) == 6 + 20
