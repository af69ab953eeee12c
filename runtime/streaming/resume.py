"""Carrying on from earlier rows, and making the checkpoint from which a later fit carries on in turn.

What the earlier rows taught is a message for each case. This module looks after all that must go with it: the model
must have the same likelihood, its conditions still hold, and inputs that are not given again are remembered.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from funfer.runtime import data, schema
from funfer.runtime.abi.plan import Split
from funfer.runtime.answer import ROUNDED
from funfer.runtime.data import reader, rows
from funfer.runtime.errors import CompileError, DataError, InferenceError, Source
from funfer.runtime.messages.cases import Likelihood
from funfer.runtime.messages.convergence import goal
from funfer.runtime.model_hash import identity, is_identified, word_for
from funfer.runtime.options import Options
from funfer.runtime.program import Learner, Program
from funfer.runtime.streaming.adapting import adapted
from funfer.runtime.streaming.batch_update import fit_rows
from funfer.runtime.streaming.cases import earlier_likelihood, in_each_case
from funfer.runtime.streaming.checkpoint import FORMAT, Checkpoint, load
from funfer.runtime.streaming.format_1 import migrated

T = TypeVar("T")

_IN_MEMORY = "the earlier fit"


def start_learning(program: Program, engine: str, past: Checkpoint | None, options: Options) -> Learning:
    """Carries on from the file that the options resume if there is one, or else from `past`, or else from the prior."""
    place = _IN_MEMORY
    if options.resume is not None:
        past, place = load(options.resume), str(options.resume)
    if past:
        continuing = _keyed_as_past(program, past, place).also_asking(past.given, ())
        if engine not in ("auto", past.engine):
            raise InferenceError(f"this was learned by `{past.engine}`, so `{engine}` cannot continue it", place=place)
        if past.format != FORMAT:
            past = _migrated(program, past, place)
        program, engine = continuing, past.engine
    program.learner(engine)  # a refusal comes before any rows are read
    return Learning(program, engine, past, place)


def _is_same_code(text: str, other: str) -> bool:
    """Whether they differ at most in what changes no key. It needs no compiler."""
    return text == other or (is_identified(text) and identity(text) == identity(other))


def _keyed_as_past(program: Program, past: Checkpoint, place: str) -> Program:
    """The program, such that its variables have the keys that the past's message names."""
    text = program.source.text
    if past.source is None:
        if past.model == identity(text):
            return program
        hint = (
            "this file does not hold its model's text, so only comments and empty lines may change. To change the "
            "model, first resume and save with the text that it had; otherwise fit all the rows again"
        )
    else:
        keyed_as = past.keyed_as or past.source
        keyed = replace(program.source, keyed_as=None if _is_same_code(text, keyed_as) else keyed_as)
        if _is_same_model(program, past.source, past.given) and (
            keyed_as == past.source or keyed == program.source or _is_same_model(program, keyed_as, ())
        ):
            return program.with_source(keyed)
        hint = "its layout and its results may change, but not what it draws or observes; fit all the rows again"
    message = f"this was learned with another model, or another version of it, which was called `{past.name}`"
    raise DataError(message, hint=hint, place=place)


def _is_same_model(program: Program, text: str, given: tuple[str, ...]) -> bool:
    """A condition speaks of the results, so it must mean the same in both models."""
    if _is_same_code(program.source.text, text):
        return True
    try:
        return program.only_asking(given).has_likelihood_of(text)
    except CompileError:
        return False


def _migrated(program: Program, past: Checkpoint, place: str) -> Checkpoint:
    source = Source(program.source.name, past.source or program.source.text)
    earlier = Learning(program.only_asking(()).with_source(source).only_asking(past.given), past.engine, past, place)
    inputs, absent = earlier.completed_inputs({})
    read = earlier.reconciled(replace(earlier.program.read(inputs, past.members), absent=absent))
    return replace(migrated(past, earlier.program, read), source=source.text)


@dataclass(frozen=True)
class Learning:
    """A program that takes in more rows with `engine`, after those in `past`. Errors call the past `place`.

    The `doubt` is a warning that stays with the rows, unless they are learned exactly.
    """

    program: Program
    engine: str
    past: Checkpoint | None
    place: str = _IN_MEMORY
    doubt: str | None = None

    @property
    def learner(self) -> Learner:
        return self.program.learner(self.engine)

    @property
    def split(self) -> Split:
        return self.learner.plan.split

    def earlier(self, read: schema.Data) -> Likelihood:
        return earlier_likelihood(self.learner, read, self.past.likelihood if self.past else None)

    def attempt(self, fit: Callable[[Learning], T]) -> T:
        """The result of `fit` with one engine. If `ep` cannot learn this data case by case, `auto` turns to `vmp`."""

        def by(learning: Learning) -> T:
            return adapted(self.program, self.past, lambda program: fit(replace(learning, program=program)))

        try:
            return by(replace(self, engine=self.learner.plan.engine))
        except InferenceError as error:
            may_turn = self.engine == "auto" and self.split.choices and not error.is_weightless
            if not (may_turn and self.program.can_split("vmp")):
                raise
            doubt = (
                f"`vmp` has learned the rows, and may be far off about the discrete unknowns that they share, "
                f"since `ep` could not ({error.message}): fit all the rows at once"
            )
            return by(replace(self, engine="vmp", doubt=doubt))

    @property
    def members(self) -> Mapping[str, tuple[str, ...]]:
        """Those that each index has already."""
        return self.past.members if self.past else {}

    def completed_inputs(self, inputs: Mapping[str, object]) -> tuple[dict[str, object], frozenset[str]]:
        """The inputs with those that are remembered, and the names of the observed ones that have no new rows.

        The latter are empty. They do not take their defaults, whose rows have been learned already.
        """
        names = [declared.name for declared in self.program.inputs]
        completed = {reader.declared(name, names): value for name, value in inputs.items()}
        if not self.past:
            return completed, frozenset()
        observed = [group.inputs for group in self.split.groups if group.is_observed]
        absent = frozenset(name for group in observed if completed.keys().isdisjoint(group) for name in group)
        completed |= {name: [] for name in absent}
        for declared in self.program.inputs:
            name = declared.name
            if name in completed or any(name in group for group in observed):
                continue
            if name in self.past.remembered:
                completed[name] = self._recalled(self.past, name)
            elif not declared.has_default:
                completed[name] = []
        return completed, absent

    def reconciled(self, read: schema.Data) -> schema.Data:
        """The data, once it has been checked against the past's and given the past's first rows where it lacks any."""
        if not self.past:
            return read
        self._require_fixed_inputs(self.past, read)
        return self._with_first_rows(self.past, read)

    def _require_fixed_inputs(self, past: Checkpoint, read: schema.Data) -> None:
        fixed = self.split.fixed
        for declared in self.program.inputs:
            if obstacle := fixed.get(declared.name):
                value = data.as_document(declared.type, read.columns[declared.name], read.members)
                if not _extends(value, past.remembered.get(declared.name)):
                    message = f"`{declared.name}` cannot change once rows have been learned: {obstacle.reason}"
                    raise InferenceError(message, obstacle.span, "leave it out, or fit all the rows again")

    def _with_first_rows(self, past: Checkpoint, read: schema.Data) -> schema.Data:
        """A model may take a dimension from its first row. With no new rows, it measures the remembered one."""
        for group in self.split.groups:
            has_rows = any(rows.count(read.columns[name]) for name in group.inputs)
            if group.is_observed and group.is_measured and not has_rows:
                recalled = {name: self._recalled(past, name) for name in group.inputs if name in past.remembered}
                declarations = [declared for declared in self.program.inputs if declared.name in recalled]
                first_row = self.program.read(recalled, read.members, declarations)
                columns = {**read.columns, **first_row.columns}
                read = replace(read, columns=columns, absent=read.absent.union(group.inputs))
        return read

    def _recalled(self, past: Checkpoint, name: str) -> object:
        return data.from_document(past.remembered[name], f"`{name}`, as remembered from {self.place}")

    def learn(self, read: schema.Data, options: Options) -> Checkpoint:
        """The checkpoint after these rows. It fits them again, so that a fit which is never continued pays nothing."""
        if not self.split.observes(read):
            return self.checkpoint(read, self.earlier(read), is_exact=True, converged=True, is_rounded=False)
        return self.attempt(lambda learning: learning._learn(read, options))

    def _learn(self, read: schema.Data, options: Options) -> Checkpoint:
        learner, earlier = self.learner, self.earlier(read)
        fits = in_each_case(learner, read, earlier, lambda own, message: fit_rows(learner, own, options, message))
        return self.checkpoint(
            read,
            replace(earlier, messages={case: fit.incoming.times(fit.outgoing) for case, fit in fits.items()}),
            is_exact=all(fit.is_exact for fit in fits.values()),
            converged=all(fit.distance <= goal(options) for fit in fits.values()),
            is_rounded=any(ROUNDED in fit.warnings for fit in fits.values()),
        )

    def checkpoint(
        self, read: schema.Data, likelihood: Likelihood, *, is_exact: bool, converged: bool, is_rounded: bool
    ) -> Checkpoint:
        """`likelihood` is of all the rows so far. The flags describe the new ones, and are joined with the past's."""
        doubts: tuple[str, ...] = (self.doubt,) if self.doubt and not is_exact else ()
        if self.past:
            doubts = tuple(dict.fromkeys((*self.past.doubts, *self.split.doubts(self.members, read.members))))
            is_exact = is_exact and self.past.is_exact and not doubts
            converged = converged and self.past.converged
            is_rounded = is_rounded or self.past.is_rounded
        return Checkpoint(
            model=identity(self.program.source.text),
            source=self.program.source.text,
            keyed_as=self.program.source.keyed_as,
            meanings=self._meanings(likelihood),
            name=self.program.source.name,
            engine=self.learner.plan.engine,
            given=self.program.given,
            members=read.members,
            remembered=self._inputs_to_remember(read),
            is_exact=is_exact,
            converged=converged,
            likelihood=likelihood,
            is_rounded=is_rounded,
            doubts=doubts,
        )

    def _meanings(self, likelihood: Likelihood) -> tuple[str, ...]:
        """Those of its Gaussian variables, and of all the conjugate and discrete ones."""
        words = {word for message in likelihood.messages.values() for word in np.unique(message.meaning).tolist()}
        known = dict.fromkeys((*self.split.meanings, *(self.past.meanings if self.past else ())))
        return tuple(one for one in known if word_for(one) in words or ": conjugate" in one or ": discrete" in one)

    def _inputs_to_remember(self, read: schema.Data) -> dict[str, object]:
        """All but the observed rows, which the message stands for, and tables that only ask questions."""
        split = self.split
        observed = {name: group for group in split.groups if group.is_observed for name in group.inputs}
        remembered = {}
        for declared in self.program.inputs:
            name = declared.name
            columns = read.columns[name]
            if name in observed and observed[name].is_measured:
                # Only the lengths in the first row are needed, so its values stay out of the file.
                first_row = rows.take(columns, slice(1))
                blank = tuple(replace(column, values=np.zeros_like(column.values)) for column in first_row)
                remembered[name] = data.as_document(declared.type, blank, read.members)
            elif name not in observed and (name in split.relevant or not _is_table(declared.type)):
                remembered[name] = data.as_document(declared.type, columns, read.members)
        return remembered


def _is_table(type: schema.Type) -> bool:
    return isinstance(type, schema.Array) and type.index is None and isinstance(type.item, schema.Record | schema.Tuple)


def _extends(new: object, old: object) -> bool:
    """Whether they are equal but for the entries of new members."""
    if isinstance(new, dict) and isinstance(old, dict):
        return all(key in new and _extends(new[key], part) for key, part in old.items())
    if isinstance(new, list) and isinstance(old, list):
        return len(new) == len(old) and all(map(_extends, new, old))
    return new == old
