"""Exact inference with continuous variables: the junction tree over their cells, and the real results."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.backends.exact import marginals, quadrature
from funfer.backends.exact.cells import CellPartition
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
from funfer.runtime.native.structs import Ints, Reals

_MOST_SITES, _MOST_SITES_IF_FRUGAL = 100_000, 2000


class MixedDriver(ExactDriver):
    def __init__(self, plan: Plan, kernels: Library, terms: Sequence[NonlinearTerm]) -> None:
        super().__init__(plan, kernels)
        self._terms = terms

    def _tree(self, binding: Binding, is_frugal: bool) -> Tree:
        sites = binding.nonlinear_sites.count // len(NonlinearSite.fields)
        most = _MOST_SITES_IF_FRUGAL if is_frugal else _MOST_SITES
        if sites > most:
            rows = binding.auxiliary if binding.auxiliary.count else binding.nonlinear
            message = f"`exact` does at most {most:,} continuous draws and comparisons, but here are {sites:,}"
            raise Beyond(message, self._plan.origins[rows.origin[0]].span)
        return _MixedTree(self._kernels, self._plan, binding, CellTables(self._plan, binding, self._terms))


class _MixedTree(Tree):
    def __init__(self, kernels: Library, plan: Plan, binding: Binding, tables: CellTables) -> None:
        self._partitions = tables.partitions
        # The items of each real result. An item's word is the number of a factor table or of a site.
        self._items: dict[str, list[SitesByCase]] = {}
        for result, _, words in result_words(plan, binding):
            if result.kind == "quantity":
                read = partial(tables.by_case, first_leaf=0) if result.is_cased else tables.in_every_case
                self._items[result.name] = [read(word) for word in words.tolist()]
        result_tables = iter(tables.close([item for items in self._items.values() for item in items]))
        self._result_tables = {name: [next(result_tables) for _ in items] for name, items in self._items.items()}
        super().__init__(kernels, plan, binding, tables.factor_tables)

    def _pieces(self, item: SitesByCase, result_tables: dict[int | None, int]) -> Iterator[Piece]:
        """The cases that have the same transform are taken together."""
        for variable, sites in item.by_variable().items():
            by_cell_and_case = self.discrete.beliefs(np.array([result_tables[variable]])).reshape(-1, item.case_count)
            partition = None if variable is None else self._partitions[variable]
            for transform in dict.fromkeys(site.transform for site in sites.values()):
                cases = [case for case, site in sites.items() if site.transform == transform]
                yield from marginals.pieces(transform, partition, by_cell_and_case[:, cases].sum(axis=1))

    def summary(self, blank: Summary, result: ResultSpec, words: Ints, data: schema.Data) -> Summary:
        if result.name not in self._items:
            return super().summary(blank, result, words, data)
        pairs = zip(self._items[result.name], self._result_tables[result.name], strict=True)
        try:
            mixtures = [list(self._pieces(item, tables)) for item, tables in pairs]
            mean, variance = np.empty(len(mixtures)), np.empty(len(mixtures))
            for place, pieces in enumerate(mixtures):
                mean[place], variance[place] = quadrature.moments(pieces)
        except Unsolvable as reason:
            message = f"`exact` cannot find the mean and sd of `{result.name}`: {reason}"
            raise Beyond(message, result.span, "return a comparison with it instead") from None
        _require_finite(result, mean, variance)
        quantile = partial(marginals.quantiles, mixtures)
        return dataclasses.replace(blank, family="Piecewise", mean=mean, variance=variance, quantile=quantile)

    def draws(self, values: Ints, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        """`values` has a row for each discrete variable, and a column for each draw."""
        draws = super().draws(values, rng)
        continuous = {
            variable: _draw_within_cells(partition, values[partition.selector], rng)
            for variable, partition in self._partitions.items()
        }
        for name, items in self._items.items():
            draws[name] = np.empty((len(items), values.shape[1]))
            for row, item in zip(draws[name], items, strict=True):
                cases = case_of(item.scope, self.factor_tables.sizes, values)
                for case in np.unique(cases).tolist():
                    site, in_case = item.sites[case], cases == case
                    x = 0.0 if site.variable is None else continuous[site.variable][in_case]
                    row[in_case] = evaluate(site.transform, x)
        return draws


def _require_finite(result: ResultSpec, mean: Reals, variance: Reals) -> None:
    if np.isnan(mean).any():
        hint = "look for an overflow, or the `log` or `sqrt` of a negative number"
        raise InferenceError(f"the result `{result.name}` is not a finite number", result.span, hint)
    if not np.isfinite(variance).all():
        message = f"the result `{result.name}` has no finite variance that `exact` can find"
        hint = "return its logarithm or a comparison with it instead, or choose a prior with lighter tails"
        raise InferenceError(message, result.span, hint)


def _draw_within_cells(partition: CellPartition, cells: Ints, rng: np.random.Generator) -> Reals:
    """A value in each of these cells, by inverting the distribution function. No result reads an invalid prior's."""
    levels = rng.random(len(cells))
    x = np.empty(len(cells))
    if partition.prior.is_valid:
        for cell in np.unique(cells):
            in_cell = cells == cell
            x[in_cell] = partition.quantiles(cell, levels[in_cell], 1.0 - levels[in_cell])
    return x
