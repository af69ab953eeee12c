"""What the earlier pieces of a streamed file have settled, so that the later ones are read in the same way."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from funfer.runtime.data.batches import objects
from funfer.runtime.data.locations import Field, Root, Site, root_of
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


def decided(site: Site, question: str, decide: Callable[[], T]) -> T:
    """The answer that was first given to this question about this part of the input."""
    precedents = root_of(site).given.precedents
    if precedents is None:
        return decide()
    key = question, _fields(site)
    if key not in precedents.decisions:
        precedents.decisions[key] = decide()
    answer: T = precedents.decisions[key]
    return answer


def usage_at(site: Site) -> Usage | None:
    """`None` unless the input is streamed."""
    precedents = root_of(site).given.precedents
    if precedents is None:
        return None
    sample, fields = precedents.sample, _fields(site)
    if sample is None or len(fields) != 1:
        return decided(site, "usage", lambda: Usage([]))
    return decided(site, "usage", lambda: Usage(objects(sample.column(fields[0][1]))))


def _fields(site: Site) -> tuple[tuple[str | int, int], ...]:
    if isinstance(site, Root):
        return ()
    return (*_fields(site.parent), (site.name, site.position)) if isinstance(site, Field) else _fields(site.parent)
