"""The table of primitive operations."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

# Each of `number`, `ordered` and `any` stands for one type throughout a signature. A `number` is `int` or `real`;
# `ordered` adds `bool`, ordered indexes and plain variants; `any` is a type that holds no function. A `vector` is a
# `real[]` or a `real[K]`, and `numbers` an array of `number`. `keys` are numbers or members, `positions` are an
# `int[]`, and a `matrix` is a `real[][]`.
Sort: TypeAlias = Literal[
    "bool", "int", "real", "number", "ordered", "any", "vector", "numbers", "keys", "positions", "matrix"
]


@dataclass(frozen=True)
class Primitive:
    name: str
    parameters: tuple[Sort, ...]
    result: Sort


# Those that only the prelude and the passes use:
# - `logsumexp` is log Σ exp xᵢ;
# - `argsort` gives the keys' positions in the keys' rising order, with equal keys in their own order and NaN first;
# - `cholesky` is the lower triangular L for which L Lᵀ = A, `solve` is A⁻¹ v, and `invert` is A⁻¹.
# A wrong shape is an error. So is a matrix that has no such result, if constants and data decide it; if chance does,
# the result is all NaN.
ON_MATRICES = {
    primitive.name: primitive
    for primitive in (
        Primitive("cholesky", ("matrix",), "matrix"),
        Primitive("solve", ("matrix", "vector"), "vector"),
        Primitive("invert", ("matrix",), "matrix"),
    )
}
ON_WHOLE_ARRAYS = ON_MATRICES | {
    "logsumexp": Primitive("logsumexp", ("vector",), "real"),
    "argsort": Primitive("argsort", ("keys",), "positions"),
}

NOT_SQUARE = "the matrix must be square, but has {found} rows and a row of {limit} items"
WRONG_RIGHT_SIDE = "the matrix has {found} rows, but the vector has {limit} items"
NOT_POSITIVE_DEFINITE = "the matrix must be symmetric and positive definite"
SINGULAR = "the matrix is singular, or too nearly so to solve with"

PRIMITIVES = ON_WHOLE_ARRAYS | {
    primitive.name: primitive
    for primitive in (
        *(Primitive(name, ("number", "number"), "number") for name in ("+", "-", "*", "/", "%")),
        *(Primitive(name, ("ordered", "ordered"), "ordered") for name in ("min", "max")),
        *(Primitive(name, ("ordered", "ordered"), "bool") for name in ("<", "<=", ">", ">=")),
        *(Primitive(name, ("any", "any"), "bool") for name in ("=", "<>")),
        *(Primitive(name, ("number",), "number") for name in ("negate", "abs")),
        *(Primitive(name, ("real",), "real") for name in ("exp", "log", "sqrt", "sin", "cos", "floor", "logistic")),
        *(Primitive(name, ("real",), "real") for name in ("tan", "tanh", "log10", "log1p", "expm1", "lgamma")),
        *(Primitive(name, ("real",), "real") for name in ("round", "gaussianCdf")),
        Primitive("atan2", ("real", "real"), "real"),
        Primitive("**", ("real", "real"), "real"),
        Primitive("not", ("bool",), "bool"),
        Primitive("real", ("int",), "real"),
        Primitive("int", ("real",), "int"),
        Primitive("dot", ("vector", "vector"), "real"),
        Primitive("sum", ("numbers",), "number"),
    )
}
