"""The binder reads positions ahead of the row it is on, which must not trust them."""

import numpy as np
import pytest

import funfer

MODEL = """data seen : { at: int; y: real }[]
let level = Array.init 3 (fun _ -> sample (Gaussian(0.0, 1.0)))
for row in seen do observe (row.y = sample (Gaussian(level.[row.at], 1.0)))
level"""


@pytest.mark.parametrize("rows", [1, 16, 17, 33, 100])
def test_columns_shorter_and_longer_than_the_lookahead(rows):
    at, y = np.arange(rows) % 3, np.linspace(-1.0, 2.0, rows)
    posterior = funfer.compile(MODEL).infer(seen={"at": at, "y": y})
    assert posterior["level"].mean == pytest.approx(np.bincount(at, y, 3) / (1 + np.bincount(at, minlength=3)))


@pytest.mark.parametrize("position", [-(2**60), -1, 3, 2**60])
def test_a_bad_position_is_reported_when_its_row_is_reached(position):
    at = np.append(np.zeros(50, np.int64), position)
    with pytest.raises(funfer.FunferError, match="outside"):
        funfer.compile(MODEL).infer(seen={"at": at, "y": np.zeros(51)})
