"""The machine's arrays, for the primitives that take whole ones."""

from collections.abc import Iterator

from funfer.backends.llvm.values import REAL, Pointer, Value
from funfer.backends.sampling import delayed, machine
from funfer.backends.sampling.writer import FunctionWriter


class MachineMemory:
    def __init__(self, out: FunctionWriter) -> None:
        self._out = out

    def length(self, array: Value) -> Value:
        return machine.length(array)

    def items(self, array: Value) -> Pointer:
        return machine.words(array) + 1

    def real(self, word: Value) -> Value:
        out = self._out
        return delayed.number(out.code, out.m, word) if out.unit.survey.is_delaying else word.bits(REAL)

    def new_array(self, length: Value) -> Value:
        """Each word counts as a step, as each turn of a loop does."""
        out = self._out
        machine.spend(out.code, out.m, length, out.fault_site())
        return machine.new_array(out.code, out.m, length, out.fault_site()).address

    def steps(self, count: Value) -> Iterator[Value]:
        out = self._out
        for i in out.code.range(count):
            machine.stop_if_halted(out.code, out.m, out.fault_site())
            yield i
