"""A visit to some rows: fitting them beside the message of all the others, to find their own."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from funfer.runtime import schema
from funfer.runtime.answer import ROUNDED, Summary
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import Exchange
from funfer.runtime.options import Options
from funfer.runtime.program import Learner, Program

Place: TypeAlias = Callable[[str, int | None], str]


def without_rows(learner: Learner, data: schema.Data, of_questions_only: bool = False) -> schema.Data:
    groups = (group for group in learner.plan.split.groups if not (of_questions_only and group.is_observed))
    return replace(data, absent=data.absent.union(*(group.inputs for group in groups)))


def visit(learner: Learner, data: schema.Data, options: Options, incoming: Message) -> Exchange:
    """The message sent gets its constant: in the rows' place, it gives the same evidence."""
    fit = learner.exchange(without_rows(learner, data, of_questions_only=True), options, incoming)
    stand_in = learner.exchange(without_rows(learner, data), options, fit.incoming.times(fit.outgoing))
    if ROUNDED in stand_in.warnings:
        fit = replace(fit, is_exact=False, warnings=(*fit.warnings, ROUNDED))
    return replace(fit, outgoing=replace(fit.outgoing, log_scale=fit.log_evidence - stand_in.log_evidence))


@dataclass(frozen=True)
class Batch:
    """Some rows of some inputs. An input's `places` each hold from a row on, which may lie before the batch."""

    columns: Mapping[str, tuple[schema.Column, ...]]
    places: Mapping[str, tuple[tuple[int, Place], ...]] = field(default_factory=dict)


@dataclass(frozen=True)
class Visitor:
    """All that a visit needs besides its batch. `base` has no rows."""

    program: Program
    engine: str
    base: schema.Data

    @property
    def learner(self) -> Learner:
        return self.program.learner(self.engine)

    def visit(self, batch: Batch, incoming: Message, options: Options) -> Exchange:
        """Only what the caller lacks is returned, since it may have far to travel."""
        fit = visit(self.learner, self._with(batch), options, incoming)
        return replace(fit, incoming=Message(), mean=fit.mean[:0], variance=fit.variance[:0])

    def results(self, batch: Batch, incoming: Message, options: Options) -> dict[str, Summary]:
        """Those that have an item for each of the batch's rows."""
        summaries = self.learner.run(self._with(batch), options, incoming).summaries
        groups = self.learner.plan.split.groups
        return {name: summaries[name] for group in groups if group.inputs[0] in batch.columns for name in group.results}

    def _with(self, batch: Batch) -> schema.Data:
        def place(name: str, row: int | None) -> str:
            for first, own in reversed(batch.places.get(name, ())):
                if row is None or row >= first:
                    return own(name, None if row is None else row - first)
            return self.base.place(name, None if name in batch.columns else row)

        columns = {**self.base.columns, **batch.columns}
        return replace(self.base, columns=columns, place=place, absent=self.base.absent.difference(batch.columns))

    def __reduce__(self) -> tuple[Any, ...]:
        """The base's places are closures, which cannot travel to a worker."""
        places = {name: self.base.place(name, None) for name in self.base.columns}
        return Visitor, (self.program, self.engine, replace(self.base, place=functools.partial(_whole_place, places)))


def _whole_place(places: Mapping[str, str], name: str, _: int | None) -> str:
    return places[name]
