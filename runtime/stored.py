"""Running a model from its stored form, without the compiler. Generated modules and the disk cache both hold one.

The stored form is the choice of an engine and that engine's plan. Only `ep`, `vmp`, `nuts` and `exact` on discrete
variables have a plan that is plain data. The other engines need the program itself while they run.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Protocol, cast

from funfer.runtime.abi.cutset import CutsetPlan
from funfer.runtime.abi.nuts import NutsPlan
from funfer.runtime.abi.plan import Plan
from funfer.runtime.answer import Answer, Runner
from funfer.runtime.errors import Beyond, InferenceError
from funfer.runtime.library import Library
from funfer.runtime.options import Options
from funfer.runtime.program import Chosen, Program
from funfer.runtime.schema import Data

StoredPlan = Plan | CutsetPlan | NutsPlan

# Before an engine's name, this asks a program for what `auto` takes when the data is beyond that engine.
AFTER = "auto, after "


@dataclass(frozen=True)
class StoredChoice:
    """As `Chosen`, with the plan in place of its runner."""

    engine: str
    reason: str
    plan: StoredPlan

    def restored(self, program: Program, kernels: Library) -> Chosen:
        return with_fall_back(program, Chosen(self.engine, _driver(self.plan, kernels), self.reason))


def _driver(plan: StoredPlan, kernels: Library) -> Runner:
    """Imports only the driver that is needed, for a quick start."""
    if isinstance(plan, NutsPlan):
        from funfer.runtime.nuts.driver import NutsDriver

        return NutsDriver(plan, kernels)
    if isinstance(plan, CutsetPlan):
        from funfer.runtime.cutset.driver import CutsetDriver

        return CutsetDriver(plan, kernels)
    match plan.engine:
        case "ep":
            from funfer.runtime.ep.driver import Driver

            return Driver(plan, kernels)
        case "exact":
            from funfer.runtime.exact.driver import ExactDriver

            return ExactDriver(plan, kernels)
        case "vmp":
            from funfer.runtime.vmp.driver import VariationalDriver

            return VariationalDriver(plan, kernels)
    raise ValueError(f"no driver runs a plan for `{plan.engine}`")


def with_fall_back(program: Program, chosen: Chosen) -> Chosen:
    """Whether `exact` or `nuts` suits a model shows only with the data. If `auto` chose it, it may give way."""
    otherwise = partial(program.chosen, AFTER + chosen.engine)
    if chosen.reason and chosen.engine == "exact":
        return chosen._replace(runner=_IfCheap(cast(_Frugal, chosen.runner), otherwise))
    if chosen.reason and chosen.engine == "nuts":
        return chosen._replace(runner=_IfMixed(chosen.runner, otherwise))
    return chosen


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
class _IfMixed:
    """Gives way to the next engine where the chains find no start, or disagree and that engine's answer is sound."""

    first: Runner
    otherwise: Callable[[], Chosen]

    def run(self, data: Data, options: Options) -> Answer:
        try:
            answer = self.first.run(data, options)
        except InferenceError:
            return self.otherwise().runner.run(data, options)
        if not answer.converged:
            with suppress(InferenceError):
                other = self.otherwise().runner.run(data, options)
                return other if other.converged and not other.warnings else answer
        return answer
