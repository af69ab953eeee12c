"""What the setup does for `Cases`, `reach`, `group` and `rows_by`."""

from collections.abc import Callable, Sequence

from funfer.backends.distributions.record import Unbounded
from funfer.backends.distributions.table import record_for
from funfer.backends.evaluator.heap import HeapArray, new_array, new_words
from funfer.backends.llvm.arithmetic import minimum
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import INT, REAL, Value, View

MOST_CHOICES = 64  # on one path
_REACH_IN_SDS = 20.0  # which leaves out at most e⁻²⁰⁰ of a count's prior
_TOO_MANY_CASES = 2.0**40


class Odometer:
    """The choices of a path. The next path changes the last one that has values left, and forgets those after it."""

    def __init__(self, code: Code) -> None:
        self._code = code
        self._values, self._counts = code.scratch(INT, MOST_CHOICES), code.scratch(INT, MOST_CHOICES)
        self.made, self._fixed = code.cell(0), code.cell(0)
        self.has_more = code.cell(True)

    def choose(self, count: Value) -> Value:
        """There must be room for one more."""
        at = self.made.value
        with self._code.when(at >= self._fixed.value):
            self._values[at], self._counts[at] = 0, count
        self.made.value = at + 1
        return self._values[at]

    def advance(self) -> None:
        self.has_more.value = False
        with self._code.skippable() as stop_if:
            for at in self._code.range(self.made.value - 1, -1, -1):
                self._values[at] += 1
                self._fixed.value = at + 1
                self.has_more.value = self._values[at] < self._counts[at]
                stop_if(self.has_more.value)
        self.made.value = 0


class GrowingArray:
    def __init__(self, code: Code, run: View) -> None:
        self._code, self._run, self._room = code, run, code.cell(0)
        self.array = new_array(code, run, 0)

    def append(self, item: Value) -> None:
        code, array = self._code, self.array
        length = array.length
        with code.when(length == self._room.value):
            self._room.value = 2 * length + 4
            items = new_words(code, self._run, self._room.value)
            for i in code.range(length):
                items[i] = array.items[i]
            array.items = items
        array.items[length], array.length = item.bits(), length + 1


def grouped(code: Code, run: View, arrays: Sequence[Value], spend: Callable[[Value], None]) -> Value:
    """The groups are in the order of their first members. `spend` is told of the work of finding each."""
    columns = [View(HeapArray, array) for array in arrays]
    count = columns[0].length
    is_grouped, groups = new_words(code, run, count), GrowingArray(code, run)
    for i in code.range(count):
        is_grouped[i] = 0
    for first in code.range(count):
        with code.when(is_grouped[first] == 0):
            spend(count >> 4)
            members = GrowingArray(code, run)
            for other in code.range(first, count):
                is_same = code.value(True)
                for column in columns:
                    is_same &= column.items[other] == column.items[first]
                with code.when(is_same):
                    is_grouped[other] = 1
                    members.append(other)
            groups.append(members.array.address)
    return groups.array.address


def rows_by(code: Code, run: View, keys: Value, count: Value) -> Value:
    """A counting sort. Every key must be from 0 to `count` − 1."""
    rows, lists = View(HeapArray, keys), new_array(code, run, (count > 0).select(count, 0))

    def list_of(key: Value) -> View:
        return View(HeapArray, lists.items[key])

    for key in code.range(count):
        lists.items[key] = new_array(code, run, 0).address
    for row in code.range(rows.length):
        list_of(rows.items[row]).length += 1
    for key in code.range(count):
        own = list_of(key)
        own.items, own.length = new_words(code, run, own.length), 0
    for row in code.range(rows.length):
        own = list_of(rows.items[row])
        own.items[own.length] = row
        own.length += 1
    return lists.address


def reach(code: Code, detail: Sequence[str], parameters: Sequence[Value]) -> Value:
    count = record_for(detail)(*(parameter.to(REAL) for parameter in parameters))
    assert isinstance(count, Unbounded)
    last = code.value(count.reach(_REACH_IN_SDS, uncertainty=code.value(0.0)))
    return code.value(minimum((last >= 0.0).select(last, 0.0), _TOO_MANY_CASES)).to(INT) + 2
