import pytest

from tests.evaluation.small import small_findings


@pytest.fixture(scope="session")
def findings():
    return small_findings()
