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
    old = weights.get(key)
    if old is None:
        weights[key] = weight
    else:
        weights[key] = old + log1p(exp(weight - old)) if old > weight else weight + log1p(exp(old - weight))


def total(weights: Iterable[float]) -> float:
    listed = list(weights)
    top = max(listed, default=NEVER)
    return top if top == NEVER else top + math.log(math.fsum(exp(weight - top) for weight in listed))


def solve(
    links: Sequence[Weights], constants: Sequence[Weights], is_stochastic: bool, spend: Callable[[int], None]
) -> None:
    """Turns each cᵢ of `constants` into the xᵢ of xᵢ = cᵢ + Σⱼ links[i][j] xⱼ, by eliminating one xᵢ after another.

    If the system `is_stochastic`, each row sums to 1, so 1 − links[i][i] is found without a subtraction, as by
    Grassmann, Taksar and Heyman. A row that cannot be left is `LOST`.
    """
    users: defaultdict[int, set[int]] = defaultdict(set)
    for i, row in enumerate(links):
        for j in row:
            users[j].add(i)

    def cost(i: int) -> int:
        return len(users[i]) * len(links[i])

    def substitute(into: Weights, row: Weights, weight: float) -> None:
        spend(len(row))
        for key, other in row.items():
            add(into, key, weight + other)

    queue, order = sorted((cost(i), i) for i in range(len(links))), []
    while queue:
        promised, i = heapq.heappop(queue)
        if cost(i) > promised:
            heapq.heappush(queue, (cost(i), i))
            continue
        order.append(i)
        row, constant = links[i], constants[i]
        if (loop := row.pop(i, None)) is not None:
            escape = total([*row.values(), *constant.values()]) if is_stochastic else _complement(loop)
            for weights in (row, constant):
                weights.update({key: weight - escape for key, weight in weights.items()})
            if escape == NEVER:
                for j in row:
                    users[j].discard(i)
                row.clear()
                constant.clear()
                constant[LOST] = 0.0
        for j in row:
            users[j].discard(i)
        for user in sorted(users[i] - {i}):
            weight = links[user].pop(i)
            substitute(links[user], row, weight)
            substitute(constants[user], constant, weight)
            for j in row:
                users[j].add(user)
    for i in reversed(order):
        for j, weight in links[i].items():
            substitute(constants[i], constants[j], weight)


def _complement(weight: float) -> float:
    return math.log(-math.expm1(weight)) if weight < -_LEAST_ESCAPE else NEVER
