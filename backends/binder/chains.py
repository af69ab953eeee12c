"""Keeping a chain of Gaussians banded, so that a scan or a fold costs time and memory in proportion to its length.

A scalar draw in the state becomes a variable, with a link to the step before. So does each item of a vector draw,
which `vectors` sees to. A state that copies another is the same form, and needs nothing. That leaves the states that
are computed without noise, such as the level of an integrated random walk, which gain terms at every step. Such a state
becomes a variable, by a link without noise, once it has more than a few terms.

A chain whose variables have keys must make those that saved posteriors name. Its vector draws are deviations from their
means, and its states grow longer before they are linked. It is still banded, but the band is wider.

A step leaves sums and residuals on the heap that nothing reads again. So its new states are moved down to where it
began, and the rest is freed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from funfer.backends.binder import linear_forms, operations
from funfer.backends.binder.linear_forms import Form
from funfer.backends.binder.representation import Representation
from funfer.backends.binder.writer import BinderWriter, Staged
from funfer.backends.evaluator.heap import HeapArray, new_array, new_words
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import INT, Cell, Pointer, Value, View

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

    def advance(self, following: Sequence[Value], announce: Callable[[int], None]) -> None:
        """`announce` gets each state's number before it may become a variable.

        Scalars come first, since in format 1 the keys of their variables count those made before them in the step.
        """
        for number in sorted(range(len(following)), key=lambda number: self._representations[number].type.rank > 0):
            cell, state = self._cells[number], Staged(following[number], self._representations[number])
            announce(number)
            if state.kind != "gaussian" or state.representation.cased:
                cell.value = state.value
            elif not state.representation.type.rank:
                cell.value = self._shortened(state)
            else:
                with self._out.code.when(state.value != cell.value):
                    cell.value = self._shortened(state)

    @property
    def can_be_moved(self) -> bool:
        """Whether each state is a known scalar, a form, or an array of forms."""
        return all(
            not own.cased and (own.kind == "gaussian" or (own.kind == "known" and not own.type.rank))
            for own in self._representations
        )

    def move_down(self, floor: Value) -> Value:
        """Moves to the floor what the states have above it, and returns where that ends.

        They are first copied to the top of the heap, with the addresses that they will have.
        """
        code, binding = self._out.code, self._out.binding
        copies = binding.top
        for cell, own in zip(self._cells, self._representations, strict=True):
            if own.kind == "gaussian":
                cell.value = self._relocated(cell.value, own.type.rank, floor, shift=copies - floor)
        words = (binding.top - copies) >> 3
        _copy_words(code, Pointer.at(copies, INT), Pointer.at(floor, INT), words)
        return code.value(floor + 8 * words)

    def _relocated(self, address: Value, rank: int, floor: Value, shift: Value) -> Value:
        code, binding, moved = self._out.code, self._out.binding, self._out.code.cell(address)
        with code.when(address >= floor):
            if rank:
                array = View(HeapArray, address)
                copy = new_array(code, binding, array.length)
                for i in code.range(array.length):
                    copy.items[i] = self._relocated(array.items[i], rank - 1, floor, shift)
                copy.items = copy.items.address - shift
                moved.value = copy.address - shift
            else:
                words = linear_forms.size_in_words(View(Form, address))
                form = new_words(code, binding, words)
                _copy_words(code, Pointer.at(address, INT), form, words)
                moved.value = form.address - shift
        return moved.value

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


def _copy_words(code: Code, source: Pointer, target: Pointer, count: Value) -> None:
    """Upwards from the first, so the target may overlap the source from below."""
    for k in code.range(count):
        target[k] = source[k]
