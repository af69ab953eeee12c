"""Joint draws of the discrete and the conjugate variables, which every engine takes from its fit alike."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.abi import records
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.conjugates import Component, ConjugateQuery
from funfer.runtime.abi.discrete import FactorNetwork
from funfer.runtime.abi.plan import ResultSpec
from funfer.runtime.discrete.fitted import Fitted
from funfer.runtime.native.structs import Ints, Reals


def draw_discrete(network: FactorNetwork, count: int, rng: np.random.Generator) -> Ints:
    """The core's variables by their marginals, then each eliminated one given those that outlasted it."""
    values, sizes = np.zeros((network.variables, count), np.int64), network.sizes

    def pick(weights: Reals) -> Ints:
        totals = np.cumsum(weights, axis=0)
        return np.asarray((totals <= rng.random(count) * totals[-1]).sum(axis=0))

    for variable in np.flatnonzero(network.node >= 0) if network.core_count else ():
        logs = network.marginals[network.node[variable] :][: sizes[variable], None]
        values[variable] = pick(np.exp(logs - logs.max()))
    for message in range(network.count - 1, network.given - 1, -1):
        *scope, variable = network.scope[network.start[message] : network.stop[message] + 1]
        cluster = network.conditional[network.cluster[message] : network.cluster[message + 1]]
        chosen = pick(cluster.reshape(sizes[variable], -1)[:, case_of(scope, sizes, values)])
        values[variable] = np.minimum(chosen, sizes[variable] - 1)
    return values


def case_of(scope: Any, sizes: Ints, values: Ints) -> Ints:
    case = np.zeros(values.shape[1], np.int64)
    for variable in reversed(scope):
        case = case * sizes[variable] + values[variable]
    return case


def draw_conjugates(binding: Binding, count: int, rng: np.random.Generator) -> Reals:
    """Each wanted share. Gammas are drawn as logarithms, since one of a small shape underflows."""
    components, wanted = records(binding.components, Component), records(binding.conjugate_queries, ConjugateQuery)
    if not len(components):
        return np.empty((0, count))
    counts, first, is_gamma = components["posterior"][:, None], components["first"], components["width"] == 0
    logs = (
        np.log(rng.standard_gamma(counts + 1.0, (len(counts), count)))
        - rng.exponential(size=(len(counts), count)) / counts
    )
    starts, owner = np.unique(first, return_inverse=True)
    divisors = np.where(is_gamma[:, None], np.log(counts[first + is_gamma]), np.logaddexp.reduceat(logs, starts)[owner])
    at, scale = wanted["component"], wanted["scale"][:, None]
    drawn = np.exp((logs - divisors)[at] * np.where(wanted["is_inverse"], -1.0, 1.0)[:, None])
    return np.where(at[:, None] < 0, scale, np.where(is_gamma[at, None], scale * drawn, drawn))


def drawn_leaves(result: ResultSpec, words: Ints, state: Fitted, values: Ints) -> Ints:
    found = np.repeat(words[:, None], values.shape[1], axis=1)
    for item in range(len(words) if result.is_cased else 0):
        scope, own = (
            read(words[item : item + 1])[0] for read in (state.factor_tables.variables, state.factor_tables.leaves)
        )
        found[item] = own[case_of(scope, state.factor_tables.sizes, values)]
    return found


def typed(result: ResultSpec, words: Ints) -> NDArray[Any]:
    if result.type == schema.Scalar("real"):
        return words.view(np.float64)
    return words != 0 if result.type == schema.Scalar("bool") else words
