"""The quantiles of real results: of skewed or bounded forms, and of quantities.

A monotone function of one input needs only that input's quantiles. Anything else is evaluated on a lattice of the
inputs' scores, which has fewer points the more items are asked for at once, and its values are sorted.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from funfer.runtime.abi.binding import FormTable, column
from funfer.runtime.answer import Quantile
from funfer.runtime.ep.corrections import Corrections
from funfer.runtime.ep.rules import Rules
from funfer.runtime.ep.selection import Matches
from funfer.runtime.ep.tabulation import FURTHEST_SCORE
from funfer.runtime.native.structs import Ints, Reals

_PROBES = np.linspace(-4.5, 4.5, 14)  # the scores at which a function must be monotone
_LEAST_POINTS, _MOST_POINTS, _POINTS_IN_ALL = 2**8, 2**16, 2**26
_POINTS_AT_ONCE = 2**18
_LATTICE_STEPS = (0.5 * (5**0.5 - 1), 2**0.5 - 1, 3**0.5 - 1)


class Deferred:
    """A quantile function that is made when it is first called or pickled."""

    def __init__(self, make: Callable[[], Quantile]) -> None:
        self._make = make
        self._made: Quantile | None = None

    def __call__(self, levels: Reals, places: Ints) -> Reals:
        return self._quantile()(levels, places)

    def __reduce__(self) -> tuple[Any, ...]:
        return _itself, (self._quantile(),)

    def _quantile(self) -> Quantile:
        self._made = self._made or self._make()
        return self._made


def _itself(quantile: Quantile) -> Quantile:
    return quantile


class Inputs:
    """Some rows of a table, each an offset plus a form plus noise. `mean` and `variance` are of the forms under q."""

    def __init__(
        self, table: FormTable, name: str, rows: Ints, mean: Reals, variance: Reals, corrections: Corrections | None
    ) -> None:
        self._corrections = corrections
        self._offset, noise = column(table, name, "offset")[rows], column(table, name, "noise")[rows]
        self._mean, self.sd = mean[rows] + self._offset, np.sqrt(np.maximum(variance[rows], 0.0) + noise)
        unmatched = Matches(np.full(len(rows), -1), np.zeros(len(rows)))
        self.which, self._factor = corrections.selection.match(table, rows) if corrections else unmatched
        self.own_noise_sd = np.where(self.which >= 0, np.sqrt(noise), 0.0)  # what `at` leaves out

    def at(self, places: Ints, scores: Reals) -> Reals:
        """Their quantiles, at one row of scores or at a row each."""
        values: Reals = self._mean[places, None] + self.sd[places, None] * scores
        is_corrected = self.which[places] >= 0
        if self._corrections and is_corrected.any():
            some = places[is_corrected]
            factor = self._factor[some, None]
            own_scores = np.sign(factor) * np.broadcast_to(scores, values.shape)[is_corrected]
            corrected = self._corrections.quantiles(self.which[some], own_scores)
            values[is_corrected] = self._offset[some, None] + factor * corrected
        return values


class _Lattice(NamedTuple):
    """Scores of independent standard Gaussians, spread far more evenly than draws."""

    u: Reals
    v: Reals
    prediction: Reals
    noise: Reals


def _lattice(points: int) -> _Lattice:
    from scipy.special import ndtri

    position = np.arange(points) + 0.5
    ranks = [np.argsort(np.argsort(position * step % 1.0)) for step in _LATTICE_STEPS]
    scores = ndtri(position / points)
    return _Lattice(scores, *(scores[rank] for rank in ranks))


class _Quantiles(ABC):
    @np.errstate(all="ignore")
    def __call__(self, levels: Reals, places: Ints) -> Reals:
        from scipy.special import ndtri

        scores = np.clip(ndtri(levels), -FURTHEST_SCORE, FURTHEST_SCORE)
        found = np.empty((len(places), len(levels)))
        for part in _parts(len(places), len(levels) + len(_PROBES)):
            found[part] = self._directly(places[part], scores)
        if len(rest := np.flatnonzero(np.isnan(found).any(axis=1))):
            points = int(np.clip(_POINTS_IN_ALL // len(rest), _LEAST_POINTS, _MOST_POINTS))
            lattice = _lattice(points)
            for part in _parts(len(rest), points):
                found[rest[part]] = _of_points(self._on_lattice(places[rest[part]], lattice), levels)
        return found.T

    @abstractmethod
    def _directly(self, places: Ints, scores: Reals) -> Reals:
        """A row for each place, which is NaN if it needs the lattice."""

    @abstractmethod
    def _on_lattice(self, places: Ints, lattice: _Lattice) -> Reals: ...


def _parts(count: int, width: int) -> list[slice]:
    step = max(_POINTS_AT_ONCE // width, 1)
    return [slice(first, first + step) for first in range(0, count, step)]


def _of_points(points: Reals, levels: Reals) -> Reals:
    """The quantiles of each row. A point that is NaN has no weight, and is sorted last."""
    points = np.sort(points, axis=1)
    count = np.maximum((points == points).sum(axis=1, keepdims=True), 1)
    position = np.clip(levels * count - 0.5, 0, count - 1)
    below, above = (np.take_along_axis(points, end(position).astype(np.int64), 1) for end in (np.floor, np.ceil))
    return np.where(below == above, below, below + position % 1.0 * (above - below))


class FormQuantiles(_Quantiles):
    def __init__(self, forms: Inputs) -> None:
        self._forms = forms

    def _directly(self, places: Ints, scores: Reals) -> Reals:
        return np.where(self._forms.own_noise_sd[places, None] > 0.0, np.nan, self._forms.at(places, scores))

    def _on_lattice(self, places: Ints, lattice: _Lattice) -> Reals:
        return self._forms.at(places, lattice.u) + self._forms.own_noise_sd[places, None] * lattice.v


class QuantityQuantiles(_Quantiles):
    """Of the sites with these `numbers`. The scores of the inputs u and v have that `correlation`."""

    def __init__(self, rules: Rules, numbers: Ints, u: Inputs, v: Inputs, correlation: Reals) -> None:
        self._rules, self._numbers, self._u, self._v, self._correlation = rules, numbers, u, v, correlation
        has_one_input = rules.sites["rows"][numbers] == 1
        self._is_function_of_u = has_one_input & ~rules.predicts(numbers) & (u.own_noise_sd == 0.0)

    def _directly(self, places: Ints, scores: Reals) -> Reals:
        found = np.full((len(places), len(scores)), np.nan)
        is_function = self._is_function_of_u[places]
        places = places[is_function]
        steps = np.diff(self._function(places, _PROBES[None]))
        rises, falls = (steps >= 0.0).all(axis=1, keepdims=True), (steps <= 0.0).all(axis=1, keepdims=True)
        values = self._function(places, np.where(rises, scores, -scores))
        # Beyond the probes the function may turn, which must not put the quantiles out of order.
        is_in_order = (np.diff(values[:, np.argsort(scores)]) >= 0.0).all(axis=1, keepdims=True)
        found[is_function] = np.where((rises | falls) & is_in_order, values, np.nan)
        return found

    def _function(self, places: Ints, scores: Reals) -> Reals:
        u = self._u.at(places, scores)
        return self._rules.moments(self._numbers[places], u, u)[0]

    def _on_lattice(self, places: Ints, lattice: _Lattice) -> Reals:
        correlation = self._correlation[places, None]
        u = self._u.at(places, lattice.u) + self._u.own_noise_sd[places, None] * lattice.noise
        v = self._v.at(places, correlation * lattice.u + np.sqrt(1.0 - correlation**2) * lattice.v)
        return self._rules.draws(self._numbers[places], u, v, np.random.default_rng(0), lattice.prediction)
