"""An input that has been read, as plain Python again: to be stored as JSON, and read back."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from funfer.runtime.data.columns import by_part, reorder, unnest
from funfer.runtime.data.locations import Given
from funfer.runtime.schema import Array, Choice, Column, Index, Record, Scalar, Tuple, Type, option_of


def as_document(type: Type, columns: Sequence[Column], members: Mapping[str, Sequence[str]]) -> object:
    """What `read` turns into the same columns, bit for bit, through `from_document` and with these members known."""
    return _values(type, columns, members)[0]


def from_document(value: object, place: str) -> Given:
    """A document as `read` takes it. Its errors name `place`, and no text in it is a path or a missing value."""
    return Given(value, lambda _: place, document=True, is_literal=True)


def _values(type: Type, columns: Sequence[Column], members: Mapping[str, Sequence[str]]) -> list[Any]:
    """One value for each row of the columns."""
    match type:
        case Scalar("unit"):
            return [[] for _ in columns[0].values]  # A null would be `None` in a `unit option`.
        case Scalar(name):
            return list((columns[0].values != 0 if name == "bool" else columns[0].values).tolist())
        case Index(name, cases):
            return list(map((cases or members.get(name, ())).__getitem__, columns[0].values.astype(int).tolist()))
        case Array(item, index):
            items = _values(item, unnest(columns), members)
            arrays = [items[start:end] for start, end in pairwise(columns[0].offsets[0].tolist())]
            if index is None:
                return arrays
            return [dict(zip(index.cases or members.get(index.name, ()), array, strict=True)) for array in arrays]
        case Tuple(types):
            parts = [_values(*part, members) for part in zip(types, by_part(types, columns), strict=True)]
            return list(map(list, zip(*parts, strict=True)))
        case Record(fields):
            names, types = zip(*fields, strict=True)
            return [dict(zip(names, row, strict=True)) for row in _values(Tuple(types), columns, members)]
        case Choice():
            return _cases(type, columns, members)


def _cases(choice: Choice, columns: Sequence[Column], members: Mapping[str, Sequence[str]]) -> list[Any]:
    tags, is_option = columns[0].values, option_of(choice) is not None
    values: list[Any] = [None] * len(tags)
    parts = by_part((payload for _, payload in choice.cases), columns[1:])
    for tag, ((case, payload), part) in enumerate(zip(choice.cases, parts, strict=True)):
        rows = np.flatnonzero(tags == tag)
        held = _values(payload, [reorder(column, rows) for column in part], members) if payload else [None] * len(rows)
        for row, value in zip(rows.tolist(), held, strict=True):
            values[row] = value if is_option else {case: value}
    return values
