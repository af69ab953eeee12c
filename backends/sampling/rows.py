"""Native code that writes a run's results to the output, for `samples` to read.

A row holds a weight, the run's counts of atoms and densities, and then each result: its items, with the length of every
array before the items in it.
"""

from collections.abc import Sequence

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import Operand, Value, View
from funfer.backends.sampling.machine import RunStatus, length, require, words
from funfer.backends.sampling.writer import Unit
from funfer.backends.shapes import Shape, shapes
from funfer.compiler.ir import types

# The words before a row's results, and the size of the cache of texts that have been written.
HEADER, SEEN = 3, 2**12


def _append(code: Code, m: View, word: Operand) -> None:
    output = m.output
    require(code, m, output.used < output.room, RunStatus.NO_OUTPUT)
    output.rows[output.used] = code.value(word).bits()
    output.used += 1


def report(unit: Unit, code: Code, m: View, value: Value) -> None:
    """An item that is reported as text is a hash. At first sight it joins `texts`, with its result and its size."""
    structure, output = unit.structure, m.output

    def text(number: int, shape: Shape, word: Value) -> Value:
        hashed = structure.hash(code, m, shape.type, code.value(unit.salt()), word, 0) | 1
        with code.when(output.seen[(hashed >> 1) & SEEN - 1] != hashed):
            output.seen[(hashed >> 1) & SEEN - 1], start = hashed, output.texts_used
            for head in (hashed, number, 0):
                structure.write(code, m, types.INT, code.value(head), 0)
            structure.write(code, m, shape.type, word, 0)
            output.texts[start + 2] = output.texts_used - start
        return hashed

    def part(number: int, shape: Shape, word: Value, type: types.Type, path: Sequence[int]) -> None:
        if isinstance(type, types.Array):
            _append(code, m, length(word))
            for i in code.range(length(word)):
                part(number, shape, words(word)[i + 1], type.item, path)
        elif path:
            part(number, shape, words(word)[path[0]], types.components(type)[path[0]], path[1:])
        elif shape.is_spelled:
            _append(code, m, text(number, shape, word))
        else:
            _append(code, m, structure.number(code, m, word) if type == types.REAL else word)

    for head in (m.outermost.log_weight, m.outermost.atoms, m.outermost.densities):
        _append(code, m, head)
    for number, shape in enumerate(shapes(unit.program)):
        part(number, shape, value, unit.program.body.value.type, shape.path)
    output.count += 1
