import gc
import os
import pickle
import signal
import socket
from pathlib import Path

import pytest
from hydra._internal.core_plugins.importlib_resources_config_source import ImportlibResourcesConfigSource
from hydra._internal.hydra import Hydra
from hydra.types import RunMode
from hypothesis import settings

# Tests run side by side, and threads that share a core slow each other many times over. NumPy and torch read this
# when they are imported, so nothing above may import them.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).with_name("startup"))])
)

# A shell's background job ignores SIGINT, and passes that on to the processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The imported libraries live to the end, so the garbage collector need not look at them."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_generate_tests(metafunc):
    if "small_operator" in metafunc.fixturenames:
        from tests.problems import SMALL_OPERATORS

        metafunc.parametrize("small_operator", SMALL_OPERATORS.values(), ids=list(SMALL_OPERATORS))


@pytest.fixture
def A(small_operator):
    """Each small operator in turn."""
    return small_operator()


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("PPM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no real test data at {folder}; set PPM_TEST_DATA")
    return folder.resolve()


@pytest.fixture(scope="session", autouse=True)
def wandb_reaches_no_server():
    """Even offline, the client asks a cloud's metadata server about the machine."""
    with socket.socket() as closed, pytest.MonkeyPatch.context() as patch:
        closed.bind(("127.0.0.1", 0))
        for name in ("WANDB_BASE_URL", "WANDB__STATS_COREWEAVE_METADATA_BASE_URL"):
            patch.setenv(name, f"http://127.0.0.1:{closed.getsockname()[1]}")
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        yield


@pytest.fixture(scope="session", autouse=True)
def hydra_does_not_repeat_itself():
    """It composes each command's config three times, which takes longer than the small problems of the tests.

    The files that a test writes are still read each time.
    """
    load, get_mode, parsed = ImportlibResourcesConfigSource.load_config, Hydra.get_mode, {}

    def mode_as_given(hydra, config_name, overrides):
        return RunMode.MULTIRUN if "hydra.mode=MULTIRUN" in overrides else get_mode(hydra, config_name, overrides)

    def load_once(source, config_path):
        if (key := (source.provider, source.path, config_path)) not in parsed:
            parsed[key] = pickle.dumps(load(source, config_path))
        return pickle.loads(parsed[key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ImportlibResourcesConfigSource, "load_config", load_once)
        patch.setattr(Hydra, "get_mode", mode_as_given)
        yield
