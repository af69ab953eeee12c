"""Where a binding keeps each of the model's results."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.plan import Plan, ResultSpec
from funfer.runtime.binder.bind import heap_array
from funfer.runtime.native.structs import Ints

_NO_ROWS, _NO_WORDS = slice(0), np.empty(0, np.int64)


class BoundResult(NamedTuple):
    """A Gaussian result's items are `rows` of the table `query`, and an event's of `event`. Others have a word each."""

    result: ResultSpec
    offsets: tuple[Ints, ...]  # for each axis, where the items of each array begin
    rows: slice
    words: Ints


def bound_results(plan: Plan, binding: Binding) -> Iterator[BoundResult]:
    """The binder leaves arrays on its heap, result by result: the offsets of each axis, and then any words."""
    arrays = iter(binding.results.tolist())
    next_row = {"gaussian": 0, "event": 0}
    for result in plan.results:
        offsets = tuple([heap_array(binding, next(arrays)) for _ in result.axes])
        if result.kind in next_row:
            first = next_row[result.kind]
            next_row[result.kind] += int(offsets[-1][-1]) if offsets else 1
            yield BoundResult(result, offsets, slice(first, next_row[result.kind]), _NO_WORDS)
        else:
            yield BoundResult(result, offsets, _NO_ROWS, heap_array(binding, next(arrays)))
