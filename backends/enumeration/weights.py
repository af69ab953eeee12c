"""Weights, which are held as logarithms, and linear equations among them."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from math import exp, log1p
from typing import Any, TypeAlias

NEVER = -math.inf
# The outcome of the runs that were not followed to their end.
LOST = "lost"

Weights: TypeAlias = dict[Any, float]

# Below this, 1 − w has too few digits left to divide by.
_LEAST_ESCAPE = 1e-7


def add(weights: Weights, key: Hashable, weight: float) -> None:
    """Adds to the key's weight, as log(eᵃ + eᵇ) = a + log(1 + eᵇ⁻ᵃ) with a the larger."""
    old = weights.get(key)
    if old is None:
        weights[key] = weight
    elif old > weight:
        weights[key] = old + log1p(exp(weight - old))
    else:
        weights[key] = weight + log1p(exp(old - weight))


def total(weights: Iterable[float]) -> float:
    """log Σ exp(weight)."""
    listed = list(weights)
    largest = max(listed, default=NEVER)
    if largest == NEVER:
        return NEVER
    return largest + math.log(math.fsum(exp(weight - largest) for weight in listed))


def solve(
    links: Sequence[Weights], constants: Sequence[Weights], is_stochastic: bool, spend: Callable[[int], None]
) -> None:
    """Turns each cᵢ of `constants` into the xᵢ of xᵢ = cᵢ + Σⱼ links[i][j] xⱼ, by sparse Gaussian elimination.

    Each xᵢ and cᵢ is a measure on outcomes. The system `is_stochastic` if each row, with its constant, sums to 1.
    """
    system = _Elimination(links, constants, is_stochastic, spend)
    order = []
    # The cheapest unknown goes first. One whose cost has risen since it was queued goes back in the queue.
    queue = sorted((system.cost(i), i) for i in range(len(links)))
    while queue:
        queued_cost, i = heapq.heappop(queue)
        if system.cost(i) > queued_cost:
            heapq.heappush(queue, (system.cost(i), i))
        else:
            system.eliminate(i)
            order.append(i)
    for i in reversed(order):
        system.substitute_back(i)


class _Elimination:
    def __init__(
        self, links: Sequence[Weights], constants: Sequence[Weights], is_stochastic: bool, spend: Callable[[int], None]
    ) -> None:
        self._links, self._constants = links, constants
        self._is_stochastic = is_stochastic
        self._spend = spend
        # For each unknown, the rows that mention it and are not yet eliminated.
        self._users: defaultdict[int, set[int]] = defaultdict(set)
        for i, row in enumerate(links):
            for j in row:
                self._users[j].add(i)

    def cost(self, i: int) -> int:
        """Markowitz's bound on the number of links that eliminating xᵢ creates."""
        return len(self._users[i]) * len(self._links[i])

    def eliminate(self, i: int) -> None:
        """Replaces xᵢ by its row, in every row that is left."""
        row = self._links[i]
        for j in row:
            self._users[j].discard(i)
        if i in row:
            self._remove_loop(i)
        for user in sorted(self._users[i]):
            weight = self._links[user].pop(i)
            self._add_multiple(self._links[user], row, weight)
            self._add_multiple(self._constants[user], self._constants[i], weight)
            for j in row:
                self._users[j].add(user)

    def substitute_back(self, i: int) -> None:
        """Row i mentions only unknowns that were eliminated after it, and these are solved."""
        for j, weight in self._links[i].items():
            self._add_multiple(self._constants[i], self._constants[j], weight)

    def _remove_loop(self, i: int) -> None:
        """xᵢ = w xᵢ + rest gives xᵢ = rest / (1 − w). A row that cannot be left is `LOST`.

        In a stochastic system 1 − w is the sum of the rest, which needs no subtraction (Grassmann, Taksar and Heyman).
        """
        row, constant = self._links[i], self._constants[i]
        loop = row.pop(i)
        escape = total([*row.values(), *constant.values()]) if self._is_stochastic else _complement(loop)
        if escape == NEVER:
            row.clear()
            constant.clear()
            constant[LOST] = 0.0
            return
        for weights in (row, constant):
            for key in weights:
                weights[key] -= escape

    def _add_multiple(self, into: Weights, row: Weights, weight: float) -> None:
        self._spend(len(row))
        for key, other in row.items():
            add(into, key, weight + other)


def _complement(weight: float) -> float:
    """log(1 − w), given log w."""
    return math.log(-math.expm1(weight)) if weight < -_LEAST_ESCAPE else NEVER
