"""The binder's memory. Every value is one 64-bit word: a number, a truth value, or the address of a record.

A subroutine that fails notes the fault in the binding and returns 0. Its caller passes the result through `succeeded`,
and so returns 0 as well. That is why subroutines return a number plus 1, or a leaf plus `ABOVE_FAULT`.
"""

from collections.abc import Iterator

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.runtime.abi.binding import BindFault
from funfer.runtime.native.structs import Ints, Struct

ABOVE_FAULT = 2  # a leaf may be 0 or −1
_FEW_STEPS = 16  # of a sort or a factorisation, which then takes milliseconds at most


class HeapArray(Struct):
    length: int
    items: Ints


def fail_if(code: Code, binding: View, condition: Value, fault: BindFault, **facts: Operand) -> None:
    with code.when(condition):
        binding.fault = fault
        for name, value in facts.items():
            setattr(binding, name, value)
        code.leave()


def succeeded(result: Value) -> Value:
    result.code.leave_if(result == 0)
    return result


def reserve(code: Code, binding: View, words: Operand) -> None:
    fail_if(code, binding, (binding.end - binding.top) >> 3 < words, BindFault.HEAP_FULL, found=words)


def allocate(code: Code, binding: View, words: Operand) -> Value:
    reserve(code, binding, words)
    address: Value = binding.top
    binding.top = address + 8 * words
    return address


def record(code: Code, binding: View, struct: type[Struct], **fields: Operand | Pointer) -> View:
    view = View(struct, allocate(code, binding, len(struct.fields)))
    for name, value in fields.items():
        setattr(view, name, value)
    return view


def new_words(code: Code, binding: View, count: Operand) -> Pointer:
    return Pointer.at(allocate(code, binding, count), INT)


def new_array(code: Code, binding: View, length: Operand) -> View:
    return record(code, binding, HeapArray, length=length, items=new_words(code, binding, length))


def push(code: Code, binding: View, buffer: View, words: Operand) -> Value:
    """The address of that many more words at the end of the buffer."""
    count = buffer.count
    fail_if(code, binding, buffer.room - count < words, BindFault.BUFFER_FULL, found=buffer.address, limit=words)
    buffer.count = count + words
    address: Value = (buffer.items + count).address
    return address


def records(buffer: View, struct: type[Struct], number: Operand) -> View:
    return View(struct, (buffer.items + number * len(struct.fields)).address)


def reals(array: Value) -> Pointer:
    items: Pointer = View(HeapArray, array).items
    return items.of(REAL)


class HeapMemory:
    """The heap's arrays, for the primitives that take whole ones."""

    def __init__(self, code: Code, binding: View) -> None:
        self._code, self._binding = code, binding

    def length(self, array: Value) -> Value:
        return self._code.value(View(HeapArray, array).length)

    def items(self, array: Value) -> Pointer:
        items: Pointer = View(HeapArray, array).items
        return items

    def real(self, word: Value) -> Value:
        return word.bits(REAL)

    def new_array(self, length: Value) -> Value:
        return new_array(self._code, self._binding, length).address

    def steps(self, count: Value) -> Iterator[Value]:
        for i in self._code.range(count):
            with self._code.when(count > _FEW_STEPS):
                self._code.leave_if(is_interrupted(self._code, every=4))
            yield i
