import numpy as np
import pytest

from funfer.runtime.nuts import metric


def fitted_to(root, count):
    """The whitened covariance, after a fit to a Gaussian with that root of its covariance."""
    size = len(root)
    noise = np.random.default_rng(0).standard_normal((4, count // 4, size))
    whitening = metric.fitted(noise @ root.T, -noise @ np.linalg.inv(root), np.ones(size), is_settled=False)
    whitened = np.array([whitening.whitened(column) for column in root.T])
    return whitened.T @ whitened


def test_a_few_draws_whiten_a_gaussian_in_any_units():
    root = np.array([1e-9, 1.0, 1e9])[:, None] * np.array([[1.0, 0.0, 0.0], [1.0, 0.01, 0.0], [-1.0, 0.5, 0.1]])
    assert np.linalg.eigvalsh(fitted_to(root, 40)) == pytest.approx(1.0, abs=0.22)


def test_a_wide_and_a_narrow_direction_are_found_among_many():
    size = 300
    wide, narrow = np.ones(size) / np.sqrt(size), np.resize([1.0, -1.0], size) / np.sqrt(size)
    root = np.eye(size) + 19.0 * np.outer(wide, wide) - 0.95 * np.outer(narrow, narrow)
    variances = np.linalg.eigvalsh(fitted_to(root, 400))
    assert variances.max() / variances.min() < 20.0**4 / 1000


@np.errstate(all="ignore")
def test_a_coordinate_without_movement_or_slope_keeps_a_scale():
    positions = np.random.default_rng(0).random((2, 500, 2)) * [0.0, 1.0]
    scales = metric.fitted_scales(positions, np.zeros_like(positions), np.array([0.3, 0.01]))
    assert scales == pytest.approx([0.3, 2 / np.sqrt(12)], rel=0.1)
