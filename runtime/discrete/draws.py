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
    """A row of draws for each variable.

    The core's variables are drawn independently, from their marginals. Then each eliminated variable, last first, is
    drawn from its cluster given the variables that outlasted it. Without a core these are exact joint draws.
    """
    sizes = network.sizes
    values = np.zeros((network.variables, count), np.int64)

    def draw(weights: Reals) -> Ints:
        """By inversion, from a row of weights for each value."""
        cumulative = np.cumsum(weights, axis=0)
        return np.asarray((cumulative <= rng.random(count) * cumulative[-1]).sum(axis=0))

    if network.core_count:
        for variable in np.flatnonzero(network.node >= 0):
            own = slice(network.node[variable], network.node[variable] + sizes[variable])
            logs = np.where(network.zeros[own] == 0, network.marginals[own], -np.inf)[:, None]
            values[variable] = draw(np.exp(logs - logs.max()))
    for message in reversed(range(network.given, network.count)):
        *scope, variable = network.scope[network.start[message] : network.stop[message] + 1]
        cluster = network.conditional[network.cluster[message] : network.cluster[message + 1]]
        drawn = draw(cluster.reshape(sizes[variable], -1)[:, case_of(scope, sizes, values)])
        # Independent draws in the core can reach a case in which every value has the weight zero.
        values[variable] = np.minimum(drawn, sizes[variable] - 1)
    return values


def case_of(scope: Any, sizes: Ints, values: Ints) -> Ints:
    """For each draw, its case in a table with this scope."""
    case = np.zeros(values.shape[1], np.int64)
    for variable in reversed(scope):
        case = case * sizes[variable] + values[variable]
    return case


def draw_conjugates(binding: Binding, count: int, rng: np.random.Generator) -> Reals:
    """A row of draws for each query of a Dirichlet or Gamma variable.

    With G(a) for a standard Gamma draw, a Gamma variable is G(shape) / rate, and a Dirichlet's component is
    G(αₖ) / Σ G(α). A draw with a small shape underflows, so it is made as log G(a) = log G(a + 1) − Exponential / a.
    """
    components = records(binding.components, Component)
    if not len(components):
        return np.empty((0, count))
    counts, size = components["posterior"][:, None], (len(components), count)
    is_gamma = components["width"] == 0
    # A rate needs no draw, and must not steer the random stream, or the draws would change with the units.
    is_rate = is_gamma & (components["first"] != np.arange(len(components)))
    shapes = np.where(is_rate[:, None], 1.0, counts)
    log_gammas = np.log(rng.standard_gamma(shapes + 1.0, size)) - rng.exponential(size=size) / shapes

    firsts, variable = np.unique(components["first"], return_inverse=True)
    log_divisors = np.logaddexp.reduceat(log_gammas, firsts)[variable]
    log_divisors[is_gamma] = np.log(counts[components["first"][is_gamma] + 1])

    queries = records(binding.conjugate_queries, ConjugateQuery)
    component, scale = queries["component"], queries["scale"][:, None]
    power = np.where(queries["is_inverse"], -1.0, 1.0)[:, None]
    drawn = np.exp((log_gammas - log_divisors)[component] * power)
    scaled = np.where(is_gamma[component, None], scale * drawn, drawn)
    return np.where(component[:, None] < 0, scale, scaled)


def drawn_leaves(result: ResultSpec, words: Ints, state: Fitted, values: Ints) -> Ints:
    """Each item's leaf in each draw of the discrete variables. The words of a cased result name factor tables."""
    leaves = np.repeat(words[:, None], values.shape[1], axis=1)
    if result.is_cased:
        tables = state.factor_tables
        for item, number in enumerate(words):
            scope, _ = tables.variables(np.array([number]))
            leaves[item] = tables.leaves_of(number)[case_of(scope, tables.sizes, values)]
    return leaves


def typed(result: ResultSpec, words: Ints) -> NDArray[Any]:
    """Known values, read from their words as the result's type."""
    if result.type == schema.Scalar("real"):
        return words.view(np.float64)
    return words != 0 if result.type == schema.Scalar("bool") else words
