"""Keys for the variables that rows share, so that they are known again in a binding of other rows and more members.

A variable's key is a hash of the node that made it, and of the position in each loop around that node. The binder
does not key each variable. It starts a `KeyRange` before each shared node, and the runtime numbers the variables that
were made from there to the next range. Saved posteriors hold these keys, so they must never change.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from funfer.backends.binder.batchable import Splitting
from funfer.backends.evaluator.heap import push, records, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.hashing import GOLDEN, mix
from funfer.backends.llvm.values import Operand, Pointer, Value, View
from funfer.compiler.ir.graph import Factor, Node, Plate
from funfer.runtime.abi.binding import KeyRange
from funfer.runtime.abi.conjugates import Component


class VariableKeys:
    """`has_rows` has a word for each group of inputs, which is 0 if its rows are to be left out."""

    def __init__(self, code: Code, binding: View, splitting: Splitting, has_rows: Pointer) -> None:
        self._code, self._binding, self._splitting, self._has_rows = code, binding, splitting, has_rows
        self._scope = code.value(GOLDEN)

    @contextmanager
    def around(self, node: Node) -> Iterator[None]:
        """Surrounds the code of a node. What a gate or a plate makes after its body has a range of its own."""
        node_key = self._splitting.node_keys.get(node)
        if node in self._splitting.loops and self._splitting.node_keys:
            self.unshared()
            self._binding.is_in_rows = 1
            yield
            self._binding.is_in_rows = 0
        elif node_key is None:
            yield
        else:
            self._start_range(node_key)
            yield
            if not isinstance(node, Factor):
                self._start_range(~node_key)

    def unshared(self) -> None:
        """Starts a range of variables that have no keys."""
        if self._splitting.node_keys:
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
        if plate in self._splitting.node_keys:
            self._scope = mix(mix(outer, self._splitting.node_keys[plate]), position)
        yield
        self._scope = outer

    def _start_range(self, node_key: int) -> None:
        with self._code.when(self._binding.records_keys != 0):
            succeeded(_start_range(self._code, self._binding, self._scope, node_key))


@subroutine
def _start_range(code: Code, binding: View, scope: Value, node_key: Operand) -> int:
    """It takes the place of a last range in which nothing was made. A `node_key` of 0 gives no keys."""
    ranges, words = binding.key_ranges, len(KeyRange.fields)
    variables, choices = binding.variables, binding.sizes.count
    components = binding.components.count // len(Component.fields)
    with code.when(ranges.count > 0):
        last = records(ranges, KeyRange, ranges.count // words - 1)
        is_empty = (last.variables == variables) & (last.components == components) & (last.choices == choices)
        ranges.count -= is_empty.select(words, 0)
    started = View(KeyRange, push(code, binding, ranges, words))
    started.key = (code.value(node_key) == 0).select(0, mix(scope, node_key))
    started.variables, started.components, started.choices = variables, components, choices
    return 1
