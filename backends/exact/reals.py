"""Exact inference with continuous variables: the junction tree over their cells, and the real results."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.backends.exact import marginals
from funfer.backends.exact.marginals import Piece
from funfer.backends.exact.tables import CellTables, SitesByCase
from funfer.backends.exact.transforms import Unsolvable, evaluate
from funfer.backends.nonlinear.expressions import NonlinearTerm
from funfer.runtime import schema
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.nonlinear import NonlinearSite
from funfer.runtime.abi.plan import Plan, ResultSpec
from funfer.runtime.answer import Summary
from funfer.runtime.binder.bind import result_words
from funfer.runtime.discrete.draws import case_of
from funfer.runtime.errors import Beyond, InferenceError
from funfer.runtime.exact.driver import ExactDriver, Tree
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints

_MOST_SITES, _MOST_SITES_IF_FRUGAL = 100_000, 2000


class MixedDriver(ExactDriver):
    def __init__(self, plan: Plan, kernels: Library, curves: Sequence[NonlinearTerm]) -> None:
        super().__init__(plan, kernels)
        self._curves = curves

    def _tree(self, binding: Binding, is_frugal: bool) -> Tree:
        sites, most = (
            binding.nonlinear_sites.count // len(NonlinearSite.fields),
            _MOST_SITES_IF_FRUGAL if is_frugal else _MOST_SITES,
        )
        if sites > most:
            span = self._plan.origins[
                (binding.auxiliary if binding.auxiliary.count else binding.nonlinear).origin[0]
            ].span
            raise Beyond(
                f"`exact` does at most {most:,} continuous draws and comparisons, but here are {sites:,}", span
            )
        return _MixedTree(self._kernels, self._plan, binding, CellTables(self._plan, binding, self._curves))


class _MixedTree(Tree):
    def __init__(self, kernels: Library, plan: Plan, binding: Binding, tables: CellTables) -> None:
        self._tables = tables
        self._items = {
            result.name: [tables.cased(word, 0) if result.is_cased else tables.alone(word) for word in words.tolist()]
            for result, _, words in result_words(plan, binding)
            if result.kind == "quantity"
        }
        asked = iter(tables.close([item for items in self._items.values() for item in items]))
        self._asked = {name: [next(asked) for _ in items] for name, items in self._items.items()}
        super().__init__(kernels, plan, binding, tables.factor_tables)

    def _pieces(self, item: SitesByCase, asked: dict[int | None, int]) -> Iterator[Piece]:
        for variable, readings in item.by_variable().items():
            chances = self.discrete.beliefs(np.array([asked[variable]])).reshape(-1, len(item.log_weights))
            cells = None if variable is None else self._tables.cells[variable]
            for transform in dict.fromkeys(reading.transform for reading in readings.values()):
                cases = [case for case, reading in readings.items() if reading.transform == transform]
                yield from marginals.pieces(transform, cells, chances[:, cases].sum(axis=1))

    def summary(self, blank: Summary, result: ResultSpec, words: Ints, data: schema.Data) -> Summary:
        if result.name not in self._items:
            return super().summary(blank, result, words, data)
        pairs = zip(self._items[result.name], self._asked[result.name], strict=True)
        try:
            items = [list(self._pieces(*pair)) for pair in pairs]
            mean, variance = np.array(list(map(marginals.moments, items))).reshape(-1, 2).T.copy()
        except Unsolvable as reason:
            message = f"`exact` cannot find the mean and sd of `{result.name}`: {reason}"
            raise Beyond(message, result.span, "return a comparison with it instead") from None
        if np.isnan(mean).any():
            hint = "look for an overflow, or the `log` or `sqrt` of a negative number"
            raise InferenceError(f"the result `{result.name}` is not a finite number", result.span, hint)
        if not np.isfinite(variance).all():
            message = f"the result `{result.name}` has no finite variance that `exact` can find"
            hint = "return its logarithm or a comparison with it instead, or choose a prior with lighter tails"
            raise InferenceError(message, result.span, hint)
        quantile = partial(marginals.quantiles, items)
        return dataclasses.replace(blank, family="Piecewise", mean=mean, variance=variance, quantile=quantile)

    def draws(self, values: Ints, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        draws, count = super().draws(values, rng), values.shape[1]
        drawn = {variable: np.empty(count) for variable in self._tables.cells}
        for variable, cells in self._tables.cells.items():
            below: Any = rng.random(count)
            for cell in np.unique(values[cells.number]) if cells.prior.is_valid else ():
                own = values[cells.number] == cell
                drawn[variable][own] = cells.values(cell, below[own], 1.0 - below[own])
        for name, items in self._items.items():
            draws[name] = rows = np.empty((len(items), count))
            for row, item in zip(rows, items, strict=True):
                cases = case_of(item.scope, self.factor_tables.sizes, values)
                for case in np.unique(cases).tolist():
                    reading, own = item.readings[case], cases == case
                    row[own] = evaluate(
                        reading.transform, 0.0 if reading.variable is None else drawn[reading.variable][own]
                    )
        return draws
