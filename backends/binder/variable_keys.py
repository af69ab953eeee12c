"""Naming the variables that rows share, so that they are known again in a binding of other rows and more members.

A variable's key comes from the node that made it, and from the position in each loop around that.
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
    """`has_rows` is a word for each group."""

    def __init__(self, code: Code, binding: View, splitting: Splitting, has_rows: Pointer) -> None:
        self._code, self._binding, self._splitting, self._has_rows = code, binding, splitting, has_rows
        self._scope = code.value(GOLDEN)

    @contextmanager
    def around(self, node: Node) -> Iterator[None]:
        salt = self._splitting.salts.get(node)
        if node in self._splitting.loops and self._splitting.salts:
            self.unshared()
            self._binding.is_in_rows = 1
            yield
            self._binding.is_in_rows = 0
        elif salt is None:
            yield
        else:
            self._mark(salt)
            yield
            if not isinstance(node, Factor):
                self._mark(~salt)

    def unshared(self) -> None:
        if self._splitting.salts:
            self._mark(0)

    def repeats(self, plate: Plate, count: Value) -> Value:
        group = self._splitting.loops.get(plate)
        return count if group is None else count * self._has_rows[group]

    @contextmanager
    def repeat(self, plate: Plate, position: Value) -> Iterator[None]:
        outer = self._scope
        if plate in self._splitting.salts:
            self._scope = mix(mix(outer, self._splitting.salts[plate]), position)
        yield
        self._scope = outer

    def _mark(self, salt: int) -> None:
        with self._code.when(self._binding.records_keys != 0):
            succeeded(_mark(self._code, self._binding, self._scope, salt))


@subroutine
def _mark(code: Code, binding: View, scope: Value, salt: Operand) -> int:
    """It takes the place of a last mark that has named nothing."""
    marks, counts = (
        binding.key_ranges,
        (binding.variables, binding.components.count // len(Component.fields), binding.sizes.count),
    )
    with code.when(marks.count > 0):
        last = records(marks, KeyRange, marks.count // len(KeyRange.fields) - 1)
        is_idle = (last.variables == counts[0]) & (last.components == counts[1]) & (last.choices == counts[2])
        marks.count -= is_idle.select(len(KeyRange.fields), 0)
    mark = View(KeyRange, push(code, binding, marks, len(KeyRange.fields)))
    mark.key = (code.value(salt) == 0).select(0, mix(scope, salt))
    mark.variables, mark.components, mark.choices = counts
    return 1
