import gc
import os

import pytest


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--full"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(scope="session", autouse=True)
def a_cache_of_the_tests_own(tmp_path_factory):
    """Parallel workers share it, so that each kernel is compiled once."""
    own = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FUNFER_CACHE_DIR", str((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache"))
        yield


def pytest_collection_finish():
    """Spares the garbage collector the tests and their libraries, and runs it as seldom as the command does."""
    gc.freeze()
    gc.set_threshold(100_000)
