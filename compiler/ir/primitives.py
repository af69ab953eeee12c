"""The table of primitive operations."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

# Each of `number`, `ordered` and `any` stands for one type throughout a signature. A `number` is `int` or `real`;
# `ordered` adds `bool`, ordered indexes and plain variants; `any` is a type that holds no function. A `vector` is a
# `real[]` or a `real[K]`, and `numbers` an array of `number`.
Sort: TypeAlias = Literal["bool", "int", "real", "number", "ordered", "any", "vector", "numbers"]


@dataclass(frozen=True)
class Primitive:
    name: str
    parameters: tuple[Sort, ...]
    result: Sort


PRIMITIVES = {
    primitive.name: primitive
    for primitive in (
        *(Primitive(name, ("number", "number"), "number") for name in ("+", "-", "*", "/", "%")),
        *(Primitive(name, ("ordered", "ordered"), "ordered") for name in ("min", "max")),
        *(Primitive(name, ("ordered", "ordered"), "bool") for name in ("<", "<=", ">", ">=")),
        *(Primitive(name, ("any", "any"), "bool") for name in ("=", "<>")),
        *(Primitive(name, ("number",), "number") for name in ("negate", "abs")),
        *(Primitive(name, ("real",), "real") for name in ("exp", "log", "sqrt", "sin", "cos", "floor", "logistic")),
        Primitive("**", ("real", "real"), "real"),
        Primitive("not", ("bool",), "bool"),
        Primitive("real", ("int",), "real"),
        Primitive("int", ("real",), "int"),
        Primitive("dot", ("vector", "vector"), "real"),
        Primitive("sum", ("numbers",), "number"),
    )
}
