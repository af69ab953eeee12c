"""The sample points at which terms get their numbers: a low-discrepancy set in the unit cube, one axis per draw."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from funfer.backends.reference.terms import SymbolicDraw, Term, Value, function, subterms
from funfer.runtime.answer import Floats
from funfer.runtime.errors import InferenceError, Span

DEFAULT_POINTS = 2**16
MOST_POINTS = 2**20
_FEWEST_POINTS = 2**10
_MOST_OPERATIONS = 2**28
_MOST_KEPT = 2**25
_SOBOL_AXES = 24
_BITS = 30


class Points:
    def __init__(self, count: int, seed: int, span: Span | None) -> None:
        self._count, self._seed, self._span = min(count, MOST_POINTS), seed, span
        self._operations = 0
        self._axes: dict[int, int] = {}

    def evaluate(self, values: Sequence[Value]) -> tuple[int, list[Any]]:
        """How many points were used, and each scalar at all of them. Large terms get only the first points."""
        order, kept = subterms(values), set(values)
        affordable = min(_MOST_OPERATIONS // (len(order) or 1), _MOST_KEPT // (len(kept) or 1))
        count = min(self._count, 1 << max(affordable, 1).bit_length() - 1)
        self._operations += len(order) * max(count, _FEWEST_POINTS)
        if (order and affordable < min(_FEWEST_POINTS, self._count)) or self._operations > 4 * _MOST_OPERATIONS:
            hint = "try it on a few rows of the data"
            raise InferenceError("this model has too many terms for the reference engine to sample", self._span, hint)
        for serial in sorted({term.op.serial for term in order if isinstance(term.op, SymbolicDraw)}):
            self._axes.setdefault(serial, len(self._axes))

        uses = Counter(argument for term in order for argument in term.arguments if isinstance(argument, Term))
        found: dict[Value, Any] = {}
        for term in order:
            arguments = [found.get(argument, argument) for argument in term.arguments]
            if isinstance(term.op, SymbolicDraw):
                found[term] = term.op.distribution.quantile(self._axis(self._axes[term.op.serial], count), *arguments)
            else:
                found[term] = function(term.op)(*arguments)
            for argument in term.arguments:
                if isinstance(argument, Term):
                    uses[argument] -= 1
                    if not uses[argument] and argument not in kept:
                        del found[argument]
        return count, [found.get(value, value) for value in values]

    def _axis(self, axis: int, count: int) -> Floats:
        """Far axes of a Sobol' set gain nothing over random numbers. The half step keeps clear of 0 and 1."""
        if axis < _SOBOL_AXES:
            grid = _sobol((self._count - 1).bit_length(), self._seed)[:count, axis]
        else:
            grid = np.random.default_rng([self._seed, axis]).integers(2**_BITS, size=count) / 2**_BITS
        return np.asarray(grid + 0.5 / 2**_BITS)


@lru_cache(1)
def _sobol(doublings: int, seed: int) -> Floats:
    # This import takes most of a second, which finite programs are spared.
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(_SOBOL_AXES, bits=_BITS, seed=seed).random_base2(doublings))
