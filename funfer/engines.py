"""The table of engines, and the choice among them."""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any, cast

from funfer.backends.limits import Endless
from funfer.runtime.errors import InferenceError
from funfer.runtime.messages.exact import Beyond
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
    Engine("importance", "funfer.backends.sampling.importance", "only a sampler can run this model"),
    Engine("mh", "funfer.backends.sampling.metropolis", "only a sampler can run this model"),
)
_TENTATIVE = ("exact", "reference", "importance")
_AMPLE_SAMPLES = 1000


def choose(stages: Stages, name: str) -> Chosen:
    """Makes the model ready for the named engine, or for the first that can run it when the name is `auto`."""
    if name == "auto":
        return _first_able(stages)
    [named] = (engine for engine in ENGINES if engine.name == name)
    try:
        return Chosen(named.name, named.prepare(stages))
    except InferenceError as error:
        refusal = error
    able = [engine.name for engine in ENGINES if engine is not named and refusal_of(engine, stages) is None]
    raise _naming(able, refusal)


def stored_form(stages: Stages, name: str) -> StoredRunner | None:
    """What a generated module holds for this engine, which can run the model; `None` if it needs the source."""
    [module] = (importlib.import_module(engine.module) for engine in ENGINES if engine.name == name)
    return module.store(stages) if callable(getattr(module, "store", None)) else None


def refusal_of(engine: Engine, stages: Stages) -> InferenceError | None:
    """Why the engine cannot run the model, or `None` when it can."""
    try:
        engine.prepare(stages)
    except InferenceError as refusal:
        return refusal
    return None


def _first_able(stages: Stages, engines: tuple[Engine, ...] = ENGINES) -> Chosen:
    """The samplers prepare any program, so there is always one."""
    engine, rest = engines[0], engines[1:]
    try:
        if engine.name == "reference":
            _ = stages.imp  # on general programs it is only a slow judge
        runner, merit = engine.prepare(stages), engine.merit
    except InferenceError:
        return _first_able(stages, rest)
    module = importlib.import_module(engine.module)
    name, reason = (module.defers_to(stages) if hasattr(module, "defers_to") else None) or ("", "")
    for better in (other for other in rest if other.name == name):
        with suppress(InferenceError):
            engine, runner, merit = better, better.prepare(stages), reason
    if engine.name in _TENTATIVE:
        later = engines[engines.index(engine) + 1 :]
        runner = _Tentative(engine.name, runner, cache(partial(_first_able, stages, later)))
    return Chosen(engine.name, runner, f"auto chose {engine.name} because {merit}")


@dataclass(frozen=True)
class _Tentative:
    """Whether these engines suit a model shows only with the data. If not, the next is tried."""

    name: str
    first: Any
    otherwise: Callable[[], Chosen]

    def run(self, data: Data, options: Options) -> Answer:
        if self.name == "exact":
            with suppress(Beyond):
                return cast("Answer", self.first.run(data, options, is_frugal=True))
            return self.otherwise().runner.run(data, options)
        try:
            answer: Answer = self.first.run(data, options)
        except InferenceError as error:
            from funfer.backends.reference import Impossible

            if isinstance(error, Impossible | Endless):
                raise
            return self.otherwise().runner.run(data, options)
        if _worth(answer) < (True, _AMPLE_SAMPLES) and answer.effective_samples:
            with suppress(InferenceError):
                return max(answer, self.otherwise().runner.run(data, options), key=_worth)
        return answer


def _worth(answer: Answer) -> tuple[bool, float]:
    return answer.converged, answer.effective_samples or math.inf


def _naming(able: list[str], refusal: InferenceError) -> InferenceError:
    others = f"engines that can run this model: {', '.join(able)}"
    hint = f"{refusal.hint.rstrip('.')}; {others}" if refusal.hint else others
    return InferenceError(refusal.message, refusal.span, hint, refusal.place)
