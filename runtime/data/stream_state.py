"""What the earlier pieces of a streamed file have settled, so that the later ones are read in the same way."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from funfer.runtime.data.batches import objects
from funfer.runtime.data.locations import Field, Locator, Root, root_of
from funfer.runtime.errors import DataError

T = TypeVar("T")


@dataclass
class Usage:
    """How one column writes its numbers.

    The `witnesses` include a numeral for each decimal mark and each grouping met. `readings` holds how the mark in
    `1,234` or `1.234` has been read, and the error to raise should the column come to tell otherwise.
    """

    witnesses: list[str]
    readings: dict[str, tuple[str, DataError]] = field(default_factory=dict)


def decided(locator: Locator, question: str, decide: Callable[[], T]) -> T:
    """The answer that was first given to this question about this part of the input."""
    precedents = root_of(locator).given.precedents
    if precedents is None:
        return decide()
    key = question, _fields(locator)
    if key not in precedents.decisions:
        precedents.decisions[key] = decide()
    answer: T = precedents.decisions[key]
    return answer


def usage_at(locator: Locator) -> Usage | None:
    """`None` unless the input is streamed."""
    precedents = root_of(locator).given.precedents
    if precedents is None:
        return None
    sample, fields = precedents.sample, _fields(locator)
    if sample is None or len(fields) != 1:
        return decided(locator, "usage", lambda: Usage([]))
    return decided(locator, "usage", lambda: Usage(objects(sample.column(fields[0][1]))))


def _fields(locator: Locator) -> tuple[tuple[str | int, int], ...]:
    if isinstance(locator, Root):
        return ()
    return (
        (*_fields(locator.parent), (locator.name, locator.position))
        if isinstance(locator, Field)
        else _fields(locator.parent)
    )
