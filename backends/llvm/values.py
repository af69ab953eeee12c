"""Traced values: Python operators on them append LLVM instructions to the function being written."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from struct import pack
from typing import Any, Protocol, TypeAlias

from funfer.runtime.native.structs import Ids, Ints, Reals, Struct


@dataclass(frozen=True)
class Type:
    """A scalar, or with several `lanes` a vector that LLVM fits to the host's registers."""

    scalar: str
    lanes: int = 1

    def __str__(self) -> str:
        return self.scalar if self.lanes == 1 else f"<{self.lanes} x {self.scalar}>"

    def like(self, other: Type) -> Type:
        return Type(self.scalar, other.lanes)


REAL, INT, ID, BOOL = Type("double"), Type("i64"), Type("i32"), Type("i1")


class InstructionSink(Protocol):
    """The function that a value belongs to, as far as formulas need it. `code.Code` is the one implementation."""

    module: dict[str, str]

    def do(self, instruction: str) -> None: ...
    def emit(self, type: Type, instruction: str) -> Value: ...
    def value(self, operand: Operand, type: Type | None = None) -> Value: ...
    def intrinsic(self, name: str, *operands: Operand, returns: Type | None = None) -> Value: ...
    def cell(self, start: Operand, type: Type | None = None) -> Cell: ...
    def when(self, condition: Value) -> AbstractContextManager[None]: ...
    def repeat(self, condition: Callable[[], Value]) -> AbstractContextManager[None]: ...
    def range(self, first: Operand, stop: Operand | None = None, step: int = 1) -> Iterator[Value]: ...
    def leave_if(self, condition: Value, result: Operand = 0) -> None: ...


def type_of(*operands: Operand) -> Type:
    """The type in which the operands meet: a Python number follows a traced value, and a scalar a vector."""
    traced = [operand.type for operand in operands if isinstance(operand, Value)]
    if traced:
        return max(traced, key=lambda type: type.lanes)
    if any(isinstance(operand, float) for operand in operands):
        return REAL
    return BOOL if isinstance(operands[0], bool) else INT


def spell(operand: Operand, type: Type) -> str:
    """The operand as LLVM text of that type."""
    if isinstance(operand, Value):
        if operand.type.scalar != type.scalar or operand.type.lanes not in (1, type.lanes):
            raise TypeError(f"{operand.type} where {type} is needed")
        return operand.name if operand.type == type else operand.broadcast(type.lanes).name
    if type.lanes > 1:
        return f"splat ({type.scalar} {spell(operand, Type(type.scalar))})"
    if type == REAL:
        return "0x" + pack(">d", operand).hex().upper()
    if isinstance(operand, float):
        raise TypeError(f"{operand} where {type} is needed")
    return str(int(operand))


class Value:
    """A number or a truth value. Integers are signed and wrap; `//` and `%` truncate, as in Fun."""

    __slots__ = ("code", "name", "type")
    __array_ufunc__ = None

    def __init__(self, code: InstructionSink, type: Type, name: str) -> None:
        self.code, self.type, self.name = code, type, name

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("a traced value is not known until the code runs")

    @property
    def is_real(self) -> bool:
        return self.type.scalar == "double"

    def _binary(self, on_reals: str, on_ints: str, left: Operand, right: Operand) -> Value:
        type, instruction = type_of(left, right), on_reals if self.is_real else on_ints
        result = BOOL.like(type) if "cmp" in instruction else type
        return self.code.emit(result, f"{instruction} {type} {spell(left, type)}, {spell(right, type)}")

    def __add__(self, other: Operand) -> Value:
        return self._binary("fadd", "add", self, other)

    def __sub__(self, other: Operand) -> Value:
        return self._binary("fsub", "sub", self, other)

    def __rsub__(self, other: Operand) -> Value:
        return self._binary("fsub", "sub", other, self)

    def __mul__(self, other: Operand) -> Value:
        return self._binary("fmul", "mul", self, other)

    def __truediv__(self, other: Operand) -> Value:
        return self._binary("fdiv", "fdiv", self, other)

    def __rtruediv__(self, other: Operand) -> Value:
        return self._binary("fdiv", "fdiv", other, self)

    def __floordiv__(self, other: Operand) -> Value:
        return self._binary("sdiv", "sdiv", self, other)

    def __mod__(self, other: Operand) -> Value:
        return self._binary("frem", "srem", self, other)

    def __and__(self, other: Operand) -> Value:
        return self._binary("and", "and", self, other)

    def __or__(self, other: Operand) -> Value:
        return self._binary("or", "or", self, other)

    def __xor__(self, other: Operand) -> Value:
        return self._binary("xor", "xor", self, other)

    def __lshift__(self, other: Operand) -> Value:
        return self._binary("shl", "shl", self, other)

    def __rshift__(self, other: Operand) -> Value:
        """Shifts zeros in."""
        return self._binary("lshr", "lshr", self, other)

    __radd__, __rmul__, __rand__, __ror__ = __add__, __mul__, __and__, __or__

    def __lt__(self, other: Operand) -> Value:
        return self._binary("fcmp olt", "icmp slt", self, other)

    def __le__(self, other: Operand) -> Value:
        return self._binary("fcmp ole", "icmp sle", self, other)

    def __gt__(self, other: Operand) -> Value:
        return self._binary("fcmp ogt", "icmp sgt", self, other)

    def __ge__(self, other: Operand) -> Value:
        return self._binary("fcmp oge", "icmp sge", self, other)

    def __eq__(self, other: Operand) -> Value:  # type: ignore[override]
        return self._binary("fcmp oeq", "icmp eq", self, other)

    def __ne__(self, other: Operand) -> Value:  # type: ignore[override]
        return self._binary("fcmp une", "icmp ne", self, other)

    def __neg__(self) -> Value:
        return self.code.emit(self.type, f"fneg {self}") if self.is_real else 0 - self

    def __invert__(self) -> Value:
        return self ^ -1

    def __abs__(self) -> Value:
        return self.code.intrinsic("fabs", self) if self.is_real else (self < 0).select(-self, self)

    def select(self, then: Operand, otherwise: Operand) -> Value:
        type = type_of(then, otherwise)
        type = Type(type.scalar, max(type.lanes, self.type.lanes))
        return self.code.emit(type, f"select {self}, {type} {spell(then, type)}, {type} {spell(otherwise, type)}")

    def to(self, scalar: Type) -> Value:
        """The same number in another type. A real is truncated, and clipped to the integers' range."""
        type = scalar.like(self.type)
        if type == self.type:
            return self
        if scalar == BOOL:
            return self != 0
        if self.is_real:
            return self.code.intrinsic("fptosi.sat", self, returns=type)
        if self.type.scalar == "i1":
            return self._cast("uitofp" if scalar == REAL else "zext", type)
        return self._cast({REAL: "sitofp", INT: "sext", ID: "trunc"}[scalar], type)

    def bits(self, scalar: Type = INT) -> Value:
        """The same 64 bits read as another type, a truth value being 0 or 1."""
        if "i1" in (self.type.scalar, scalar.scalar) or self.type.scalar == scalar.scalar:
            return self.to(scalar)
        return self._cast("bitcast", scalar.like(self.type))

    def _cast(self, instruction: str, type: Type) -> Value:
        return self.code.emit(type, f"{instruction} {self} to {type}")

    def shuffle(self, lanes: list[int], other: Value | None = None) -> Value:
        """The given lanes of this vector followed by the other."""
        mask = ", ".join(f"i32 {lane}" for lane in lanes)
        second = self if other is None else other
        text = f"shufflevector {self}, {second}, <{len(lanes)} x i32> <{mask}>"
        return self.code.emit(Type(self.type.scalar, len(lanes)), text)

    def lane(self, position: int) -> Value:
        if self.type.lanes == 1:
            return self
        return self.code.emit(Type(self.type.scalar), f"extractelement {self}, i32 {position}")

    def with_lane(self, position: int, item: Value) -> Value:
        return self.code.emit(self.type, f"insertelement {self}, {item}, i32 {position}")

    def beside(self, other: Operand) -> Value:
        """The vector of two scalars."""
        pair = self.broadcast(2)
        return self.code.emit(pair.type, f"insertelement {pair}, {self.type} {spell(other, self.type)}, i32 1")

    def broadcast(self, lanes: int) -> Value:
        type = Type(self.type.scalar, lanes)
        if lanes == 1:
            return self
        return self.code.emit(type, f"insertelement {type} poison, {self}, i32 0").shuffle([0] * lanes)

    def any(self) -> Value:
        if self.type.lanes == 1:
            return self
        return self._cast("bitcast", Type(f"i{self.type.lanes}")) != 0

    def total(self) -> Value:
        """The sum of the lanes, always in the same order."""
        return self._reduced(Value.__add__)

    def largest(self) -> Value:
        return self._reduced(lambda first, second: (first > second).select(first, second))

    def _reduced(self, join: Callable[[Value, Value], Value]) -> Value:
        value = self
        while (half := value.type.lanes // 2) > 1:
            value = join(value.shuffle(list(range(half))), value.shuffle(list(range(half, 2 * half))))
        return value if value.type.lanes == 1 else join(value.lane(0), value.lane(1))


Operand: TypeAlias = Value | float


class Pointer:
    """An array in memory. Items of 32 bits are read as, and written from, integers of 64."""

    def __init__(self, code: InstructionSink, item: Type, name: str) -> None:
        self.code, self.item, self.name = code, item, name

    @staticmethod
    def at(address: Value, item: Type) -> Pointer:
        return Pointer(address.code, item, address.code.emit(Type("ptr"), f"inttoptr {address} to ptr").name)

    @property
    def address(self) -> Value:
        return self.code.emit(INT, f"ptrtoint ptr {self.name} to i64")

    def of(self, item: Type) -> Pointer:
        return Pointer(self.code, item, self.name)

    def lanes(self, lanes: int) -> Pointer:
        """The same memory, as vectors."""
        return self.of(Type(self.item.scalar, lanes))

    def __add__(self, position: Operand) -> Pointer:
        text = f"getelementptr {self.item}, ptr {self.name}, i64 {spell(position, INT)}"
        return Pointer(self.code, self.item, self.code.emit(Type("ptr"), text).name)

    def prefetch(self, is_streamed: bool = False) -> None:
        """A hint, which may point anywhere. What `is_streamed` is wanted later, and waits in the second cache."""
        self.code.module.setdefault("@llvm.prefetch.p0", "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
        self.code.do(f"call void @llvm.prefetch.p0(ptr {self.name}, i32 0, i32 {2 if is_streamed else 3}, i32 1)")

    def __getitem__(self, position: Operand) -> Value:
        value = self.code.emit(self.item, f"load {self.item}, ptr {(self + position).name}, align 4")
        return value.to(INT) if self.item.scalar == "i32" else value

    def __setitem__(self, position: Operand, value: Operand) -> None:
        if self.item.scalar == "i32" and isinstance(value, Value):
            value = value.to(ID)
        self.code.do(f"store {self.item} {spell(value, self.item)}, ptr {(self + position).name}, align 4")


class Cell:
    """A variable that can be assigned, for values that cross branches and loops."""

    def __init__(self, memory: Pointer) -> None:
        self._memory = memory

    @property
    def value(self) -> Value:
        return self._memory[0]

    @value.setter
    def value(self, value: Operand) -> None:
        self._memory[0] = value


_ITEMS = {Reals: REAL, Ints: INT, Ids: ID}


class View:
    """A struct as native code sees it: reading an attribute loads the field, and assigning one stores it."""

    struct: type[Struct]
    address: Value

    def __init__(self, struct: type[Struct], address: Value) -> None:
        self.__dict__.update(struct=struct, address=address)

    def _slot(self, name: str) -> Pointer:
        item = REAL if self.struct.fields[name] is float else INT
        return Pointer.at(self.address, item) + list(self.struct.fields).index(name)

    def __getattr__(self, name: str) -> Any:
        kind, value = self.struct.fields[name], self._slot(name)[0]
        if kind in _ITEMS:
            return Pointer.at(value, _ITEMS[kind])
        return View(kind, value) if issubclass(kind, Struct) else value

    def __setattr__(self, name: str, value: Operand | Pointer | View) -> None:
        self._slot(name)[0] = value.address if isinstance(value, Pointer | View) else value
