"""Data as values."""

from collections.abc import Iterator
from itertools import pairwise

from funfer.backends.reference.terms import Value, compound, parts
from funfer.runtime import schema


def leaf_values(declaration: schema.Input, data: schema.Data) -> list[Value]:
    """One value per leaf, as Imp holds an input."""
    values = []
    for leaf, column in zip(schema.leaves(declaration.type), data.columns[declaration.name], strict=True):
        is_truth = leaf.type in (schema.Scalar("bool"), schema.Scalar("unit"))
        level: list[Value] = (column.values.astype(bool) if is_truth else column.values).tolist()
        for offsets in reversed(column.offsets):
            level = [compound(level[start:stop]) for start, stop in pairwise(offsets.tolist())]
        values.append(level[0])
    return values


def whole_value(declaration: schema.Input, data: schema.Data) -> Value:
    """An input as Fun holds it."""
    return _assemble(declaration.type, iter(leaf_values(declaration, data)))


def _assemble(type: schema.Type, leaves: Iterator[Value]) -> Value:
    match type:
        case schema.Tuple(items):
            return compound(_assemble(item, leaves) for item in items)
        case schema.Record(fields):
            return compound(_assemble(item, leaves) for _, item in fields)
        case schema.Array(item):
            columns = [parts(next(leaves)) for _ in schema.leaves(item)]
            return compound(_assemble(item, iter(row)) for row in zip(*columns, strict=True))
        case schema.Choice(_, cases):
            case = next(leaves)
            assert isinstance(case, int)
            payloads = [[] if payload is None else [_assemble(payload, leaves)] for _, payload in cases]
            return compound([case, *payloads[case]])
    return next(leaves)
