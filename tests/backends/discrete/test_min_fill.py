import itertools
import math

import numpy as np

from funfer.backends.engines.catalogue import LIBRARY
from funfer.runtime.discrete.planning import planned_network


def min_fill(sizes, families):
    """Every cost is worked out afresh at every step."""
    near = {v: {u for family in families if v in family for u in family} for v in range(1, len(sizes))}

    def cost(v):
        fill = sum(sizes[a] * sizes[b] for a, b in itertools.combinations(near[v], 2) if a not in near[b])
        return fill, math.prod(sizes[u] for u in near[v]), v

    while near:
        yield (best := min(near, key=cost))
        cluster = near.pop(best)
        for other in cluster - {best}:
            near[other] = (near[other] | cluster) - {best}


def test_a_tangled_pedigree_is_eliminated_by_weighted_min_fill():
    rng = np.random.default_rng(3)
    families = [(child, *(1 + rng.permutation(60)[:2]).tolist()) for child in range(61, 181)]
    sizes = [1, *[3] * 50, *rng.integers(2, 5, 130).tolist()]
    network = planned_network(LIBRARY, np.array(sizes), np.full(len(families), 3), np.ravel(families))
    eliminated = network.scope[network.stop[network.given : network.count]]
    assert eliminated.tolist() == list(min_fill(sizes, families))
