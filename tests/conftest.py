import pytest


@pytest.fixture(scope="session", autouse=True)
def a_cache_of_the_tests_own(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FUNFER_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield
