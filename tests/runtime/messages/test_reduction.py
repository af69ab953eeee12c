"""Fewer rows must be the same factor."""

import numpy as np
import pytest

from funfer.runtime.messages.reduction import as_one_matrix, compressed, integrated
from funfer.runtime.messages.rows import Rows


def random_rows(count, size, width, least_precision):
    rng = np.random.default_rng(0)
    variables = np.array([rng.choice(size, width, replace=False) for _ in range(count)])
    precision, slope = rng.uniform(least_precision, 1.0, count), rng.normal(size=count)
    precision[0] = 0.0
    return Rows.stacked(variables, rng.normal(size=(count, 1, width)), precision, slope)


def natural(rows, size):
    matrix = np.zeros((rows.height, size))
    matrix[rows.owner, rows.variable] = rows.coefficient
    return np.column_stack((matrix.T * rows.precision @ matrix, matrix.T @ rows.slope))


@pytest.mark.parametrize("least_precision", [0.1, -1.0])
@pytest.mark.parametrize("width", [1, 2, 4, 8])
def test_compression(width, least_precision):
    rows = random_rows(500, 8, width, least_precision)
    fewer = compressed(rows)
    assert len(fewer.variable) <= 2 * 8**2
    np.testing.assert_allclose(natural(fewer, 8), natural(rows, 8), atol=1e-9)


def test_integration_leaves_the_schur_complement():
    rows = Rows.joined([random_rows(30, 20, 2, -0.1), Rows.single(np.arange(12), np.full(12, 2.0), np.ones(12))])
    whole = natural(rows, 20)
    expected = whole[12:, 12:] - whole[12:, :12] @ np.linalg.solve(whole[:12, :12], whole[:12, 12:])
    np.testing.assert_allclose(natural(integrated(rows, 12), 20)[12:, 12:], expected, atol=1e-10)


@pytest.mark.parametrize("reduce", [compressed, as_one_matrix])
def test_timestamps_keep_their_digits_even_in_a_quotient(reduce):
    """Along the direction (−1.7e9, 1) the forms are 0, 1, 2 and so on."""
    forms = np.column_stack((np.ones(50), 1.7e9 + np.arange(50)))
    rows = Rows.stacked(np.array([[0, 1]]), forms[None], np.ones(50), np.zeros(50))
    quotient = reduce(Rows.joined([reduce(rows), reduce(rows.taken(np.arange(20))).to_the(-1.0)]))
    assert quotient.log_at(np.array([-1.7e9, 1.0])) == pytest.approx(-0.5 * (np.arange(20, 50) ** 2).sum(), rel=1e-6)
