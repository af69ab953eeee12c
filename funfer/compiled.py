"""A program from its source, compiled only as far as the disk cache cannot answer for it.

The cache holds two kinds of entry for a program. Each is keyed by all of Funfer's source, the model's name and text,
and its questions:

- its *signature*, which is what reading the data needs. That there is one shows that the model has no `CompileError`.
- for each engine that was asked for, its `Fitness`, with its plan if it has one. A refusal's words are found again.

A plan that has just been made is run from its stored form too, so a first run and a later one take the same path.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from time import perf_counter
from typing import TYPE_CHECKING, Any

from funfer.backends.engines.catalogue import LIBRARY
from funfer.engines import NAMED, PLANNERS
from funfer.runtime import fingerprint, payload, stored
from funfer.runtime.answer import Runner
from funfer.runtime.errors import CompileError, InferenceError, Source, did_you_mean
from funfer.runtime.generated import received
from funfer.runtime.locks import COMPILING, cached_property
from funfer.runtime.native import cache
from funfer.runtime.program import ComparedLabel, DataDeclarations, Fitness, Program, is_within

if TYPE_CHECKING:
    from funfer.compiler.ir import anf
    from funfer.compiler.pipeline import Stages
    from funfer.runtime.schema import Placement

_QUESTIONS_KEPT = 32
_SOURCES_KEPT = 4
_RESULTS_LISTED = 20


class Compiled(Program):
    """Making one raises `CompileError` if the model has a fault. If `only` names any results, it has no others."""

    def __init__(
        self,
        source: Source,
        given: Sequence[str] = (),
        prob: Sequence[str] = (),
        only: tuple[str, ...] = (),
        placement: Placement = "closed",
    ) -> None:
        start = perf_counter()
        self.source, self.given, self.prob = source, tuple(given), tuple(prob)
        self._only, self.placement = only, placement
        # The other arguments change the program, so each set of them is compiled on its own.
        self._asked = lru_cache(_QUESTIONS_KEPT)(partial(Compiled, source))
        self._with_source = lru_cache(_SOURCES_KEPT)(
            partial(Compiled, given=given, prob=prob, only=only, placement=placement)
        )
        signature = self._recall("signature")
        if signature is None:
            with COMPILING:
                signature = _signature(self.program)
            self._keep("signature", signature)
        declarations, result_names = signature
        self.result_names: tuple[str, ...] = result_names
        super().__init__(source, declarations, perf_counter() - start)

    @cached_property
    def program(self) -> anf.Program:
        from funfer.compiler import frontend

        whole = frontend.to_anf(self.source, given=self.given, prob=self.prob)
        return replace(whole, results=tuple(one for one in whole.results if self.is_reported(one.name, self._only)))

    @cached_property
    def stages(self) -> Stages:
        from funfer.compiler.pipeline import Stages

        return Stages(self.program, self.placement)

    def assess(self, engine: str) -> Fitness:
        entry = f"engine {engine}"
        fitness: Fitness | None = self._recall(entry)
        if fitness is None:
            fitness = PLANNERS[engine].fitness(self.stages)
            self._keep(entry, fitness)
        return fitness

    def prepare(self, engine: str) -> Runner:
        if plan := self.plan(engine):
            return stored.driver(plan, LIBRARY)
        try:
            return NAMED[engine].prepare(self.stages)
        except InferenceError as refusal:
            others = f"engines that can run this model: {', '.join(filter(self.can_run, NAMED))}"
            hint = f"{refusal.hint.rstrip('.')}; {others}" if refusal.hint else others
            raise InferenceError(refusal.message, refusal.span, hint, refusal.place) from None

    def asking(self, given: tuple[str, ...], prob: tuple[str, ...]) -> Compiled:
        return self._asked(self.given + given, tuple(dict.fromkeys(self.prob + prob)), (), self.placement)

    def only_asking(self, given: tuple[str, ...]) -> Compiled:
        is_same = (given, (), ()) == (self.given, self.prob, self._only)
        return self if is_same else self._asked(given, (), (), self.placement)

    def placing(self, placement: Placement) -> Compiled:
        return self if placement == self.placement else self._asked(self.given, self.prob, self._only, placement)

    def reporting(self, names: tuple[str, ...]) -> Compiled:
        for name in names:
            if not any(is_within(result, name) for result in self.result_names):
                some = ", ".join(f"`{result}`" for result in self.result_names[:_RESULTS_LISTED]) or "none"
                more = " and more" * (len(self.result_names) > _RESULTS_LISTED)
                hint = did_you_mean(name, self.result_names) or f"its results are {some}{more}"
                raise CompileError(f"the model has no result `{name}`", hint=hint)
        if all(self.is_reported(result, names) for result in self.result_names):
            return self
        return self._asked(self.given, self.prob, tuple(sorted(set(names))), self.placement)

    def with_source(self, source: Source) -> Compiled:
        return self if source == self.source else self._with_source(source)

    def has_likelihood_of(self, text: str) -> bool:
        with COMPILING:
            from funfer.compiler.analysis.likelihood import Likelihood
            from funfer.compiler.pipeline import graph_of_text

            try:
                graphs = self.stages.graph_after(()), graph_of_text(self.source.name, text, self.given)
            except (CompileError, InferenceError):
                return False
            own, other = (Likelihood(graph, with_conditions=True) for graph in graphs)
            return own.counterparts(other) is not None

    def __reduce__(self) -> tuple[object, ...]:
        return received, (self.source, self.given, self.prob, self.placement)

    def _key(self, entry: str) -> tuple[str, ...] | None:
        """`None` where Funfer runs without its source, and so cannot tell its own entries from another version's."""
        version = fingerprint.whole()
        model = json.dumps(
            [
                self.source.name,
                self.source.text,
                self.source.keyed_as,
                self.source.held,
                self.given,
                self.prob,
                self._only,
                self.placement,
            ]
        )
        return None if version is None else ("program", version, entry, model)

    def _recall(self, entry: str) -> Any:
        key = self._key(entry)
        content = None if key is None else cache.recall(key)
        if content is not None:
            with suppress(RecursionError):
                return payload.from_json(content, self.source)
        return None

    def _keep(self, entry: str, value: object) -> None:
        # An input's type may be nested too deeply to store with what is left of Python's stack.
        with suppress(RecursionError):
            if key := self._key(entry):
                cache.keep(key, payload.to_json(value, self.source))


def _signature(program: anf.Program) -> tuple[DataDeclarations, tuple[str, ...]]:
    """Its declarations, and the names of its results."""
    from funfer.compiler.ir import anf
    from funfer.compiler.ir.anf_walk import walk

    declarations = DataDeclarations(
        tuple(declared.declaration for declared in program.declared_inputs),
        tuple(declared.span for declared in program.declared_inputs),
        tuple(program.indexes),
        tuple(
            ComparedLabel(let.expression.index.name, let.expression.text, let.span)
            for let in walk(*program.body.bindings)
            if isinstance(let.expression, anf.Label) and let.expression.may_be_absent
        ),
    )
    return declarations, tuple(result.name for result in program.results)
