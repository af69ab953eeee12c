"""All that a generated module asks of Funfer.

Modules of format 1 are promised to work for ever. They call `restore` as it is called here, call what it returns, and
otherwise use only the public `funfer.Options`, `funfer.Marginal` and `funfer.Posterior`, which they subclass.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeVar

from funfer.runtime import fingerprint
from funfer.runtime.answer import Runner
from funfer.runtime.errors import CompileError, Source
from funfer.runtime.inference import answer, checked
from funfer.runtime.library import Library
from funfer.runtime.locks import COMPILING, cached_property
from funfer.runtime.options import Options
from funfer.runtime.payload import rebuild
from funfer.runtime.posterior import Posterior, deliver
from funfer.runtime.program import DataDeclarations, Fitness, Program
from funfer.runtime.schema import Placement
from funfer.runtime.stored import driver

FORMAT = 1

P = TypeVar("P", bound=Posterior)


@dataclass(frozen=True)
class Stored:
    """A module's payload.

    `engines` has the module's own, or for `auto` every one on its ladder. `kernels` holds the IR of every shared kernel
    that some data may call for.
    """

    declarations: DataDeclarations
    engines: Mapping[str, Fitness]
    kernels: Mapping[str, str]


class _Restored(Program):
    """Answers from the stored form what that can answer, and all else from the source."""

    def __init__(self, source: Source, stored: Stored) -> None:
        super().__init__(source, stored.declarations)
        self._stored, self._kernels = stored, Library(stored.kernels.__getitem__)

    @cached_property
    def _compiled(self) -> Program:
        return compiled(self.source)

    def assess(self, engine: str) -> Fitness:
        return self._stored.engines.get(engine) or self._compiled.assess(engine)

    def prepare(self, engine: str) -> Runner:
        fitness = self._stored.engines.get(engine)
        return driver(fitness.plan, self._kernels) if fitness and fitness.plan else self._compiled.runner(engine)

    def asking(self, given: tuple[str, ...], prob: tuple[str, ...]) -> Program:
        return self._compiled.asking(given, prob)

    def only_asking(self, given: tuple[str, ...]) -> Program:
        return self._compiled.only_asking(given)

    def reporting(self, names: tuple[str, ...]) -> Program:
        return self._compiled.reporting(names)

    def placing(self, placement: Placement) -> Program:
        return self if placement == self.placement else self._compiled.placing(placement)

    def with_source(self, source: Source) -> Program:
        return self if source == self.source else self._compiled.with_source(source)

    def has_likelihood_of(self, text: str) -> bool:
        return self._compiled.has_likelihood_of(text)

    def __reduce__(self) -> tuple[object, ...]:
        return received, (self.source, self.given, self.prob, self.placement)


class Module:
    """Does no work before its first call, so that importing a generated module is quick."""

    def __init__(self, source: Source, engine: str, interface: str | None, payload: object) -> None:
        self._source, self._engine, self._interface, self._payload = source, engine, interface, payload

    @cached_property
    def _program(self) -> Program:
        if self._interface is None or self._interface != fingerprint.interface():
            return compiled(self._source)
        return _Restored(self._source, rebuild(self._payload, self._source))

    def __call__(
        self,
        posterior: type[P],
        inputs: Mapping[str, object],
        options: Options | None,
        resume: str | os.PathLike[str] | None = None,
    ) -> P:
        """An input that is `...` takes its default, or is remembered."""
        options = options if resume is None else replace(checked(options), resume=resume)
        given = {name: value for name, value in inputs.items() if value is not ...}
        return deliver(answer(self._program, given, self._engine, options), posterior, depth=2)


def restore(
    format: int, *, name: str, source: str, engine: str, interface: str | None, payload: object, **_later: object
) -> Module:
    """The payload is ignored unless `interface` is the installed fingerprint."""
    if format != FORMAT:
        hint = "upgrade Funfer, or run `funfer build` again"
        raise CompileError(f"this module has format {format}, and Funfer reads format {FORMAT}", hint=hint, place=name)
    return Module(Source(name, source), engine, interface, payload)


def compiled(source: Source) -> Program:
    # The runtime's one import from above, made only when a stored form will not do.
    with COMPILING:
        from funfer.compiled import Compiled

        return Compiled(source)


@lru_cache(8)
def received(source: Source, given: tuple[str, ...], prob: tuple[str, ...], placement: Placement) -> Program:
    """A program that was sent to a worker. Native code cannot travel, so the source does."""
    return compiled(source).placing(placement).asking(given, prob)
