"""The choice of an engine: the one that the user named, or by the rules of `auto`."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial

from funfer.backends.limits import Endless
from funfer.compiler.pipeline import Stages
from funfer.engines import ENGINES, NAMED, Engine
from funfer.runtime.answer import Answer, Runner
from funfer.runtime.errors import InferenceError
from funfer.runtime.options import Options
from funfer.runtime.program import Chosen
from funfer.runtime.schema import Data
from funfer.runtime.stored import AFTER

_AMPLE_SAMPLES = 1000


def choose(stages: Stages, name: str) -> Chosen:
    """Makes the model ready for the named engine, or for the first that can run it when the name is `auto`.

    The program adds `auto`'s fall-backs from `exact` and `nuts`, as a stored form does: see `stored.with_fall_back`.
    """
    if name == "auto":
        return _first_able(stages, ENGINES)
    if name.startswith(AFTER):
        return _first_able(stages, _after(name.removeprefix(AFTER)))
    try:
        return Chosen(name, NAMED[name].prepare(stages))
    except InferenceError as refusal:
        able = [engine.name for engine in ENGINES if engine.name != name and engine.refusal(stages) is None]
        others = f"engines that can run this model: {', '.join(able)}"
        hint = f"{refusal.hint.rstrip('.')}; {others}" if refusal.hint else others
        raise InferenceError(refusal.message, refusal.span, hint, refusal.place) from None


def _after(name: str) -> tuple[Engine, ...]:
    return ENGINES[ENGINES.index(NAMED[name]) + 1 :]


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
    if engine.name in ("reference", "importance"):
        # Whether these suit a model shows only with the data.
        runner = _IfAmple(runner, cache(partial(_first_able, stages, _after(engine.name))))
    return Chosen(engine.name, runner, f"auto chose {engine.name} because {merit}")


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
