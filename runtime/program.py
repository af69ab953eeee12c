"""A checked program as the runtime sees it: it reads its data, and has a runner for each engine that accepts it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from time import perf_counter
from types import MappingProxyType
from typing import TYPE_CHECKING, Protocol, TypeVar, cast

from funfer.runtime import data, schema
from funfer.runtime.answer import Answer, Runner
from funfer.runtime.errors import CostlyResults, DataError, InferenceError, Source, Span, did_you_mean
from funfer.runtime.locks import COMPILING
from funfer.runtime.options import Options

if TYPE_CHECKING:  # a sampler's run need not load the machinery of message passing
    from funfer.runtime.abi.plan import Plan
    from funfer.runtime.abi.stored import StoredPlan
    from funfer.runtime.library import Library
    from funfer.runtime.messages.message import Message
    from funfer.runtime.messages.shared_variables import Exchange, SharedVariables

T = TypeVar("T")

_LEARNERS = ("ep", "vmp")
EP_BY_CASES = "ep by cases"  # the plan of `ep` in which the discrete draws that the rows share are inputs


@dataclass(frozen=True)
class ComparedLabel:
    """A label that the model only compares with members, so that the data may lack it."""

    index: str
    text: str
    span: Span


@dataclass(frozen=True)
class DataDeclarations:
    """What reading the data needs of a program. `spans` are the places of the `inputs`."""

    inputs: tuple[schema.Input, ...]
    spans: tuple[Span, ...]
    indexes: tuple[schema.Index, ...]
    labels: tuple[ComparedLabel, ...] = ()

    def absent_labels(self, members: Mapping[str, Sequence[str]]) -> tuple[str, ...]:
        """A warning for each of the `labels` that is not among its index's members."""
        warnings: dict[tuple[str, str], str] = {}
        for label in self.labels:
            if label.text not in members[label.index]:
                near = did_you_mean(label.text, members[label.index])
                lack = f'{label.span}: the data has no `{label.index}` called "{label.text}", so it equals no cell'
                warnings.setdefault((label.index, label.text), f"{lack}; {near}" if near else lack)
        return tuple(warnings.values())


class Learner(Protocol):
    """The driver of EP or of VMP, which can fit some rows given a message that stands for all the others."""

    plan: Plan
    kernels: Library

    def run(self, data: schema.Data, options: Options, incoming: Message | None = None) -> Answer: ...

    def exchange(self, data: schema.Data, options: Options, incoming: Message) -> Exchange: ...

    def shared(self, data: schema.Data, incoming: Message) -> SharedVariables: ...


@dataclass(frozen=True)
class Fitness:
    """Whether an engine can run a model. With the `plan`, the runtime can do so without the compiler."""

    can_run: bool
    plan: StoredPlan | None = None


class Program(ABC):
    """A checked program, with each engine made ready for it at first use. Threads may share one."""

    given: tuple[str, ...] = ()
    prob: tuple[str, ...] = ()
    placement: schema.Placement = "closed"

    def __init__(self, source: Source, declarations: DataDeclarations, compile_seconds: float = 0.0) -> None:
        self.source, self.declarations, self.inputs = source, declarations, declarations.inputs
        self.compile_seconds = compile_seconds
        self._runners: dict[str, Runner] = {}
        self._fitnesses: dict[str, Fitness] = {}

    @abstractmethod
    def assess(self, engine: str) -> Fitness:
        """Whether that engine can run the model, and by what plan."""

    @abstractmethod
    def prepare(self, engine: str) -> Runner:
        """Makes the program ready for that engine, or raises its refusal."""

    @abstractmethod
    def asking(self, given: tuple[str, ...], prob: tuple[str, ...]) -> Program:
        """This program with more observations and more results."""

    @abstractmethod
    def only_asking(self, given: tuple[str, ...]) -> Program:
        """The model with all its own results, and these conditions in place of this program's."""

    @abstractmethod
    def reporting(self, names: tuple[str, ...]) -> Program:
        """This program with only these results and its `prob`. An unknown name is a `CompileError`."""

    @abstractmethod
    def placing(self, placement: schema.Placement) -> Program:
        """This program, with other results left in the fitted graph."""

    @abstractmethod
    def with_source(self, source: Source) -> Program:
        """The program of that source, with the same questions, results and placement."""

    @abstractmethod
    def has_likelihood_of(self, text: str) -> bool:
        """Whether that model makes the same draws and observations as this one, with this one's conditions in both."""

    def also_asking(self, given: Sequence[str], prob: Sequence[str]) -> Program:
        """As `asking`, but for a call that carries on from another: a condition that is here already counts once."""
        given = tuple(text for text in given if text not in self.given)
        prob = tuple(text for text in prob if text not in self.prob)
        return self.asking(given, prob) if given or prob else self

    def is_reported(self, result: str, names: Sequence[str]) -> bool:
        """Whether a run that asks for these names reports the result."""
        return not names or result in self.prob or any(is_within(result, name) for name in names)

    def read(
        self,
        inputs: Mapping[str, object],
        known: Mapping[str, Sequence[str]] = MappingProxyType({}),
        only: Sequence[schema.Input] | None = None,
    ) -> schema.Data:
        """`known` are the members that the indexes have already. A column may share the memory of a user's array."""
        try:
            return data.read(self.inputs if only is None else only, self.declarations.indexes, inputs, known)
        except data.MissingInputError as error:
            span = self.declarations.spans[[declared.name for declared in self.inputs].index(error.input)]
            raise DataError(error.message, span, error.hint) from None

    def runner(self, engine: str) -> Runner:
        return _once(self._runners, engine, self.prepare)

    def can_run(self, engine: str) -> bool:
        return _once(self._fitnesses, engine, self.assess).can_run

    def plan(self, engine: str) -> StoredPlan | None:
        """`None` if the engine cannot run the model, or needs its source to."""
        return _once(self._fitnesses, engine, self.assess).plan

    def message_passers(self) -> tuple[str, str]:
        """`ep` would average over the ways of labelling interchangeable components, so for those `vmp` comes first."""
        plan = cast("Plan | None", self.plan("ep"))
        return ("vmp", "ep") if plan and plan.may_be_symmetric else ("ep", "vmp")

    def can_split(self, engine: str) -> bool:
        """Whether the plan of `ep` or of `vmp` can take the rows a batch at a time."""
        plan = cast("Plan | None", self.plan(engine))
        return plan is not None and plan.split.obstacle is None

    def learner(self, engine: str) -> Learner:
        """The named engine, or the better of the two, if it can take this program's rows a batch at a time."""
        if engine not in ("auto", *_LEARNERS):
            raise InferenceError(f"`{engine}` cannot save, update or split a fit", hint="`ep` and `vmp` can")
        if engine != "vmp" and not self.can_split("ep") and self.can_run(EP_BY_CASES):
            return cast(Learner, self.runner(EP_BY_CASES))
        candidates = self.message_passers() if engine == "auto" else (engine,)
        obstacles, refusals = [], []
        for name in candidates:
            try:
                learner = cast(Learner, self.runner(name))
            except InferenceError as refusal:
                refusals.append(refusal)
                continue
            obstacle = learner.plan.split.obstacle
            if obstacle is None:
                return learner
            obstacles.append(obstacle)
        if obstacles:
            raise obstacles[0].error()
        hint = "only `ep` and `vmp` can learn from batches of rows"
        raise InferenceError(refusals[0].message, refusals[0].span, hint)


def _once(known: dict[str, T], engine: str, make: Callable[[str], T]) -> T:
    if engine not in known:
        with COMPILING:
            if engine not in known:
                known[engine] = make(engine)
    return known[engine]


def affordably(program: Program, fit: Callable[[Program], T]) -> T:
    """The result of `fit` on the program. If its results prove too costly, they come from draws instead."""
    try:
        return fit(program)
    except CostlyResults:
        return fit(program.placing("draws"))


def run_engine(program: Program, engine: str, run: Callable[[Runner], Answer]) -> Answer:
    """Preparing the engine counts as compiling."""

    def attempt(placed: Program) -> Answer:
        start = perf_counter()
        runner = placed.runner(engine)
        preparing = perf_counter() - start
        answer = run(runner)
        answer.compile_seconds += preparing
        return answer

    return affordably(program, attempt)


def is_within(result: str, name: str) -> bool:
    """Whether the name is the result's, or that of a record or tuple which holds it."""
    return result == name or result.startswith(f"{name}.")


def is_distributed(value: object) -> bool:
    """Whether an input is a Dask DataFrame."""
    return hasattr(type(value), "to_delayed") and hasattr(type(value), "columns")
