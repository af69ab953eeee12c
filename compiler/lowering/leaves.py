"""Fun values as lowering sees them: trees whose leaves are Imp operands.

A tuple or a record is a Python tuple. A variant is the tuple of its case's position and of every case's payload, those
of the other cases being zeros. An array is the tree of its items with an array at each leaf.
"""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

from funfer.compiler.ir import anf, imp


@dataclass(frozen=True, eq=False)
class Closure:
    function: anf.Lambda
    scope: Scope
    recursive: bool = False
    name: str = ""


@dataclass(frozen=True)
class Distributions:
    """A value of type `t dist`: the family and parameter names at position `which`, with those `arguments`."""

    which: imp.Operand
    parameterisations: tuple[tuple[str, tuple[str, ...]], ...]
    arguments: tuple[Value, ...]


Value: TypeAlias = "imp.Operand | tuple[Value, ...] | Distributions | Closure"
Scope: TypeAlias = ChainMap[anf.Var, Value]


def leaves(value: Value) -> Iterator[imp.Operand]:
    match value:
        case imp.Location() | imp.Constant():
            yield value
        case tuple():
            for part in value:
                yield from leaves(part)
        case Distributions(which, _, arguments):
            yield which
            yield from leaves(arguments)


def size(value: Value) -> int:
    return sum(1 for _ in leaves(value))


def map_leaves(change: Callable[[imp.Operand], imp.Operand], value: Value) -> Value:
    match value:
        case imp.Location() | imp.Constant():
            return change(value)
        case tuple():
            return tuple(map_leaves(change, part) for part in value)
        case Distributions(which, parameterisations, arguments):
            return Distributions(
                change(which), parameterisations, tuple(map_leaves(change, part) for part in arguments)
            )
    return value


def with_leaves(value: Value, operands: Iterable[imp.Operand]) -> Value:
    remaining = iter(operands)
    return map_leaves(lambda _: next(remaining), value)


def zero(type: imp.Type) -> imp.Constant:
    return imp.Constant({"bool": False, "int": 0, "real": 0.0}[type.base], type)


def holds_function(value: Value) -> bool:
    return isinstance(value, Closure) or (isinstance(value, tuple) and any(map(holds_function, value)))


def parameterisations_in(value: Value) -> list[Distributions]:
    if isinstance(value, tuple):
        return [found for part in value for found in parameterisations_in(part)]
    return [value] if isinstance(value, Distributions) else []
