import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from funfer import Options


def test_values_become_plain():
    options = Options(tolerance=0, max_sweeps=np.int32(30), given="x > 0.0", prob=["a", "b"])
    assert (type(options.tolerance), type(options.max_sweeps)) == (float, int)
    assert (options.given, options.prob) == (("x > 0.0",), ("a", "b"))


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("engine", "gibbs", ValueError),
        ("gaussians", "factorized", ValueError),
        ("tolerance", -1e-3, ValueError),
        ("tolerance", math.nan, ValueError),
        ("tolerance", math.inf, ValueError),
        ("tolerance", "0.1", TypeError),
        ("max_sweeps", 0, ValueError),
        ("max_sweeps", 2**63, ValueError),
        ("samples", 1.5, TypeError),
        ("threads", True, TypeError),
        ("restarts", -1, ValueError),
        ("seed", -1, ValueError),
        ("given", [1], TypeError),
        ("scheduler", ThreadPoolExecutor(), TypeError),
        ("progress", "no", TypeError),
    ],
)
def test_a_wrong_value_is_refused_by_name(name, value, error):
    with pytest.raises(error, match=f"^{name} must be"):
        Options(**{name: value})
