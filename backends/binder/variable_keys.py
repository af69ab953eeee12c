"""Keys for the variables that rows share, so that they are known again in a binding of other rows and more members.

A variable's key is a hash of what it means, which `meanings` gives as a word, and of the position in each loop around
it. The binder does not key each variable. It starts a `KeyRange` before each place that may make some, and the runtime
numbers those that were made from there to the next range. Saved posteriors hold these keys, so the hash may not change.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from funfer.backends.binder.batchable import Splitting
from funfer.backends.binder.linear_forms import Form
from funfer.backends.binder.writer import Staged
from funfer.backends.evaluator.heap import push, records, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.hashing import GOLDEN, mix
from funfer.backends.llvm.values import Operand, Pointer, Value, View
from funfer.compiler.ir.graph import Factor, Node, Plate
from funfer.compiler.ir.imp import Location
from funfer.runtime.abi.binding import KeyRange
from funfer.runtime.abi.conjugates import Component


class VariableKeys:
    """`has_rows` has a word for each group of inputs, which is 0 if its rows are to be left out."""

    def __init__(self, code: Code, binding: View, splitting: Splitting, has_rows: Pointer) -> None:
        self._code, self._binding, self._splitting, self._has_rows = code, binding, splitting, has_rows
        self._words, self._scope = splitting.words, code.value(GOLDEN)

    @contextmanager
    def around(self, node: Node) -> Iterator[None]:
        """Surrounds the code of a node. What a gate or a plate makes after its body has a range of its own."""
        if node in self._splitting.loops and self._words.during:
            self.unshared()
            self._binding.is_in_rows = 1
            yield
            self._binding.is_in_rows = 0
        else:
            self._start_range(self._words.during.get(node))
            yield
            self._start_range(self._words.after.get(node))

    def defining(self, value: Location) -> None:
        """Comes before a value is made a variable."""
        self._start_range(self._words.values.get(value))

    def shortening(self, state: Location) -> None:
        self._start_range(self._words.shortened.get(state))

    def terms_if_held(self, value: Location, otherwise: int) -> int:
        """How many terms a value may have without becoming a variable. A draw's noise makes it one anyway."""
        return 0 if value in self._words.held and value not in self._words.drawn else otherwise

    def measure(self, value: Location, form: Staged, scale: Staged | None) -> None:
        """Records where the value's variable is 0. If it is the u of c exp(u), c counts as a shift by log c."""
        code, ranges = self._code, self._binding.key_ranges
        if value in self._words.values or value in self._words.drawn:
            with code.when(self._binding.records_keys != 0):
                last = records(ranges, KeyRange, ranges.count // len(KeyRange.fields) - 1)
                shift = 0.0 if scale is None or scale.is_cased else code.intrinsic("log", scale.value)
                last.origin = View(Form, form.value).offset + shift

    def unshared(self) -> None:
        """Starts a range of variables that have no keys."""
        if self._words.during:
            self._start_range(0)

    def repeats(self, plate: Plate, count: Value) -> Value:
        group = self._splitting.loops.get(plate)
        return count if group is None else count * self._has_rows[group]

    def compared(self, check: Factor, length: Value) -> Value:
        """A length that a `same_length` compares. Rows that are left out count as none, as in the loops over them."""
        return length * self._has_rows[self._splitting.length_checks[check]]

    @contextmanager
    def repeat(self, plate: Plate, position: Value) -> Iterator[None]:
        outer = self._scope
        if plate in self._words.loops:
            self._scope = mix(mix(outer, self._words.loops[plate]), position)
        yield
        self._scope = outer

    def _start_range(self, word: int | None) -> None:
        if word is not None:
            with self._code.when(self._binding.records_keys != 0):
                succeeded(_start_range(self._code, self._binding, self._scope, word))


@subroutine
def _start_range(code: Code, binding: View, scope: Value, word: Operand) -> int:
    """It takes the place of a last range in which nothing was made. A `word` of 0 gives no keys."""
    ranges, words = binding.key_ranges, len(KeyRange.fields)
    variables, choices = binding.variables, binding.sizes.count
    components = binding.components.count // len(Component.fields)
    with code.when(ranges.count > 0):
        last = records(ranges, KeyRange, ranges.count // words - 1)
        is_empty = (last.variables == variables) & (last.components == components) & (last.choices == choices)
        ranges.count -= is_empty.select(words, 0)
    started = View(KeyRange, push(code, binding, ranges, words))
    started.key = (code.value(word) == 0).select(0, mix(scope, word))
    started.meaning, started.origin = word, 0.0
    started.variables, started.components, started.choices = variables, components, choices
    return 1
