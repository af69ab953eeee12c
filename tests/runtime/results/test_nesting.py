import random

import numpy as np
import pytest

from funfer.runtime.results.nesting import Nesting


def random_tree(rng, rank, counter):
    return [random_tree(rng, rank - 1, counter) for _ in range(rng.randrange(4))] if rank else next(counter)


def layout_of(tree, rank):
    level, offsets = [tree], []
    for _ in range(rank):
        offsets.append(np.cumsum([0, *map(len, level)]))
        level = [item for items in level for item in items]
    return Nesting((None,) * rank, tuple(offsets)), level


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_jagged_arrays_agree_with_nested_lists(rank):
    for seed in range(40):
        tree = random_tree(random.Random(seed), rank, iter(range(1000)))
        layout, flat = layout_of(tree, rank)
        assert layout.nested(flat) == tree
        for position, expected in enumerate(tree):
            inner, part = layout.item(position)
            assert inner.nested(flat[part]) == expected
        for item, keys in zip(flat, layout.keys(np.arange(layout.size)), strict=True):
            found = tree
            for key in keys:
                found = found[key]
            assert found == item


def test_an_empty_array_keeps_the_extent_of_its_labelled_axes():
    layout = Nesting((None, ("a", "b")), (np.array([0, 0]), np.array([0])))
    assert layout.shaped(np.empty(0)).shape == (0, 2)
