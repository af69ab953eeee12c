"""The table of engines, and the choice among them."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING

from funfer.runtime.errors import InferenceError
from funfer.runtime.messages.exact import Beyond, ExactDriver
from funfer.runtime.program import Chosen

if TYPE_CHECKING:
    from funfer.compiler.pipeline import Stages
    from funfer.runtime.answer import Answer, Runner
    from funfer.runtime.generated import StoredRunner
    from funfer.runtime.options import Options
    from funfer.runtime.schema import Data


@dataclass(frozen=True)
class Engine:
    """`module` is imported at first use. Its `prepare(stages)` gives a `Runner`, or refuses with an `InferenceError`.

    It may also have `store(stages)`, whose `StoredRunner` lets a generated module run without the compiler, and
    `defers_to(stages)`, which names an engine that `auto` should try first, and says why.

    `merit` ends the sentence "auto chose this engine because …".
    """

    name: str
    module: str
    merit: str

    def prepare(self, stages: Stages) -> Runner:
        runner: Runner = importlib.import_module(self.module).prepare(stages)
        return runner


# In the order in which `auto` tries them.
ENGINES = (
    Engine("exact", "funfer.backends.exact", "this model has an exact answer"),
    Engine("ep", "funfer.backends.messages", "it has a rule for every factor of this model"),
    Engine("vmp", "funfer.backends.messages.variational.engine", "ep cannot run this model"),
    Engine("reference", "funfer.backends.reference", "no faster engine can run this model"),
)


def choose(stages: Stages, name: str) -> Chosen:
    """Makes the model ready for the named engine, or for the first that can run it when the name is `auto`."""
    if name == "auto":
        return _first_able(stages)
    named = next((engine for engine in ENGINES if engine.name == name), None)
    if named is None:
        refusal = InferenceError(f"this version of Funfer has no `{name}` engine")
    else:
        try:
            return Chosen(named.name, named.prepare(stages))
        except InferenceError as error:
            refusal = error
    able = [engine.name for engine in ENGINES if engine is not named and refusal_of(engine, stages) is None]
    raise _naming(able, refusal)


def stored_form(stages: Stages, name: str) -> StoredRunner | None:
    """What a generated module holds for this engine, which can run the model; `None` if it needs the source."""
    [module] = (importlib.import_module(engine.module) for engine in ENGINES if engine.name == name)
    return module.store(stages) if hasattr(module, "store") else None


def refusal_of(engine: Engine, stages: Stages) -> InferenceError | None:
    """Why the engine cannot run the model, or `None` when it can."""
    try:
        engine.prepare(stages)
    except InferenceError as refusal:
        return refusal
    return None


def _first_able(stages: Stages, engines: tuple[Engine, ...] = ENGINES) -> Chosen:
    """When none can run the model, the refusal shown is that of the most general fast engine."""
    refusals = {}
    for at, engine in enumerate(engines):
        try:
            runner = engine.prepare(stages)
        except InferenceError as refusal:
            refusals[engine.name] = refusal
            continue
        module = importlib.import_module(engine.module)
        name, reason = (module.defers_to(stages) if hasattr(module, "defers_to") else None) or ("", "")
        for better in (other for other in engines if other.name == name):
            with suppress(InferenceError):
                return Chosen(name, better.prepare(stages), f"auto chose {name} because {reason}")
        if isinstance(runner, ExactDriver):
            runner = _IfCheap(runner, cache(partial(_first_able, stages, engines[at + 1 :])))
        return Chosen(engine.name, runner, f"auto chose {engine.name} because {engine.merit}")
    raise _naming([], refusals["ep"])


@dataclass(frozen=True)
class _IfCheap:
    """What an exact answer costs is known only with the data."""

    exact: ExactDriver
    otherwise: Callable[[], Chosen]

    def run(self, data: Data, options: Options) -> Answer:
        try:
            return self.exact.run(data, options, is_frugal=True)
        except Beyond as beyond:
            try:
                runner = self.otherwise().runner
            except InferenceError:
                raise beyond from None
        return runner.run(data, options)


def _naming(able: list[str], refusal: InferenceError) -> InferenceError:
    others = f"engines that can run this model: {', '.join(able)}" if able else "no engine can run this model"
    hint = f"{refusal.hint.rstrip('.')}; {others}" if refusal.hint else others
    return InferenceError(refusal.message, refusal.span, hint, refusal.place)
