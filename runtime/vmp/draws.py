"""Joint draws of the results from a variational fit.

All the variables are drawn once from q, and in each draw the discrete ones pick each item's case. Arrays have a row per
item and a column per draw, and are transposed at the end.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import records
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.conjugates import ConjugateQuery
from funfer.runtime.abi.plan import Plan
from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.answer import Summary
from funfer.runtime.binder.bind import result_words
from funfer.runtime.discrete.draws import draw_conjugates, draw_discrete, drawn_leaves, typed
from funfer.runtime.discrete.fitted import Fitted
from funfer.runtime.library import Library
from funfer.runtime.locks import cached_property
from funfer.runtime.native.structs import Ints, Reals
from funfer.runtime.vmp.gaussians import GaussianPosterior
from funfer.runtime.vmp.labels import draw_labels
from funfer.runtime.vmp.state import VariationalState


class JointDraws:
    """An `Answer.sampler`. It keeps q and the results, and not the bound rows."""

    def __init__(self, kernels: Library, plan: Plan, state: VariationalState, summaries: Mapping[str, Summary]) -> None:
        whole = state.binding
        self._fit = Fitted(kernels, Binding(components=whole.components, conjugate_queries=whole.conjugate_queries))
        if state.discrete:
            self._fit.discrete, self._fit.factor_tables = state.discrete, state.factor_tables
        self._results, self._summaries = list(result_words(plan, whole)), summaries
        self._residuals = _Residuals(state.gaussians)
        self._wisharts = list(state.conjugates.wisharts())

    @np.errstate(all="ignore")
    def __call__(
        self, count: int, rng: np.random.Generator, names: Collection[str] | None = None
    ) -> dict[str, NDArray[Any]]:
        """Of the results with these names, or of all."""
        fit = self._fit
        values = draw_discrete(fit.discrete.network, count, rng) if fit.discrete else np.zeros((1, count), np.int64)
        conjugates = self._draw_conjugate_queries(count, rng)
        residuals = self._residuals.draw(count, rng)

        draws = {}
        for result, _, words in self._results:
            if names is not None and result.name not in names:
                continue
            if result.kind == "known":
                by_item = typed(result, drawn_leaves(result, words, fit, values))
            elif result.kind == "label":
                by_item = draw_labels(np.asarray(self._summaries[result.name].probs), count, rng)
            else:
                leaves = drawn_leaves(result, words, fit, values) if result.is_cased else words
                if result.kind == "gaussian":
                    by_item = _picked(residuals, np.searchsorted(self._residuals.terms, leaves))
                else:
                    by_item = _picked(conjugates, leaves - 1)
            draws[result.name] = np.ascontiguousarray(by_item.T)
        return draws

    def _draw_conjugate_queries(self, count: int, rng: np.random.Generator) -> Reals:
        """A row for each query. `draw_conjugates` knows no Wishart, so the rows for those are drawn again."""
        draws = draw_conjugates(self._fit.binding, count, rng)
        component = records(self._fit.binding.conjugate_queries, ConjugateQuery)["component"]
        for wisharts in self._wisharts:
            is_asked = np.isin(component, wisharts.triangle)
            rows = np.searchsorted(wisharts.triangle.ravel(), component[is_asked])
            draws[is_asked] = wisharts.sample(count, rng)[rows]
        return draws


def _picked(draws: Reals, rows: Ints) -> Reals:
    """`rows` has one row for each item, or one for each item and draw."""
    return draws[rows] if rows.ndim == 1 else np.take_along_axis(draws, rows, axis=0)


class _Residuals:
    """The quadratic `terms` without weight. Each is an offset plus monomials, coefficient × left × right."""

    def __init__(self, gaussians: GaussianPosterior) -> None:
        blocks = gaussians.blocks
        self.terms = terms = np.flatnonzero(gaussians.precision == 0.0)
        self._offset, self._widths = gaussians.offset[terms], blocks.start[terms + 1] - blocks.start[terms]
        monomials, _ = spans(blocks.start[terms], self._widths)
        self._coefficient = blocks.coefficient[monomials]
        self._left, self._right = blocks.left[monomials], blocks.right[monomials]
        self._members, self._row = blocks.members, blocks.row
        self._mean, self._covariance = blocks.mean, blocks.covariance

    def draw(self, count: int, rng: np.random.Generator) -> Reals:
        x = rng.standard_normal((len(self._mean), count))
        for variables, roots in self._roots:
            x[variables] = roots * x[variables] if roots.shape[1] == 1 else roots @ x[variables]
        x += self._mean[:, None]
        residuals, first = np.tile(self._offset[:, None], count), starts(self._widths)[:-1]
        for position in range(self._widths.max(initial=0)):
            has_monomial = self._widths > position
            at = first[has_monomial] + position
            residuals[has_monomial] += self._coefficient[at, None] * x[self._left[at]] * x[self._right[at]]
        return residuals

    @cached_property
    def _roots(self) -> list[tuple[Ints, Reals]]:
        """For the blocks of each size, their variables and V √D. The covariance V D Vᵀ may be singular."""
        members, roots = self._members, []
        sizes = np.diff(members.start)
        for size in np.unique(sizes):
            variables = members.member[members.start[:-1][sizes == size][:, None] + np.arange(size)]
            covariances = self._covariance[self._row[variables][..., None] + np.arange(size)]
            eigenvalues, eigenvectors = np.linalg.eigh(covariances)
            roots.append((variables, eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0))[:, None]))
        return roots
