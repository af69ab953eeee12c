"""Data as values, and outcomes as the tables of results."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from funfer.backends.enumeration.translation import Tags
from funfer.backends.enumeration.values import Nodes, Value, node_of, part, unpack
from funfer.backends.outcomes import Outcomes, numbered
from funfer.backends.shapes import Shape, spell
from funfer.compiler.ir import anf, types
from funfer.runtime import schema


def input_value(given: anf.Input, program: anf.Program, data: schema.Data, nodes: Nodes, tags: Tags) -> Value:
    def column(type: types.Type, rank: int, leaves: Iterator[schema.Column]) -> list[Value]:
        """All the values of a type that lies inside that many arrays."""
        match type:
            case types.Tuple() | types.Record():
                parts = [column(item, rank, leaves) for item in types.components(type)]
                return [nodes.pack(tags[type, 0], row) for row in zip(*parts, strict=True)]
            case types.Array(item):
                # Every leaf below has the offsets of this array.
                first = next(leaves)
                items = column(item, rank + 1, _after(first, leaves))
                bounds = pairwise(first.offsets[rank].tolist())
                return [nodes.pack(tags[type, 0], tuple(items[start:stop])) for start, stop in bounds]
            case types.Variant():
                cases = next(leaves).values.tolist()
                declared = types.cases(type, program.variants)
                payloads = [[] if payload is None else column(payload, rank, leaves) for _, payload in declared]
                return [nodes.pack(tags[type, case], tuple(payloads[case][i : i + 1])) for i, case in enumerate(cases)]
        values = next(leaves).values
        if type == types.UNIT:
            return [None] * len(values)
        return list((values.astype(bool) if type == types.BOOL else values).tolist())

    return column(given.variable.type, 0, iter(data.columns[given.declaration.name]))[0]


def _after(first: schema.Column, rest: Iterator[schema.Column]) -> Iterator[schema.Column]:
    yield first
    while (column := next(rest, None)) is not None:
        yield column


def table(shape: Shape, values: Sequence[Value], program: anf.Program, data: schema.Data) -> Outcomes:
    """A row for each of the program's values."""
    rows, offsets = [[value] for value in values], []
    type, path = program.body.value.type, iter(shape.path)
    while isinstance(type, types.Array | types.Tuple | types.Record):
        if isinstance(type, types.Array):
            lengths = {tuple(len(node_of(array).parts) for array in row) for row in rows}
            if len(lengths) > 1:
                raise shape.ragged()
            offsets.append(np.cumsum([0, *lengths.pop()], dtype=np.int64))
            rows, type = [[item for array in row for item in unpack(array)] for row in rows], type.item
        else:
            position = next(path)
            rows, type = [[part(value, position) for value in row] for row in rows], types.components(type)[position]
    texts: dict[str, int] = {}
    if shape.is_spelled:
        distinct = dict.fromkeys(value for row in rows for value in row)
        spelled = {value: spell(_words(value, shape.type, program), shape.type, program, data) for value in distinct}
        texts = numbered(spelled.values())
        rows = [[texts[spelled[value]] for value in row] for row in rows]
    items = np.array(rows, np.float64 if shape.type == types.REAL else np.int64)
    return Outcomes(shape, tuple(offsets), items, tuple(texts))


def _words(value: Value, type: types.Type, program: anf.Program) -> Iterator[Value]:
    pending = [(value, type)]
    while pending:
        value, type = pending.pop()
        match type:
            case types.Tuple() | types.Record():
                pending += reversed(list(zip(unpack(value), types.components(type), strict=True)))
            case types.Array(item):
                yield len(items := unpack(value))
                pending += ((one, item) for one in reversed(items))
            case types.Variant():
                yield (case := node_of(value).tag.case)
                if (payload := types.cases(type, program.variants)[case][1]) is not None:
                    pending.append((part(value, 0), payload))
            case _ if type != types.UNIT:
                yield value
