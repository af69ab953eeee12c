"""The choice of an engine: the one that the user named, or by the rules of `auto`."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Protocol, cast

from funfer.backends.limits import Endless
from funfer.compiler.pipeline import Stages
from funfer.engines import ENGINES, NAMED, Engine
from funfer.runtime.answer import Answer, Runner
from funfer.runtime.errors import Beyond, InferenceError
from funfer.runtime.options import Options
from funfer.runtime.program import Chosen
from funfer.runtime.schema import Data

_AMPLE_SAMPLES = 1000


def choose(stages: Stages, name: str) -> Chosen:
    """Makes the model ready for the named engine, or for the first that can run it when the name is `auto`."""
    if name == "auto":
        return _first_able(stages, ENGINES)
    try:
        return Chosen(name, NAMED[name].prepare(stages))
    except InferenceError as refusal:
        able = [engine.name for engine in ENGINES if engine.name != name and engine.refusal(stages) is None]
        others = f"engines that can run this model: {', '.join(able)}"
        hint = f"{refusal.hint.rstrip('.')}; {others}" if refusal.hint else others
        raise InferenceError(refusal.message, refusal.span, hint, refusal.place) from None


def _first_able(stages: Stages, engines: tuple[Engine, ...]) -> Chosen:
    """The last is a sampler, so there is always one."""
    engine, rest = engines[0], engines[1:]
    if engine.name == "reference" and not stages.has_graph:
        return _first_able(stages, rest)  # on general programs it is only a slow judge
    try:
        runner, merit = engine.prepare(stages), engine.merit
    except InferenceError:
        return _first_able(stages, rest)
    if deferral := engine.defers_to(stages):
        better, reason = NAMED[deferral[0]], deferral[1]
        with suppress(InferenceError):
            engine, runner, merit = better, better.prepare(stages), reason
    later = cache(partial(_first_able, stages, engines[engines.index(engine) + 1 :]))
    # Whether these suit a model shows only with the data.
    match engine.name:
        case "exact":
            runner = _IfCheap(cast(_Frugal, runner), later)
        case "reference" | "importance":
            runner = _IfAmple(runner, later)
    return Chosen(engine.name, runner, f"auto chose {engine.name} because {merit}")


class _Frugal(Protocol):
    def run(self, data: Data, options: Options, is_frugal: bool) -> Answer: ...


@dataclass(frozen=True)
class _IfCheap:
    """Gives way to the next engine where the first could answer only slowly, or not at all."""

    first: _Frugal
    otherwise: Callable[[], Chosen]

    def run(self, data: Data, options: Options) -> Answer:
        with suppress(Beyond):
            return self.first.run(data, options, is_frugal=True)
        return self.otherwise().runner.run(data, options)


@dataclass(frozen=True)
class _IfAmple:
    """Gives way to the next engine where the first refuses the data, or has few effective samples and does worse."""

    first: Runner
    otherwise: Callable[[], Chosen]

    def run(self, data: Data, options: Options) -> Answer:
        try:
            answer = self.first.run(data, options)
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
