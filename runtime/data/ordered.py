"""The members of ordered indexes: the distinct numbers or dates of the data, in rising order.

A member's position is its rank, and a saved posterior knows its variables by position. So an update may add only
members that are later than all those it has.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from funfer.runtime.data import dates
from funfer.runtime.data.batches import Batch
from funfer.runtime.data.columns import Ints
from funfer.runtime.data.labels import sight
from funfer.runtime.data.locations import Locator, fault, show, trace
from funfer.runtime.data.scalars import scalars
from funfer.runtime.data.stream_state import decided
from funfer.runtime.schema import Column, Index, implied_input

_LARGEST = 2**53  # Every member is then exact as a real, and no gap overflows.


class Arrivals(tuple[str, ...]):
    """The members of an index while its rows are read in pieces. Only the first `fixed` have their final positions."""

    fixed: int

    @classmethod
    def of(cls, labels: Sequence[str], fixed: int) -> Self:
        arrivals = cls(labels)
        arrivals.fixed = fixed
        return arrivals


class _Cells(NamedTuple):
    locator: Locator
    numbers: Ints


class OrderedMembers:
    """Collects the members of one index. Their positions are known only after `settle`."""

    def __init__(self, index: Index, known: Sequence[str]) -> None:
        self._index, self._known = index, known
        self._numbers = _numbers_of(index, known)
        self._columns: list[_Cells] = []
        self.warnings: list[str] = []

    def note(self, batch: Batch, locator: Locator) -> Callable[[], Ints]:
        """Takes note of a batch of members, and returns what will give their positions."""
        numbers = self._days(batch, locator) if self._index.order == "date" else _integers(batch, locator)
        self._columns.append(_Cells(locator, numbers))
        return lambda: self._positions(numbers)

    def settle(self) -> tuple[str, ...]:
        fixed = self._known.fixed if isinstance(self._known, Arrivals) else len(self._known)
        if fixed:
            self._refuse_earlier(self._numbers[:fixed])
        new = np.setdiff1d(np.concatenate([cells.numbers for cells in self._columns]), self._numbers)
        self._numbers = np.concatenate([self._numbers, new])
        labels = (*self._known, *_labels_of(self._index, new))
        return Arrivals.of(labels, fixed) if isinstance(self._known, Arrivals) else labels

    def _positions(self, numbers: Ints) -> Ints:
        rising = np.argsort(self._numbers)
        return rising[np.searchsorted(self._numbers[rising], numbers)]

    def _refuse_earlier(self, fixed: Ints) -> None:
        for locator, numbers in self._columns:
            rows = np.flatnonzero((numbers < fixed[-1]) & ~np.isin(numbers, fixed))
            if len(rows):
                early, last = _labels_of(self._index, np.array([numbers[rows[0]], fixed[-1]]))
                complaint = f"holds {early}, a new member of `{self._index.name}` before the earlier fit's last, {last}"
                raise fault(locator, int(rows[0]), complaint, "only later members can be added; fit all the rows again")

    def _days(self, batch: Batch, locator: Locator) -> Ints:
        seen = sight(batch, locator, "a date")
        row_of = {text: row for row, text in sorted(zip(seen.rows, seen.labels, strict=True), reverse=True)}
        texts = sorted(row_of, key=row_of.__getitem__)
        try:
            spellings = {text: dates.spelling_of(text) for text in texts}
            days = decided(locator, "dates", dates.Convention).read(spellings)
        except dates.Unreadable as problem:
            complaint = f"holds {show(problem.text)}, which {problem.complaint}"
            raise fault(locator, row_of[problem.text], complaint, problem.hint) from None

        def warn(text: str, doubt: str) -> None:
            root, path = trace(locator, row_of[text])
            warning = f"{root.place(path)}: {show(text)} {doubt}"
            self.warnings.append(decided(locator, f"warning that a date {doubt[:3]}", lambda: warning))

        if short := next((text for text in texts if spellings[text].has_short_year), None):
            warn(short, f"has a year of two digits, and is read as {dates.label(days[short])}")
        if pair := dates.same_day(texts, days):
            warn(
                pair[1], f"and {show(pair[0])} are one member of `{self._index.name}`, since a date has no time of day"
            )
        return seen.spread(days)


def _integers(batch: Batch, locator: Locator) -> Ints:
    numbers = scalars("int", batch, locator)
    if len(rows := np.flatnonzero((numbers > _LARGEST) | (numbers < -_LARGEST))):
        complaint = f"holds {numbers[rows[0]]}, but the members of an index lie within 2^53 of zero"
        raise fault(locator, int(rows[0]), complaint, "count in a larger unit")
    return numbers


def _numbers_of(index: Index, labels: Sequence[str]) -> Ints:
    if index.order == "date":
        return np.array(labels, "datetime64[D]").view(np.int64)
    return np.array(list(map(int, labels)), np.int64)


def _labels_of(index: Index, numbers: Ints) -> list[str]:
    return list(map(dates.label if index.order == "date" else str, numbers.tolist()))


def in_order(index: Index, arrivals: Sequence[str]) -> tuple[tuple[str, ...], Ints]:
    """The members in rising order, and the position there of each arrival."""
    numbers, positions = np.unique(_numbers_of(index, arrivals), return_inverse=True)
    return tuple(_labels_of(index, numbers)), positions


def implied_columns(index: Index, members: Mapping[str, Sequence[str]]) -> Iterator[tuple[str, tuple[Column, ...]]]:
    """The inputs from which a model reads its members' numbers, and the parts of their dates."""
    if isinstance(members[index.name], Arrivals):
        return
    numbers = _numbers_of(index, members[index.name])
    parts = {"number": numbers}
    if index.order == "date":
        years, months = np.divmod(numbers.view("datetime64[D]").astype("datetime64[M]").view(np.int64), 12)
        parts |= {"year": 1970 + years, "month": 1 + months, "weekday": (numbers + 3) % 7}  # Day 0 is a Thursday.
    for part, values in parts.items():
        yield implied_input(index, part).name, (Column(values, (np.array([0, len(values)], np.int64),)),)
