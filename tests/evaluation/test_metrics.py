import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.metrics import normalized_root_mse

from ppm.evaluation import NRMSE, ResidualNRMSE


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4))
def test_metrics_average_over_images_however_they_are_batched(sizes):
    estimate, reference, v = torch.randn(3, sum(sizes), 2, 4, 5, generator=torch.Generator().manual_seed(0))
    reference *= torch.arange(1, sum(sizes) + 1).view(-1, 1, 1, 1)
    plain, residual = NRMSE(), ResidualNRMSE()
    for batch in zip(*(x.split(sizes) for x in (estimate, reference, v)), strict=True):
        plain.update(*batch[:2])
        residual.update(*batch)

    def mean_error(references, estimates):
        return np.mean([normalized_root_mse(r.numpy(), e.numpy()) for r, e in zip(references, estimates, strict=True)])

    assert plain.compute().item() == pytest.approx(mean_error(reference, estimate), rel=1e-5)
    assert residual.compute().item() == pytest.approx(mean_error(reference - v, estimate - v), rel=1e-5)


def test_shapes_that_would_broadcast_are_refused():
    with pytest.raises(ValueError, match="one shape"):
        NRMSE().update(torch.ones(2, 1, 4, 4), torch.ones(2, 3, 4, 4))
