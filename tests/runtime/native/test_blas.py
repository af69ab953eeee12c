import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import funfer
from funfer.runtime.ep.driver import Driver
from funfer.runtime.native import blas

MODEL = (
    "data ys : real[]\nlet m = sample (Gaussian(0.0, 1.0))\nfor y in ys do observe (y < sample (Gaussian(m, 1.0)))\nm"
)


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def four_threads():
    with threadpool_limits(4, "blas"):
        if blas_threads() != {4}:
            pytest.skip("this BLAS cannot be controlled")
        yield


def test_the_smallest_limit_holds_until_the_last_fit_ends():
    first, second = blas.limited_to(1), blas.limited_to(2)
    first.__enter__()
    second.__enter__()
    assert blas_threads() == {1}
    first.__exit__(None, None, None)
    assert blas_threads() == {2}
    second.__exit__(None, None, None)
    assert blas_threads() == {4}


def test_a_limit_adds_no_threads():
    with blas.limited_to(64):
        assert blas_threads() == {4}


def test_fits_updates_and_batches_are_limited(monkeypatch):
    seen = []
    for name in ("run", "exchange"):

        def spy(*arguments, original=getattr(Driver, name)):  # noqa: B008
            seen.append(blas_threads())
            return original(*arguments)

        monkeypatch.setattr(Driver, name, spy)
    model = funfer.compile(MODEL)
    model.infer(ys=[0.0, 1.0], options=funfer.Options(threads=1)).update(ys=[0.5])
    model.infer(ys=[0.0, 1.0], options=funfer.Options(threads=1, batch_rows=1))
    assert set().union(*seen) == {1}
    assert blas_threads() == {4}
