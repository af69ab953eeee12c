"""Keeping a chain of Gaussians banded, so that a scan or a fold costs time and memory in proportion to its length.

A scalar draw in the state becomes a variable, with a link to the step before. So does each item of a vector draw,
which `vectors` sees to. A state that copies another is the same form, and needs nothing. That leaves the states that
are computed without noise, such as the level of an integrated random walk, which gain terms at every step. Such a state
becomes a variable, by a link without noise, once it has more than a few terms.

A chain whose variables have keys must make those that saved posteriors name. Its vector draws are deviations from their
means, and its states grow longer before they are linked. It is still banded, but the band is wider.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from funfer.backends.binder import operations
from funfer.backends.binder.linear_forms import Form
from funfer.backends.binder.representation import Representation
from funfer.backends.binder.writer import BinderWriter, Staged
from funfer.backends.evaluator.heap import new_array
from funfer.backends.llvm.values import Cell, Value, View

_MOST_TERMS, _MOST_TERMS_IF_KEYED = 4, 64


class ChainStates:
    """`cells` hold the present states."""

    def __init__(
        self, out: BinderWriter, cells: Sequence[Cell], representations: Sequence[Representation], is_keyed: bool
    ) -> None:
        self._out, self._cells, self._representations, self._is_keyed = out, cells, representations, is_keyed
        # VMP's factorisation suffers from a link without noise, so it too gets as few as can be.
        self._most_terms = _MOST_TERMS_IF_KEYED if is_keyed or out.is_variational else _MOST_TERMS

    @contextmanager
    def step(self) -> Iterator[None]:
        """Surrounds the code of the chain's body."""
        outer, self._out.keeps_links_short = self._out.keeps_links_short, not self._is_keyed
        yield
        self._out.keeps_links_short = outer

    def advance(self, following: Sequence[Value]) -> None:
        """Scalars come first, since the keys of their variables count those made before them in the step."""
        states = zip(self._cells, map(Staged, following, self._representations), strict=True)
        for cell, state in sorted(states, key=lambda pair: pair[1].representation.type.rank > 0):
            if state.kind != "gaussian" or state.representation.cased:
                cell.value = state.value
            elif not state.representation.type.rank:
                cell.value = self._shortened(state)
            else:
                with self._out.code.when(state.value != cell.value):
                    cell.value = self._shortened(state)

    def _shortened(self, state: Staged) -> Value:
        """An array is copied at its first item that changes."""
        code, shortened = self._out.code, self._out.code.cell(state.value)
        if not state.representation.type.rank:
            with code.when(View(Form, state.value).count > self._most_terms):
                shortened.value = operations.materialise(self._out, state, self._most_terms).value
            return shortened.value
        for i in code.range(state.array.length):
            item = self._shortened(state.item(i))
            with code.when(item != state.array.items[i]):
                with code.when(shortened.value == state.value):
                    shortened.value = self._copy(state.array)
                Staged(shortened.value, state.representation).array.items[i] = item
        return shortened.value

    def _copy(self, array: View) -> Value:
        copy = new_array(self._out.code, self._out.binding, array.length)
        for i in self._out.code.range(array.length):
            copy.items[i] = array.items[i]
        return copy.address
