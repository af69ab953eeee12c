"""Exact inference on discrete variables: bind, and calibrate one junction tree."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.answer import Answer, Summary
from funfer.runtime.errors import Beyond, InferenceError, Span, impossible
from funfer.runtime.frames import Ints
from funfer.runtime.library import Library
from funfer.runtime.messages import blame, results, sampling
from funfer.runtime.messages.binding import Binders, bind, complaint, result_words
from funfer.runtime.messages.discrete import Discrete
from funfer.runtime.messages.fitted import Fitted
from funfer.runtime.messages.layout import Groups
from funfer.runtime.messages.layout.binding import Binding
from funfer.runtime.messages.layout.discrete import Role
from funfer.runtime.messages.listings import Listings
from funfer.runtime.messages.plan import Plan, Result
from funfer.runtime.options import Options

_REACHES = (9.0, 20.0, 40.0, 100.0, 300.0, 1000.0)
_NEAR_THE_EDGE, _DIGITS = 1e-6, 1e-10
_NONE = np.empty(0, np.int64)


class Tree(Fitted):
    """A calibrated junction tree over a binding's listings. Results that are not listed are for a subclass to give."""

    discrete: Discrete

    def __init__(self, kernels: Library, plan: Plan, binding: Binding, listings: Listings) -> None:
        super().__init__(kernels, binding)
        self.plan, self.listings, self.last_sites = plan, listings, _NONE
        self.discrete = Discrete(kernels, listings, Groups(count=0, start=np.zeros(1, np.int64), member=_NONE))
        if not self.discrete.is_exact:
            raise self._too_large()
        self.log_mass = self.discrete.propagate(1.0)
        atoms, densities, marks = listings.having(Role.ATOM), listings.having(Role.DENSITY), listings.all["mark"]
        if len(atoms) and len(densities):
            outweighed = densities[np.isin(marks[densities], marks[atoms[self.discrete.chances(atoms) > 0.0]])]
            self.discrete.rule_out(outweighed)
            self.log_mass = self.discrete.propagate(1.0)
            if len(outweighed) and self.log_mass == -math.inf:
                message = "`exact` cannot weigh these observations: each has an atom only where another has a density"
                raise Beyond(message, self.span(outweighed[0]))

    def span(self, listing: int) -> Span:
        return self.plan.origins[int(self.listings.all["origin"][listing])].span

    def _too_large(self) -> Beyond:
        left = np.flatnonzero(self.discrete.network.node >= 0)
        weights = self.listings.having(Role.WEIGHT)
        variables, owner = self.listings.variables(weights)
        message = f"the junction tree would be too large for `exact`: {len(left):,} variables are tangled in loops"
        return Beyond(message, self.span(weights[owner[np.isin(variables, left)][-1]]))

    def summary(self, blank: Summary, result: Result, words: Ints, data: schema.Data) -> Summary:
        return results.listed(blank, result, words, self, data)

    def draws(self, values: Ints, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        """Given draws of the discrete variables, a row for each item of each result."""
        listed = result_words(self.plan, self.binding)
        return {r.name: sampling.typed(r, sampling.leaves(r, words, self, values)) for r, _, words in listed}


class ExactDriver:
    def __init__(self, plan: Plan, kernels: Library) -> None:
        self._plan, self._kernels = plan, kernels
        self._binders = Binders(plan)

    def _tree(self, binding: Binding, is_frugal: bool) -> Tree:
        return Tree(self._kernels, self._plan, binding, Listings(binding))

    @np.errstate(all="ignore")
    def run(self, data: schema.Data, options: Options, is_frugal: bool = False) -> Answer:
        """If it `is_frugal`, it refuses what it could do only slowly."""
        compiling = self._binders.seconds + self._kernels.seconds
        tree, summaries, warnings = self._solve(data, is_frugal)
        return Answer(
            engine="exact",
            exact=True,
            converged=True,
            sweeps=None,
            log_evidence=tree.binding.log_weight + tree.log_mass,
            summaries=summaries,
            warnings=warnings,
            compile_seconds=self._binders.seconds + self._kernels.seconds - compiling,
            sampler=partial(_sample, tree),
        )

    def _solve(self, data: schema.Data, is_frugal: bool) -> tuple[Tree, dict[str, Summary], tuple[str, ...]]:
        """A count is cut ever further out, until what is lost is nothing beside the rarest event asked about."""
        enough = None
        for reach in _REACHES:
            try:
                tree = self._tree(bind(self._binders.for_data(data), self._plan, data, reach), is_frugal)
            except InferenceError:
                if enough is None:
                    raise
                break
            if (number := blame.possible_complaint(tree)) is not None:
                raise complaint(tree.binding, self._plan, data, number)
            edges = tree.listings.having(Role.EDGE)
            if tree.log_mass == -math.inf:
                if len(edges) and reach < _REACHES[2]:
                    continue
                raise impossible(self._plan.origins[blame.impossible_observation(tree)].span)
            if (edge := tree.discrete.chances(edges).max() if len(edges) else 0.0) > _NEAR_THE_EDGE:
                continue
            # The edge lies at 0.7 of the reach, so the tail beyond the cut is about the square of the edge's.
            summaries, lost = _summaries(tree, data), edge**1.5
            if not lost or lost < _DIGITS * max(_rarest(summaries), 1e-290):
                return tree, summaries, ()
            enough = tree, summaries, (f"a count was cut short, so each probability may be off by up to {lost:.0g}",)
        if enough is None:
            raise Beyond("`exact` cannot list the values of this count: its tail is too long", tree.span(edges[0]))
        return enough


def _summaries(tree: Tree, data: schema.Data) -> dict[str, Summary]:
    summaries = {}
    for result, offsets, words in result_words(tree.plan, tree.binding):
        blank = Summary(result.type, "Gaussian", result.axes, offsets, None, None)
        summaries[result.name] = results.checked(tree.summary(blank, result, words, data), result)
    return summaries


def _rarest(summaries: dict[str, Summary]) -> float:
    chances = (summary.mean for summary in summaries.values() if summary.family == "Bernoulli")
    return min((float(chance.min(initial=1.0)) for chance in chances if chance is not None), default=1.0)


@np.errstate(all="ignore")
def _sample(tree: Tree, count: int, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
    draws = tree.draws(sampling.choices(tree.discrete.network, count, rng), rng)
    return {name: np.ascontiguousarray(rows.T) for name, rows in draws.items()}
