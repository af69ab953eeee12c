"""The reference semantics: Fun, Imp and factor graphs as transformers of finite measures, after Borgström et al.

It is the judge of the compiler and of the other engines, so it shares no numerics with them.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from funfer.backends.reference import fun, inputs, posterior
from funfer.backends.reference.calls import STORE
from funfer.backends.reference.control import Block, Meaning, reader, sequence
from funfer.backends.reference.evaluation import MAX_DATA, Evaluation, Impossible, TooBig
from funfer.backends.reference.graph import product
from funfer.backends.reference.imp import block
from funfer.backends.reference.measure import Run, State, settle
from funfer.backends.reference.results import ReportedResult, described, extract
from funfer.backends.reference.terms import NEVER, compound
from funfer.backends.shapes import shapes
from funfer.compiler.analysis.binding_time import decided
from funfer.compiler.ir import anf, imp
from funfer.compiler.ir.graph import Graph
from funfer.compiler.lowering.lower import lower
from funfer.compiler.passes.inline import inline
from funfer.compiler.pipeline import Stages, to_graph
from funfer.runtime.answer import Answer
from funfer.runtime.errors import InferenceError, Span
from funfer.runtime.options import Options
from funfer.runtime.progress import progress
from funfer.runtime.schema import Data

__all__ = ["Impossible", "prepare", "run_fun", "run_graph", "run_imp"]

# An infinite sum leaves out exp(−depth) of its probability. The next depth is tried when that might matter.
_DEPTHS = 40.0, 60.0, 120.0, 700.0
_LEFT_OUT = "the far values of a `Poisson` or `Geometric` draw, or the deepest calls of a recursion, were left out"
_LOG_NEGLIGIBLE = -20.0


@dataclass(frozen=True)
class _Runner:
    program: anf.Program

    def run(self, data: Data, options: Options) -> Answer:
        return run_fun(self.program, data, options)


def prepare(stages: Stages) -> _Runner:
    """Whether a program is too big is known only with its data."""
    return _Runner(stages.anf)


def run_fun(program: anf.Program, data: Data, options: Options) -> Answer:
    def judge_parameters() -> None:
        # The compiler's analysis says whether constants and data alone decide a parameter, which makes it an error.
        with suppress(InferenceError):
            try:
                lowered = lower(program)
            except InferenceError:
                inlined = inline(program)
                _run_fun(inlined, decided(inlined), data, options)
            else:
                run_imp(lowered, data, options)

    return _run_fun(program, None, data, options, judge_parameters)


def _run_fun(
    program: anf.Program,
    known: frozenset[anf.Var] | None,
    data: Data,
    options: Options,
    judge_parameters: Callable[[], None] = lambda: None,
) -> Answer:
    whole, wanted = object(), shapes(program)
    results = [described(shape, program, data) for shape in wanted]

    def body(targets: Sequence[Hashable]) -> Meaning:
        steps = [(fun.Semantics(program.variants, known).block(program.body, [whole]), _start(results))]
        keys = [object() for _ in targets]
        steps += [(extract(key, whole, shape, program), shape.span) for key, shape in zip(keys, wanted, strict=True)]
        return sequence(steps, keys, targets)

    def state() -> State:
        given: State = {one.variable: inputs.whole_value(one.declaration, data) for one in program.inputs}
        return {STORE: compound(()), **given}

    return _run(body, state, results, data, options, judge_parameters)


def run_imp(program: imp.Program, data: Data, options: Options) -> Answer:
    body = partial(block, to_graph(program).random, program.body)
    return _run(body, partial(_locations, program.inputs, data), _plain(program.results), data, options)


def run_graph(graph: Graph, data: Data, options: Options) -> Answer:
    body = partial(product, graph.random, graph.body)
    return _run(body, partial(_locations, graph.inputs, data), _plain(graph.results), data, options)


def _locations(given: Sequence[imp.Input], data: Data) -> State:
    pairs = (zip(one.locations, inputs.leaf_values(one.declaration, data), strict=True) for one in given)
    return {location: value for pair in pairs for location, value in pair}


def _plain(results: Sequence[imp.Result]) -> list[ReportedResult]:
    return [ReportedResult(result.name, result.type, result.axes, result.span) for result in results]


def _start(results: Sequence[ReportedResult]) -> Span | None:
    return results[0].span if results else None


def _run(
    body: Block,
    state: Callable[[], State],
    results: Sequence[ReportedResult],
    data: Data,
    options: Options,
    judge_parameters: Callable[[], None] = lambda: None,
) -> Answer:
    """Applies the program's transformer to the measure that gives weight 1 to the state that holds the data."""
    span, keys = _start(results), [object() for _ in results]
    if sum(len(column.values) for columns in data.columns.values() for column in columns) > MAX_DATA:
        raise TooBig(f"{MAX_DATA:,} values of data", span)

    def attempt(depth: float) -> tuple[Answer | InferenceError, bool]:
        """The outcome, and whether deeper sums might change it."""
        evaluation = Evaluation(data, options, span, depth, show)
        measure = settle(*map(reader, keys))(body(keys).transformer([Run(evaluation, state())]))
        if evaluation.met_bad_parameter:
            judge_parameters()
        try:
            answer = posterior.answer(measure, evaluation, list(zip(keys, results, strict=True)))
        except InferenceError as refusal:
            if evaluation.log_neglected == NEVER:
                raise
            return InferenceError(refusal.message, refusal.span, refusal.hint or _LEFT_OUT), True
        if evaluation.log_neglected < (answer.log_evidence or 0.0) + _LOG_NEGLIGIBLE:
            return answer, False
        warning = f"{_LEFT_OUT}, and may matter"
        return replace(answer, converged=False, warnings=(*answer.warnings, warning)), True

    try:
        with np.errstate(all="ignore"), progress(options, "reference") as show:
            outcome, is_doubtful = attempt(_DEPTHS[0])
            with suppress(TooBig):
                for depth in _DEPTHS[1:]:
                    if is_doubtful:
                        outcome, is_doubtful = attempt(depth)
    except RecursionError:
        raise InferenceError("this model is nested too deeply for the reference engine", span) from None
    except MemoryError:
        raise TooBig("the memory that is left", span) from None
    if isinstance(outcome, InferenceError):
        raise outcome
    return outcome
