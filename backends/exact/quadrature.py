"""The mean and variance of a real result, by adaptive tanh-sinh quadrature.

A piece of a result is g(x), where x has the quantile function Q. With u(t) = 1 / (1 + exp(−π sinh t)),

    E f(g(x)) = ∫₀¹ f(g(Q(u))) du = ∫ f(g(Q(u(t)))) π cosh t u(t) (1 − u(t)) dt.

The substitution crowds the nodes towards both ends, where tails and poles lie. The range |t| ≤ 4.5 leaves out a mass of
about 1e-61 at each end. It is divided into *panels*, each integrated by the Clenshaw-Curtis rule on 33 nodes. The rule
on every other node gives an estimate of the error, and a panel whose error is too large is halved.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from funfer.backends.exact.marginals import Piece, tanh_sinh_levels
from funfer.backends.exact.transforms import Unsolvable
from funfer.runtime.native.structs import Ints, Reals


def _clenshaw_curtis(n: int) -> Reals:
    """The weights of the nodes −cos(k π / n), for an interval of length 1.

    They integrate the Chebyshev polynomials T₀ … Tₙ exactly. The mean of Tₖ is 1 / (1 − k²) for even k, and else 0.
    """
    k = np.arange(n + 1)
    means = np.zeros(n + 1)
    means[::2] = 1.0 / (1.0 - k[::2] ** 2)
    chebyshev_at_nodes = np.cos(np.outer(k, k) * np.pi / n)
    return np.asarray(np.linalg.solve(chebyshev_at_nodes, means), np.float64)


_FIRST_EDGES = np.array([-4.5, -3.0, -2.0, -1.25, -0.625, 0.0, 0.625, 1.25, 2.0, 3.0, 4.5])
_NODES = 0.5 - 0.5 * np.cos(np.arange(33) * np.pi / 32)
_WEIGHTS = _clenshaw_curtis(32)
_COARSE_WEIGHTS = np.insert(_clenshaw_curtis(16), np.arange(1, 17), 0.0)
# The two rules differ by more than the finer one's error.
_ERROR_WEIGHTS = _WEIGHTS - _COARSE_WEIGHTS

_MOST_ROUNDS = 50
_MOST_HALVED_PER_PIECE = 1000  # in one round
_ROUNDING = 1e-15  # the relative error of a value
_WEIGHTLESS = 1e-13  # a node this near to an end, in mass, may have no value

# Fractions of the variance.
_PANEL_TOLERANCE = 1e-9  # the error that is sought in each panel
_TOTAL_TOLERANCE = 1e-6  # the error that is accepted in all
_SIGN_OF_A_POLE = 1e-2  # so much from nodes that rounding cannot tell from an end
_SIGN_OF_A_HEAVY_TAIL = 3e-8  # so much for each unit of t at the outermost nodes


class _EvaluatedPanels(NamedTuple):
    """Each array has a row for each panel, and the last three have a column for each node."""

    owners: Ints  # the position of the panel's piece
    starts: Reals
    widths: Reals
    densities: Reals  # du/dt, times the panel's width and the piece's probability
    values: Reals
    resolved_values: Reals  # the values with x kept to `TruncatedPrior.resolved`


class _Estimate(NamedTuple):
    """What one set of panels gives. The mean is `centre + shift`."""

    densities: Reals  # normalised
    centre: float
    shift: float
    variance: float
    variance_terms: Reals  # at each node, density × (value − mean)²
    errors: Reals  # of each panel, in the units of the variance
    noise: float  # the error in the variance that comes from rounding the values


def moments(pieces: Sequence[Piece]) -> tuple[float, float]:
    """The mean and variance of a mixture of pieces.

    The variance is infinite if what no node reaches may count, and the mean is NaN if some value is.
    """
    panels, estimate = _refine(pieces)
    variance, allowance = estimate.variance, 64 * estimate.noise
    unresolved = _unresolved_variance(panels, estimate)
    has_light_tails = _outermost_terms(panels, estimate) <= _SIGN_OF_A_HEAVY_TAIL * variance
    has_no_pole = unresolved <= _SIGN_OF_A_POLE * variance + allowance
    if not (has_light_tails and has_no_pole):
        return (np.nan if np.isnan(panels.values).any() else 0.0), np.inf
    if estimate.errors.sum() + unresolved > _TOTAL_TOLERANCE * variance + allowance:
        raise Unsolvable("rounding leaves too few of their digits")
    return float(estimate.centre + estimate.shift), variance


def _refine(pieces: Sequence[Piece]) -> tuple[_EvaluatedPanels, _Estimate]:
    """Halves panels until their two rules agree, or there would be too many."""
    owners = np.repeat(np.arange(len(pieces)), len(_FIRST_EDGES) - 1)
    starts = np.tile(_FIRST_EDGES[:-1], len(pieces))
    widths = np.tile(np.diff(_FIRST_EDGES), len(pieces))
    panels = _evaluate(pieces, owners, starts, widths)
    estimate = _integrate(panels)
    for _ in range(_MOST_ROUNDS - 1):
        is_rough = estimate.errors > _PANEL_TOLERANCE * estimate.variance + estimate.noise
        if not 0 < is_rough.sum() <= _MOST_HALVED_PER_PIECE * len(pieces):
            break
        panels = _halve(pieces, panels, is_rough)
        estimate = _integrate(panels)
    return panels, estimate


def _evaluate(pieces: Sequence[Piece], owners: Ints, starts: Reals, widths: Reals) -> _EvaluatedPanels:
    t = starts[:, None] + widths[:, None] * _NODES
    below, above = tanh_sinh_levels(t)
    densities = widths[:, None] * np.pi * np.cosh(t) * below * above
    values, resolved_values = np.empty_like(t), np.empty_like(t)
    for owner in np.unique(owners).tolist():
        piece, rows = pieces[owner], owners == owner
        densities[rows] *= piece.probability
        if piece.interval is None:
            values[rows] = resolved_values[rows] = piece.at(t[rows])
        else:
            x = piece.interval.quantiles(below[rows], above[rows])
            values[rows] = piece.at(x)
            resolved_values[rows] = piece.at(np.clip(x, *piece.interval.resolved))
    # Rounding may put a node just past where a transform is defined, but only one of no weight.
    is_weightless = below * above < _WEIGHTLESS
    for array in (values, resolved_values):
        array[np.isnan(array) & is_weightless] = 0.0
    return _EvaluatedPanels(owners, starts, widths, densities, values, resolved_values)


def _halve(pieces: Sequence[Piece], panels: _EvaluatedPanels, is_rough: np.ndarray) -> _EvaluatedPanels:
    """The smooth panels, followed by the halves of the rough ones."""
    owners, starts, widths = panels.owners[is_rough], panels.starts[is_rough], panels.widths[is_rough] / 2
    halves = _evaluate(pieces, np.tile(owners, 2), np.concatenate((starts, starts + widths)), np.tile(widths, 2))
    return _EvaluatedPanels._make(
        np.concatenate((old[~is_rough], new)) for old, new in zip(panels, halves, strict=True)
    )


def _integrate(panels: _EvaluatedPanels) -> _Estimate:
    densities = panels.densities / (panels.densities @ _WEIGHTS).sum()
    # The moments are taken about a likely value, so that a constant has no variance and a rare event keeps its digits.
    centre = panels.values.flat[densities.argmax()]
    shift = (densities * (panels.values - centre) @ _WEIGHTS).sum()
    deviations = panels.values - centre - shift
    variance_terms = densities * deviations**2
    variance = float((variance_terms @ _WEIGHTS).sum())
    sd = np.sqrt(variance)

    # The mean's error is multiplied by the standard deviation, so that one tolerance serves both moments.
    errors = abs(variance_terms @ _ERROR_WEIGHTS) + abs(densities * deviations @ _ERROR_WEIGHTS) * sd
    # Moving each value by δ moves the variance by about δ (sd + δ).
    delta = _ROUNDING * abs(float(centre + shift))
    return _Estimate(densities, centre, shift, variance, variance_terms, errors, noise=delta * (sd + delta))


def _outermost_terms(panels: _EvaluatedPanels, estimate: _Estimate) -> float:
    """The variance's integrand at both ends of the range of t. It has died away there if the variance is finite."""
    integrand = estimate.variance_terms / panels.widths[:, None]
    is_first = panels.starts == _FIRST_EDGES[0]
    is_last = panels.starts + panels.widths == _FIRST_EDGES[-1]
    return float(integrand[is_first, 0].sum() + integrand[is_last, -1].sum())


def _unresolved_variance(panels: _EvaluatedPanels, estimate: _Estimate) -> float:
    """How much of the variance depends on nodes whose distance from an end of their interval is lost in rounding."""
    resolved_terms = estimate.densities * (panels.resolved_values - estimate.centre - estimate.shift) ** 2
    return float((abs(resolved_terms - estimate.variance_terms) @ _WEIGHTS).sum())
