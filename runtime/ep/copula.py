"""Draws of the Gaussian variables in which the skewed and bounded forms have their corrected marginals.

A draw x from q gives each such form f = A x a score, which its corrected quantile function maps to f′. That is a
Gaussian copula. The other variables then follow by their regression on those forms,

    x′ = x + Σ Aᵀ (A Σ Aᵀ)⁻¹ (f′ − f),

so that given the forms they are distributed as under q. With one form, and no other approximation, this is exact.
"""

from __future__ import annotations

import numpy as np

from funfer.runtime.ep.corrections import Corrections
from funfer.runtime.ep.stores.store import Gaussian
from funfer.runtime.ep.tabulation import SCORES
from funfer.runtime.native.structs import Reals

# Beyond these sizes there is no regression, and forms of several variables are only pulled within their bounds.
_MOST_FORMS, _MOST_GAINS = 2000, 2 * 10**7
_DEPENDENT = 1e-9  # an eigenvalue of the forms' correlation matrix
_MOST_PULLS = 30


class Copula:
    def __init__(self, gaussian: Gaussian, corrections: Corrections, variables: int) -> None:
        self._gaussian, self._corrections = gaussian, corrections
        self._forms, self._singles = corrections.selection.forms, corrections.selection.variables
        self._all = np.arange(len(corrections.selection))
        self._gain: Reals | None = None
        self._may_break_bounds = len(self._all) > len(self._singles)
        if len(self._all) <= _MOST_FORMS and len(self._all) * variables <= _MOST_GAINS:
            self._find_gain(variables)

    def _find_gain(self, variables: int) -> None:
        """Several sites can correct a variable's moments too. The other variables keep theirs, as in the table."""
        corrections = self._corrections
        standardised = self._forms.matrix(variables) / corrections.sd[:, None]
        covariances = self._gaussian.covariance_times(standardised.T)
        eigenvalues, eigenvectors = np.linalg.eigh(standardised @ covariances)
        is_kept = eigenvalues > _DEPENDENT
        self._may_break_bounds &= not is_kept.all()
        self._gain = covariances @ (eigenvectors[:, is_kept] / eigenvalues[is_kept]) @ eigenvectors[:, is_kept].T

        self._centre, self._spread = corrections.mean.copy(), corrections.sd.copy()
        unbounded = np.flatnonzero(corrections.selection.constraint < 0)
        tables, weights = corrections.tables(unbounded), np.exp(-0.5 * SCORES**2)
        self._centre[unbounded] = mean = np.average(tables, axis=1, weights=weights)
        self._spread[unbounded] = np.sqrt(np.average((tables - mean[:, None]) ** 2, axis=1, weights=weights))

    def draw(self, count: int, rng: np.random.Generator) -> Reals:
        """A row for each variable."""
        corrections, variables = self._corrections, self._gaussian.draw(count, rng)
        scores = self._forms.at(variables)
        scores -= corrections.mean[:, None]
        scores /= corrections.sd[:, None]
        corrected = corrections.quantiles(self._all, scores)
        if self._gain is not None:
            variables += self._gain @ ((corrected - self._centre[:, None]) / self._spread[:, None] - scores)
        variables[self._singles] = corrected[: len(self._singles)]
        if self._may_break_bounds:
            self._pull_within_bounds(variables)
        return variables

    def _pull_within_bounds(self, variables: Reals) -> None:
        """Dependent forms, as in x > 0, y > 0 and x + y < 1, cannot all be set, so a few draws still break a bound.

        If the bound lies the fraction t of the way from the mean to such a draw, the form's variables are moved to t².
        """
        corrections, forms = self._corrections, self._forms
        mean, lower, upper = corrections.mean[:, None], corrections.lower[:, None], corrections.upper[:, None]
        centre, pending = corrections.variable_mean[:, None], np.arange(variables.shape[1])
        for _ in range(_MOST_PULLS):
            values = forms.at(variables[:, pending])
            is_broken = ((values < lower) | (values > upper)).any(axis=0)
            if not is_broken.any():
                break
            pending, values = pending[is_broken], values[:, is_broken]
            fraction = np.fmin((np.clip(values, lower, upper) - mean) / (values - mean), 1.0)
            kept = np.ones((len(variables), len(pending)))
            np.minimum.at(kept, forms.variable, np.maximum(fraction, 0.0)[forms.owner] ** 2)
            variables[:, pending] -= (1.0 - kept) * (variables[:, pending] - centre)
