import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from tests.problems import SMALL_OPERATORS

# Tests run side by side, and OpenMP threads that share a core slow each other many times over.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("PPM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no real test data at {folder}; set PPM_TEST_DATA")
    return folder.resolve()


@pytest.fixture(params=SMALL_OPERATORS)
def A(request):
    """Each small operator in turn."""
    return SMALL_OPERATORS[request.param]()
