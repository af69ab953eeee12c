"""The primitives that take whole arrays, as `compiler/ir/primitives.py` defines them, for any layout of arrays."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from funfer.backends.llvm.arithmetic import maximum
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import INT, REAL, Pointer, Type, Value
from funfer.backends.numerics import factorisations, libm, sorting, special
from funfer.backends.numerics.primitives import Check
from funfer.compiler.ir.primitives import NOT_POSITIVE_DEFINITE, NOT_SQUARE, SINGULAR, WRONG_RIGHT_SIDE


class Memory(Protocol):
    """How an engine holds arrays. Each item is a word, and an array in another is its address."""

    def length(self, array: Value) -> Value: ...

    def items(self, array: Value) -> Pointer: ...

    def real(self, word: Value) -> Value: ...

    def new_array(self, length: Value) -> Value: ...

    def steps(self, count: Value) -> Iterator[Value]:
        """A loop whose turns may be long, and which stops if the engine is interrupted."""


def weight(log_weight: Value, log_unit: Value) -> Value:
    """A log weight that is no number is that of a case with a parameter out of range, which has no weight."""
    difference = log_weight - log_unit
    exp = libm.exp if difference.type.lanes == 1 else special.exp
    return (difference == difference).select(exp(difference), 0.0)


def log_sum_exp(
    code: Code, first: Value, stop: Value, item: Callable[[Value], Value], type: Type = REAL, skips_nan: bool = False
) -> Value:
    """It is taken about the largest item, and is −∞ if that is."""
    largest, total, beyond = code.cell(-math.inf, type), code.cell(0.0, type), code.cell(0.0, type)
    for i in code.range(first, stop):
        x = item(i)
        largest.value = code.value(maximum(x, largest.value))
        if not skips_nan:
            beyond.value += (x < math.inf).select(0.0, x)
    centre = largest.value
    for i in code.range(first, stop):
        total.value += weight(item(i), centre)
    result = centre + (libm.log if type.lanes == 1 else special.log)(total.value)
    return result if skips_nan else (beyond.value == 0.0).select(result, beyond.value)


class ArrayPrimitives:
    """`is_decided` says that constants and data decide the first operand."""

    def __init__(self, code: Code, memory: Memory, check: Check, is_decided: bool) -> None:
        self._code, self._memory, self._check, self._is_decided = code, memory, check, is_decided

    def compute(self, op: str, operands: Sequence[Value], holds_reals: bool) -> Value:
        code, memory, array = self._code, self._memory, operands[0]
        match op:
            case "logsumexp":
                items = memory.items(array)
                return log_sum_exp(code, code.value(0), memory.length(array), lambda i: memory.real(items[i]))
            case "argsort":
                return self._argsort(array, holds_reals)
            case "cholesky":
                return self._cholesky(array)
            case "solve":
                return self._solve(*operands)
            case "invert":
                return self._invert(array)
        raise ValueError(f"no such operation: {op}")

    def _room(self, words: Value, type: Type) -> Pointer:
        return self._memory.items(self._memory.new_array(words)).of(type)

    def _argsort(self, keys: Value, holds_reals: bool) -> Value:
        memory, count = self._memory, self._memory.length(keys)
        order, given = memory.new_array(count), memory.items(keys)
        positions = memory.items(order)
        for i in self._code.range(count):
            positions[i] = sorting.sort_key(memory.real(given[i]) if holds_reals else given[i])
        sorting.argsort(self._code, positions, self._room(sorting.ROOM_PER_ITEM * count, INT), memory.steps, count)
        return order

    def _copy(self, vector: Value, target: Pointer) -> None:
        items = self._memory.items(vector)
        for j in self._code.range(self._memory.length(vector)):
            target[j] = self._memory.real(items[j])

    def _flat(self, matrix: Value) -> Pointer:
        """A copy of a square matrix, row after row."""
        code, memory = self._code, self._memory
        n, rows = memory.length(matrix), memory.items(matrix)
        for i in code.range(n):
            self._check(memory.length(rows[i]) == n, NOT_SQUARE, n, memory.length(rows[i]))
        flat = self._room(n * n, REAL)
        for i in memory.steps(n):
            self._copy(rows[i], flat + i * n)
        return flat

    def _vector(self, n: Value, entry: Callable[[Value], Value], exists: Value) -> Value:
        vector = self._memory.new_array(n)
        entries = self._memory.items(vector).of(REAL)
        for j in self._code.range(n):
            entries[j] = exists.select(entry(j), math.nan)
        return vector

    def _matrix(self, n: Value, entry: Callable[[Value, Value], Value], exists: Value) -> Value:
        matrix = self._memory.new_array(n)
        for i in self._code.range(n):
            self._memory.items(matrix)[i] = self._vector(n, lambda j: entry(i, j), exists)  # noqa: B023
        return matrix

    def _cholesky(self, matrix: Value) -> Value:
        n, source = self._memory.length(matrix), self._flat(matrix)
        factor = self._room(n * n, REAL)
        exists = factorisations.cholesky(self._code, source, factor, n, self._memory.steps)
        if self._is_decided:
            self._check(exists, NOT_POSITIVE_DEFINITE)
        return self._matrix(n, lambda i, j: factor[i * n + j], exists)

    def _factorised(self, matrix: Value) -> tuple[Pointer, Pointer, Value]:
        """The LU factors, their swaps, and whether they exist."""
        n, factors = self._memory.length(matrix), self._flat(matrix)
        swaps = self._room(n, INT)
        exists = factorisations.lu(self._code, factors, swaps, self._room(n, REAL), n, self._memory.steps)
        if self._is_decided:
            self._check(exists, SINGULAR)
        return factors, swaps, exists

    def _solve(self, matrix: Value, right_side: Value) -> Value:
        n, given = self._memory.length(matrix), self._memory.length(right_side)
        self._check(given == n, WRONG_RIGHT_SIDE, n, given)
        factors, swaps, exists = self._factorised(matrix)
        x = self._room(n, REAL)
        self._copy(right_side, x)
        with self._code.when(exists):
            factorisations.solve(self._code, factors, swaps, x, n)
        return self._vector(n, x.__getitem__, exists)

    def _invert(self, matrix: Value) -> Value:
        """Column j of the inverse solves A x = eⱼ."""
        code, n = self._code, self._memory.length(matrix)
        factors, swaps, exists = self._factorised(matrix)
        columns = self._room(n * n, REAL)
        for j in self._memory.steps(exists.select(n, 0)):
            for i in code.range(n):
                columns[j * n + i] = (i == j).select(1.0, 0.0)
            factorisations.solve(code, factors, swaps, columns + j * n, n)
        return self._matrix(n, lambda i, j: columns[j * n + i], exists)
