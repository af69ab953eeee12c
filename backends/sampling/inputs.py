"""Data, laid out as the machine holds values."""

from collections.abc import Iterable, Iterator

import numpy as np

from funfer.runtime import schema
from funfer.runtime.native.structs import Ints, address


class Inputs:
    """`words` has one for each input, and then for each lookup. They point into memory that this object holds."""

    def __init__(
        self, declared: Iterable[schema.Input], lookups: Iterable[tuple[str, str | None]], data: schema.Data
    ) -> None:
        self._blocks: list[Ints] = []
        words = [int(self._values(one.type, iter(data.columns[one.name]), 0)[0]) for one in declared]
        for index, label in lookups:
            members = data.members[index]
            words.append(len(members) if label is None else schema.position_of(label, members))
        self.words: Ints = np.array(words, np.int64)

    def _values(self, type: schema.Type, columns: Iterator[schema.Column], rank: int) -> Ints:
        """A word for each value of this type, inside `rank` arrays."""
        match type:
            case schema.Tuple(items):
                return self._packed([self._values(item, columns, rank) for item in items])
            case schema.Record(fields):
                return self._packed([self._values(field, columns, rank) for _, field in fields])
            case schema.Choice(_, cases):
                case = self._values(schema.Scalar("int"), columns, rank)
                payload = np.zeros_like(case)
                for at, (_, held) in enumerate(cases):
                    if held is not None:
                        payload = np.where(case == at, self._values(held, columns, rank), payload)
                return self._packed([case, payload])
            case schema.Array(item):
                own = [next(columns) for _ in schema.leaves(item)]
                offsets = own[0].offsets[rank]
                block = np.insert(self._values(item, iter(own), rank + 1), offsets[:-1], np.diff(offsets))
                return self._pointers(block, offsets[:-1] + np.arange(len(offsets) - 1))
        return next(columns).values.view(np.int64)

    def _packed(self, parts: list[Ints]) -> Ints:
        return self._pointers(np.stack(parts, axis=1), np.arange(len(parts[0])) * len(parts))

    def _pointers(self, block: Ints, starts: Ints) -> Ints:
        self._blocks.append(block)
        return address(block) + 8 * starts
