"""Variances under Λ⁻¹ = W Wᵀ + R, of which `solver.py` gives the first part exactly.

The rest R is estimated from draws x = R b, with b ~ N(0, Λ). Most of xⱼ is bⱼ / Λⱼⱼ, whose part is known. So only
y = x − b / diag(Λ) is left to chance, which is the estimate of Rao and Blackwell:

    Rⱼⱼ = E yⱼ² + (1 − 2 (W Wᵀ Λ)ⱼⱼ) / Λⱼⱼ.

The sweeps' own variances are a second estimate, without noise, and good where no short loop is near. `_pooled` weighs
the two. A few forms get a solve each. Many forms are estimated from the draws, pooled with independent terms.
Where sites of negative precision allow no draws, the sweeps' variances stand for all of R.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from funfer.runtime.abi.binding import FormTable
from funfer.runtime.abi.precision import COLUMNS
from funfer.runtime.ep.forms import Forms
from funfer.runtime.ep.stores.corrected.solver import Solver
from funfer.runtime.native.structs import Ints, Reals

_LEAST_DRAWS, _MOST_DRAWS = 16, 512
_DRAWS_FOR_FORMS, _MOST_KEPT = 128, 5 * 10**7  # the latter counts the numbers in the draws
# Standard errors of a variance, relative to it; that of the sd is half. The second is reached whatever the budget.
GOAL, _TOLERABLE = 0.06, 0.2
_SIGNIFICANT = 4.0  # standard errors
SOLVED_FORMS = 2 * COLUMNS


def _pooled(sampled: Reals, error: Reals, guess: Reals) -> Reals:
    """Shrinks variances with these relative standard errors towards guesses, as far as the guesses prove good.

    The logarithms of the guesses are taken to err with one variance, which is estimated from all the gaps. A guess that
    the draws plainly contradict is dropped.
    """
    gap, noise = np.log(guess / sampled), error * error + np.finfo(float).tiny
    is_plausible = np.abs(gap) < _SIGNIFICANT * error
    spread = max(float(np.mean(np.minimum(gap * gap, _SIGNIFICANT**2 * noise) - noise)), 0.0)
    return np.asarray(sampled * np.exp(np.where(is_plausible, gap * noise / (noise + spread), 0.0)))


class Covariance:
    """`variance` has each variable's, from 0. `error` is the largest relative standard error among those."""

    def __init__(self, solver: Solver, swept: Reals, has_forms: bool, most_products: float, rng: np.random.Generator):
        """`swept` are the sweeps' variances. The draws are kept if the model `has_forms` to estimate."""
        self.solver = solver
        self._of_modes = np.einsum("kj,kj->j", solver.modes, solver.modes)
        self._draws: list[Reals] = []
        self.solves = 0
        guess = self._of_modes + swept * np.clip(1.0 - solver.explained, 0.0, 1.0)
        self.variance, self.error = np.maximum(guess, 1.0 / solver.diagonal), math.inf
        if solver.precision.has_root:
            sampled, error = self._sample(has_forms, most_products, rng)
            self.variance[1:], self.error = _pooled(sampled[1:], error[1:], self.variance[1:]), float(error[1:].max())
        self.variance[0] = 0.0
        self.rest_variance = np.maximum(self.variance - self._of_modes, 0.0)

    def _sample(self, has_forms: bool, most_products: float, rng: np.random.Generator) -> tuple[Reals, Reals]:
        """The variances by Rao and Blackwell, and their relative standard errors."""
        solver, precision = self.solver, self.solver.precision
        least = 1.0 / solver.diagonal  # the variance given all the other variables
        known = self._of_modes + (1.0 - 2.0 * solver.explained) * least
        squares = np.zeros(precision.size)
        to_keep = max(min(_DRAWS_FOR_FORMS, _MOST_KEPT // precision.size), _LEAST_DRAWS) if has_forms else 0
        for count in range(COLUMNS, _MOST_DRAWS + 1, COLUMNS):
            perturbation = precision.perturbation(rng)
            draws = solver.surely_rest_times(perturbation, solver.tolerance_for_draws)
            self.solves += 1
            if count <= to_keep:
                self._draws.append(draws.astype(np.float32))
            perturbation *= least[:, None]
            draws -= perturbation
            squares += np.einsum("jk,jk->j", draws, draws)
            variance = np.maximum(known + squares / count, np.maximum(least, self._of_modes))
            error = math.sqrt(2.0 / count) * squares / count / variance
            is_precise = count >= to_keep and error.max() < GOAL
            is_spent = precision.products > most_products and error.max() < _TOLERABLE
            if count >= _LEAST_DRAWS and (is_precise or is_spent):
                break
        return variance, error

    def of_forms(self, table: FormTable) -> Reals:
        rows = np.arange(table.count)
        if table.count <= SOLVED_FORMS:
            return self._solved(table, rows)
        forms = Forms.of(table, rows)
        variance = np.bincount(forms.owner, forms.coefficient**2 * self.variance[forms.variable], table.count)
        if len(several := np.flatnonzero(forms.widths > 1)):
            variance[several] = self._estimated(table, several)
        return np.asarray(variance, float)

    def _solved(self, table: FormTable, rows: Ints) -> Reals:
        variance = np.empty(len(rows))
        for first in range(0, len(rows), COLUMNS):
            columns = Forms.of(table, rows[first : first + COLUMNS]).matrix(len(self.variance)).T
            variance[first : first + COLUMNS] = (columns * covariance_times(self.solver, columns)).sum(axis=0)
        return variance

    def _estimated(self, table: FormTable, rows: Ints) -> Reals:
        """The forms whose terms are furthest from independent are solved for."""
        forms = Forms.of(table, rows)
        independent = np.bincount(forms.owner, forms.coefficient**2 * self.rest_variance[forms.variable], len(rows))
        modes = self.solver.modes
        of_modes = _sums_of_squares(forms, (modes[k : k + COLUMNS].T for k in range(0, len(modes), COLUMNS)))
        count = COLUMNS * len(self._draws)
        of_rest = _sums_of_squares(forms, iter(self._draws)) / count if count else independent
        tiny = np.finfo(float).tiny
        sampled, guess = of_modes + of_rest + tiny, of_modes + independent + tiny
        variance = _pooled(sampled, math.sqrt(2.0 / max(count, 1)) * of_rest / sampled, guess)
        doubt = np.abs(np.log(guess / sampled)) * np.sqrt(forms.widths)
        doubtful = np.argsort(-doubt, kind="stable")[:SOLVED_FORMS]
        variance[doubtful] = self._solved(table, rows[doubtful])
        return variance


def _sums_of_squares(forms: Forms, arrays: Iterator[Reals]) -> Reals:
    """Of each form's values at the columns of all the arrays."""
    from scipy.sparse import csr_array

    total = np.zeros(len(forms.widths))
    for columns in arrays:
        values = csr_array((forms.coefficient, forms.variable, forms.start), (len(total), len(columns))) @ columns
        total += np.einsum("ik,ik->i", values, values)
    return total


def covariance_times(solver: Solver, matrix: Reals) -> Reals:
    product = solver.along_modes(matrix)
    for first in range(0, matrix.shape[1], COLUMNS):
        some, columns = matrix[:, first : first + COLUMNS], np.zeros((len(matrix), COLUMNS))
        columns[:, : some.shape[1]] = some
        product[:, first : first + COLUMNS] += solver.rest_times(columns)[0][:, : some.shape[1]]
    return product
