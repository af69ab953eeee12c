"""The update of one batch: fitting its rows given the message of all the others, to find their own."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from funfer.runtime import schema
from funfer.runtime.answer import ROUNDED, Summary
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import Exchange
from funfer.runtime.native import blas
from funfer.runtime.options import Options
from funfer.runtime.program import Learner, Program

# Given an input's name and perhaps a row, says where that is in the user's data, for an error message.
Place: TypeAlias = Callable[[str, int | None], str]


def without_rows(learner: Learner, data: schema.Data) -> schema.Data:
    """The base: the data with all its loops over rows skipped."""
    names = [name for group in learner.plan.split.groups for name in group.inputs]
    return replace(data, absent=data.absent.union(names))


def _without_questions(learner: Learner, data: schema.Data) -> schema.Data:
    names = [name for group in learner.plan.split.groups if not group.is_observed for name in group.inputs]
    return replace(data, absent=data.absent.union(names))


def fit_rows(learner: Learner, data: schema.Data, options: Options, incoming: Message) -> Exchange:
    """A fit whose outgoing message has its constant too, so that in the rows' place it gives the same evidence.

    That constant is log Z(base × incoming × rows) − log Z(base × incoming × outgoing), which takes a second fit.
    """
    with blas.limited_to(options.threads):
        fit = learner.exchange(_without_questions(learner, data), options, incoming)
        stand_in = learner.exchange(without_rows(learner, data), options, fit.incoming.times(fit.outgoing))
    if ROUNDED in stand_in.warnings:
        fit = replace(fit, is_exact=False, warnings=(*fit.warnings, ROUNDED))
    return replace(fit, outgoing=replace(fit.outgoing, log_scale=fit.log_evidence - stand_in.log_evidence))


class RowSource(NamedTuple):
    """A piece of the user's data that begins at the batch's `first_row`, which is negative if it began before."""

    first_row: int
    place: Place


@dataclass(frozen=True)
class Batch:
    """Some rows of some inputs, and the pieces that each input's rows came from, in order."""

    columns: Mapping[str, tuple[schema.Column, ...]]
    sources: Mapping[str, tuple[RowSource, ...]] = field(default_factory=dict)


@dataclass(frozen=True)
class BatchUpdater:
    """All that an update needs besides its batch and its cavity. It keeps no state, and can be sent to a worker."""

    program: Program
    engine: str
    base: schema.Data

    @property
    def learner(self) -> Learner:
        return self.program.learner(self.engine)

    def update(self, batch: Batch, cavity: Message, options: Options) -> Exchange:
        """Only what the caller lacks is returned, since it may have far to travel."""
        fit = fit_rows(self.learner, self._base_with(batch), options, cavity)
        return replace(fit, incoming=Message(), mean=np.empty(0), variance=np.empty(0))

    def row_results(self, batch: Batch, cavity: Message, options: Options) -> dict[str, Summary]:
        """The results that have an item for each of the batch's rows."""
        with blas.limited_to(options.threads):
            summaries = self.learner.run(self._base_with(batch), options, cavity).summaries
        groups = [group for group in self.learner.plan.split.groups if group.inputs[0] in batch.columns]
        # A quantile function would hold on to the batch's rows.
        return {name: replace(summaries[name], quantile=None) for group in groups for name in group.results}

    def _base_with(self, batch: Batch) -> schema.Data:
        def place(name: str, row: int | None) -> str:
            for source in reversed(batch.sources.get(name, ())):
                if row is None:
                    return source.place(name, None)
                if row >= source.first_row:
                    return source.place(name, row - source.first_row)
            # The rows of a batch that has no sources are a sample, whose numbers would mean nothing to the user.
            return self.base.place(name, None if name in batch.columns else row)

        columns = {**self.base.columns, **batch.columns}
        return replace(self.base, columns=columns, place=place, absent=self.base.absent.difference(batch.columns))

    def __reduce__(self) -> tuple[Any, ...]:
        """The base's `place` is a closure, which cannot be pickled. A worker gets the place of each whole input."""
        places = {name: self.base.place(name, None) for name in self.base.columns}
        base = replace(self.base, place=functools.partial(_place_of_input, places))
        return BatchUpdater, (self.program, self.engine, base)


def _place_of_input(places: Mapping[str, str], name: str, _: int | None) -> str:
    return places[name]
