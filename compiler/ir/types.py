"""Fun's types once inference is done, so without type variables.

t ::= unit | bool | int | real | symbol | K | t * … * t | { l: t; … } | t[] | t[K] | V | t dist | t lazy | t -> t
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from funfer.runtime.schema import Index

__all__ = ["Index"]


@dataclass(frozen=True)
class Base:
    name: Literal["unit", "bool", "int", "real", "symbol"]


UNIT, BOOL, INT, REAL, SYMBOL = Base("unit"), Base("bool"), Base("int"), Base("real"), Base("symbol")


@dataclass(frozen=True)
class Tuple:
    items: tuple[Type, ...]


@dataclass(frozen=True)
class Record:
    """Records are structural, so the fields are sorted by name."""

    fields: tuple[tuple[str, Type], ...]


@dataclass(frozen=True)
class Array:
    item: Type
    index: Index | None = None


@dataclass(frozen=True)
class Variant:
    """A declared variant with payloads, or `option` or `list` of `argument`. One without payloads is an `Index`."""

    name: str
    argument: Type | None = None


@dataclass(frozen=True)
class Dist:
    item: Type


@dataclass(frozen=True)
class Lazy:
    item: Type


@dataclass(frozen=True)
class Function:
    parameter: Type
    result: Type


Type: TypeAlias = Base | Index | Tuple | Record | Array | Variant | Dist | Lazy | Function
Cases: TypeAlias = tuple[tuple[str, Type | None], ...]


def cases(variant: Variant, declared: Mapping[str, Cases]) -> Cases:
    """Each case's name and payload, in order."""
    if variant.argument is None:
        return declared[variant.name]
    if variant.name == "option":
        return ("None", None), ("Some", variant.argument)
    return ("[]", None), ("::", Tuple((variant.argument, variant)))


def is_distribution(type: Type) -> bool:
    """Whether it is the variant that stands for a `dist`, whose name no model can declare."""
    return isinstance(type, Variant) and type.name.startswith("dist<")


def component(type: Type, position: int) -> Type:
    """As `components(type)[position]`, in a time that does not grow with a record."""
    return type.fields[position][1] if isinstance(type, Record) else components(type)[position]


def components(type: Type) -> tuple[Type, ...]:
    """Of a tuple or a record."""
    if isinstance(type, Record):
        return tuple(part for _, part in type.fields)
    assert isinstance(type, Tuple)
    return type.items
