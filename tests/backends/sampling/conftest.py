import functools
import math

import numpy as np
import pytest

import funfer

_compiled = functools.cache(funfer.compile)


@pytest.fixture(params=["importance", "mh"])
def engine(request):
    return request.param


@pytest.fixture
def infer():
    """Both samplers share one compiled model."""

    def run(text, engine="importance", inputs=None, samples=100_000, **options):
        return _compiled(text).infer(inputs, options=funfer.Options(engine=engine, samples=samples, **options))

    return run


@pytest.fixture
def near():
    """Within five standard errors."""

    def check(posterior, name, mean, sd=None):
        sd = np.sqrt(np.multiply(mean, np.subtract(1, mean))) if sd is None else np.asarray(sd)
        assert posterior.converged
        assert np.all(np.abs(posterior[name].mean - mean) <= 5 * sd / math.sqrt(posterior.effective_samples)), name

    return check
