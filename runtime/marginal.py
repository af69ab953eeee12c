"""The posterior distribution of one result."""

from __future__ import annotations

import datetime
import operator
from collections.abc import Iterator
from typing import Any, SupportsIndex, TypeAlias

import numpy as np

from funfer.runtime.answer import Floats
from funfer.runtime.data import spellings
from funfer.runtime.data.labels import label_of
from funfer.runtime.errors import did_you_mean, printable
from funfer.runtime.locks import cached_property
from funfer.runtime.results.as_table import table
from funfer.runtime.results.digits import number, probability
from funfer.runtime.results.intervals import central_interval, is_bool
from funfer.runtime.results.report import LabelledResult

_Key: TypeAlias = str | SupportsIndex | datetime.date | np.datetime64


class Marginal:
    """The distribution of a result, or of each item when the result is an array.

    Its numbers are floats for a single value, read-only NumPy arrays for an array, and nested lists of such arrays for
    a jagged one. `marginal["Otters"]` picks an item by its label and `marginal[3]` by its position.
    """

    def __init__(self, result: LabelledResult) -> None:
        self._result = result

    @property
    def family(self) -> str:
        """The kind of distribution, such as `Gaussian`."""
        return self._result.summary.family

    @cached_property
    def mean(self) -> Any:
        """For a `bool`, the probability that it is true."""
        return self._shaped(self._moments()[0])

    @cached_property
    def variance(self) -> Any:
        return self._shaped(self._moments()[1])

    @cached_property
    def sd(self) -> Any:
        return self._shaped(np.sqrt(self._moments()[1]))

    @property
    def values(self) -> tuple[int | str, ...]:
        """What an `int`, a variant, a member of an index or a list can be."""
        return self._table()[0]

    @cached_property
    def probs(self) -> Any:
        """The probability of each of `values`, along the last axis."""
        return self._shaped(self._table()[1])

    @property
    def parameters(self) -> dict[str, Any]:
        """The family's own parameters, where the engine reports them."""
        return {name: self._shaped(flat) for name, flat in self._result.summary.parameters.items()}

    @property
    def labels(self) -> tuple[tuple[str, ...] | None, ...]:
        """One entry per axis, outermost first: the members of its index, or `None` when it is counted."""
        return self._result.layout.labels

    def interval(self, mass: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of the central interval that holds this much of the probability."""
        if not 0 < mass < 1:
            raise ValueError(f"an interval's mass lies between 0 and 1, such as 0.95, not {mass!r}")
        self._moments()
        lower, upper = central_interval(self._result.summary, mass)
        return self._shaped(lower), self._shaped(upper)

    def items(self) -> Iterator[tuple[str | int, Marginal]]:
        """Each label or position of the outermost axis, with its marginal."""
        positions = range(len(self))
        return zip(self.labels[0] or positions, self, strict=True)

    def to_scipy(self) -> Any:
        """A frozen distribution of `scipy.stats`. What is not a number is given by its position in `values`."""
        from funfer.runtime.results.as_scipy import as_scipy

        return as_scipy(self._result)

    def to_pandas(self) -> Any:
        """A `DataFrame` with a row per item, indexed by its labels."""
        from funfer.runtime.results.as_pandas import by_item

        return by_item(self._result)

    def plot(self) -> Any:
        """A Matplotlib `Figure`."""
        from funfer.runtime.results.plots import plot

        return plot([self._result])

    def __len__(self) -> int:
        if not self._result.layout.rank:
            raise TypeError(f"`{self._result.name}` is not an array")
        return self._result.layout.length

    def __iter__(self) -> Iterator[Marginal]:
        return (Marginal(self._result.item(position)) for position in range(len(self)))

    def __contains__(self, label: object) -> bool:
        return len(self) > 0 and label in self._result.layout.positions

    def __getitem__(self, key: _Key | tuple[_Key, ...]) -> Marginal:
        marginal = self
        for part in key if isinstance(key, tuple) else (key,):
            marginal = Marginal(marginal._result.item(marginal._position(part)))
        return marginal

    def __repr__(self) -> str:
        result, summary = self._result, self._result.summary
        if result.layout.rank or summary.mean is None:
            return table([result])
        if is_bool(summary):
            numbers = f"probability {probability(self.mean)}"
        else:
            numbers = f"mean {number(self.mean, self.sd)}, sd {number(self.sd, self.sd)}"
        return printable(f"<{result.name}: {self.family}, {numbers}>")

    def _repr_html_(self) -> str:
        from funfer.runtime.results.as_html import as_html

        return as_html([self._result])

    def _position(self, key: _Key) -> int:
        name, length, positions = self._result.name, len(self), self._result.layout.positions
        if isinstance(key, datetime.date | np.datetime64):
            key = label_of(key) or ""
        if isinstance(key, str):
            if key in positions:
                return positions[key]
            if twin := spellings.by_plain_spelling(positions).get(spellings.plain(key)):
                return positions[twin]
            hint = "its items are counted from 0" if self.labels[0] is None else did_you_mean(key, positions)
            raise KeyError(f"`{name}` has no label `{key}`" + (f"; {hint}" if hint else ""))
        if not isinstance(key, SupportsIndex):
            raise TypeError(f"an item of `{name}` is picked by a label or a position, not by {key!r}")
        position = operator.index(key)
        if not -length <= position < length:
            hint = f'; a label is text, so write ["{position}"]' if str(position) in positions else ""
            raise IndexError(f"`{name}` has no position {position}, as its length is {length}{hint}")
        return position % length

    def _moments(self) -> tuple[Floats, Floats]:
        summary = self._result.summary
        if summary.mean is None or summary.variance is None:
            raise AttributeError(f"`{self._result.name}` is not a number: it has `values` and `probs`")
        return summary.mean, summary.variance

    def _table(self) -> tuple[tuple[int | str, ...], Floats]:
        summary = self._result.summary
        if summary.values is None or summary.probs is None:
            raise AttributeError(f"`{self._result.name}` has no table of values: it has `mean` and `variance`")
        return summary.values, summary.probs

    def _shaped(self, flat: Floats) -> Any:
        view = flat.view()
        view.flags.writeable = False
        return self._result.layout.shaped(view)
