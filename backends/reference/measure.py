"""Finite measures on states, and the five combinators that transform them.

A measure is a list of weighted states, a horizontal value in the sense of Park, Pfenning and Thrun. A state and its
weight may hold symbolic draws. The run then stands for the integral over them, which is taken when the program ends.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from itertools import count
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from funfer.backends.reference.evaluation import Evaluation
from funfer.backends.reference.solve import smooth_part, solve
from funfer.backends.reference.terms import (
    NEVER,
    Density,
    SymbolicDraw,
    Term,
    Value,
    apply,
    holds,
    substitute,
    subterms,
)
from funfer.runtime.errors import InferenceError

State: TypeAlias = Mapping[Hashable, Value]
Reader: TypeAlias = Callable[[State], Value]


class Run(NamedTuple):
    """`draws` lies above every serial in use. Each real that was observed counts in `atoms` or in `densities`."""

    evaluation: Evaluation
    state: State
    log_weight: Value = 0.0
    draws: int = 0
    atoms: int = 0
    densities: int = 0

    def times(self, log_factor: Value) -> Run:
        return self._replace(log_weight=apply("times", self.log_weight, log_factor))

    def where(self, condition: Value) -> Run:
        return self.times(apply("indicator", condition))

    def at(self, old: Term, new: Value) -> Run:
        log_weight, *values = substitute([self.log_weight, *self.state.values()], old, new, self.evaluation.spend)
        return self._replace(state=dict(zip(self.state, values, strict=True)), log_weight=log_weight)

    def given(self, draw: Term, value: Value) -> Run:
        """The part of the run in which the draw has this value."""
        if draw.latest < self.evaluation.outside.draws:
            message = "the reference engine cannot let a query observe a draw that was made outside it"
            raise InferenceError(message, self.evaluation.span)
        return self.at(draw, value).times(
            apply(Density(cast(SymbolicDraw, draw.op).distribution), value, *draw.arguments)
        )


Measure: TypeAlias = list[Run]
Transformer: TypeAlias = Callable[[Measure], Measure]
# Gives each outcome with the logarithm of its probability. It takes the serials of its draws from the iterator.
Kernel: TypeAlias = Callable[[Run, Iterator[int]], Iterable[tuple[Value, Value]]]


def pure(change: Callable[[State], State]) -> Transformer:
    """pure f μ = μ f⁻¹."""
    return lambda measure: [run._replace(state=change(run.state)) for run in measure]


def compose(*transformers: Transformer) -> Transformer:
    """T >>> U = U ∘ T."""

    def transform(measure: Measure) -> Measure:
        for transformer in transformers:
            measure = transformer(measure)
        return measure

    return transform


def choose(read: Reader, case: Callable[[int], Transformer]) -> Transformer:
    """choose K μ = Σ T(μ restricted to K⁻¹(T)), where K is `case` of the `bool` or `int` that is read."""

    def transform(measure: Measure) -> Measure:
        classes: defaultdict[int, Measure] = defaultdict(list)
        for run in settle(read)(measure):
            for value, part in _cases(run, read(run.state)):
                classes[value].append(part)
        chosen: Measure = []
        for value, restricted in classes.items():
            chosen += case(value)(restricted)
            restricted[0].evaluation.hold(len(chosen))
        return chosen

    return transform


def extend(variable: Hashable, kernel: Kernel) -> Transformer:
    """extend m μ = ∫ m(s) dμ(s), on states with one more variable."""

    def transform(measure: Measure) -> Measure:
        # All runs number their draws alike, so that their states can be equal.
        first = max((run.draws for run in measure), default=0)

        def outcomes(run: Run) -> Iterator[Run]:
            serials = count(first)
            drawn = list(kernel(run, serials))
            run = run._replace(draws=next(serials))
            return (run._replace(state={**run.state, variable: value}).times(factor) for value, factor in drawn)

        return gather(part for run in measure for part in outcomes(run))

    return transform


def observe(read: Reader, is_real: bool) -> Transformer:
    """observe p μ is μ restricted to where p is true or zero, and not renormalised."""

    def transform(measure: Measure) -> Measure:
        return gather(part for run in measure for part in restricted(run))

    def restricted(run: Run) -> list[Run]:
        run.evaluation.refuse_for_query("observation")
        observed = run._replace(state={**run.state, _OBSERVED: read(run.state)})
        kept = gather(_observe_real(observed) if is_real else _observe_truth(observed))
        for part in kept or [run.where(False)]:
            if part.log_weight == NEVER or isinstance(part.log_weight, Term):
                run.evaluation.losses.append((run.evaluation.span, run.log_weight, part.log_weight))
        return [part._replace(state={v: x for v, x in part.state.items() if v is not _OBSERVED}) for part in kept]

    return transform


def merge(measure: Measure) -> Measure:
    """The same measure, with each state listed once."""
    if len(measure) < 2:
        return measure
    merged: dict[Hashable, Run] = {}
    for run in measure:
        key = frozenset(run.state.items()), run.atoms, run.densities
        if other := merged.get(key):
            log_weight = apply("plus", other.log_weight, run.log_weight)
            run = run._replace(log_weight=log_weight, draws=max(other.draws, run.draws))
        merged[key] = run
    return list(merged.values())


def settle(*readers: Reader) -> Transformer:
    """The same measure, with a run for each value of the integer draws in what is read.

    They wait until now so that observing one costs a single probability, however many values it has.
    """

    def settled(run: Run) -> Iterator[Run]:
        pending = [run]
        while pending:
            run = pending.pop()
            values = (read(run.state) for read in readers)
            draw = next((value.summable for value in values if isinstance(value, Term) and value.summable), None)
            if draw:
                pending += reversed(_each_value(run, draw))
            else:
                yield run

    return lambda measure: gather(part for run in measure for part in settled(run))


def undominated(measure: Measure, is_live: list[bool]) -> list[int]:
    """An atom outweighs any density: a live run puts out those with both fewer atoms and more densities."""
    kinds = {(run.atoms, run.densities) for run, live in zip(measure, is_live, strict=True) if live}
    kept = {(a, d) for a, d in kinds if not any(atoms > a and densities < d for atoms, densities in kinds)}
    return [i for i, run in enumerate(measure) if is_live[i] and (run.atoms, run.densities) in kept]


def gather(runs: Iterable[Run]) -> Measure:
    measure: Measure = []
    for run in runs:
        if run.log_weight != NEVER:
            measure.append(run)
            run.evaluation.hold(len(measure))
    return measure


# The observed value lies in the state under this key, so that whatever is learned of a draw reaches it too.
_OBSERVED = object()


def _each_value(run: Run, draw: Term) -> Measure:
    distribution, evaluation = cast(SymbolicDraw, draw.op).distribution, run.evaluation
    assert distribution.reach
    least, greatest = distribution.reach(evaluation.depth, *draw.arguments)
    values = range(math.floor(least), math.ceil(greatest) + 1)
    evaluation.spend(len(values))
    if distribution.log_density(values.stop, *draw.arguments) > NEVER:
        log_weight = np.max(evaluation.points.evaluate([run.log_weight])[1][0])
        evaluation.neglect(log_weight - evaluation.depth)
    return gather(run.given(draw, value) for value in values)


def _cases(run: Run, value: Value) -> Iterator[tuple[int, Run]]:
    if not isinstance(value, Term):
        yield cast(int, value), run
    elif _is_truth(value):
        for truth, condition in ((True, value), (False, apply("not", value))):
            values = substitute(list(run.state.values()), value, truth, run.evaluation.spend)
            yield truth, run._replace(state=dict(zip(run.state, values, strict=True))).where(condition)
    else:
        run.evaluation.was_sampled = True
        numbers, log_weights = np.broadcast_arrays(*run.evaluation.points.evaluate([value, run.log_weight])[1])
        for number in np.unique(numbers[log_weights != NEVER]).tolist():
            yield number, run.where(apply("sampled =", value, number))


def _is_truth(value: Value) -> bool:
    while isinstance(value, Term) and value.op in ("min", "max"):
        value = value.arguments[0]
    return value.op in ("<", "<=", ">", ">=", "=", "not", "and") if isinstance(value, Term) else isinstance(value, bool)


def _observe_truth(run: Run) -> Iterator[Run]:
    value = run.state[_OBSERVED]
    if not isinstance(value, Term):
        yield run.where(value)
        return
    for draw, other in (value.arguments, value.arguments[::-1]) if value.op == "=" else ():
        if (
            isinstance(draw, Term)
            and isinstance(draw.op, SymbolicDraw)
            and draw.op.distribution.reach
            and isinstance(other, int)
        ):
            _refuse_if_sampled(run, draw)
            yield run.given(draw, other)
            return
    if value.summable:
        for part in _each_value(run, value.summable):
            yield from _observe_truth(part)
    else:
        yield run.where(value)


def _observe_real(run: Run) -> Iterator[Run]:
    value, evaluation = run.state[_OBSERVED], run.evaluation
    if isinstance(value, float) and math.isnan(value) and evaluation.are_live([run.log_weight])[0]:
        raise InferenceError("the value observed here is not a number", evaluation.span)
    smooth = smooth_part(value) if isinstance(value, Term) else []
    evaluation.spend(1 + len(smooth) // 4)
    draws = sorted((term for term in smooth if isinstance(term.op, SymbolicDraw)), key=lambda draw: -draw.latest)
    if kink := next((term for term in smooth if term.op in ("abs", "min", "max")), None):
        for piece, condition in _pieces(kink):
            yield from _observe_real(run.at(kink, piece).where(condition))
    elif not draws:
        yield run.where(apply("=", value, 0.0))._replace(atoms=run.atoms + 1)
    elif solution := solve(cast(Term, value), draws):
        _refuse_if_sampled(run, solution.draw)
        for root in solution.roots:
            yield run.given(solution.draw, root.value).times(root.log_jacobian)._replace(densities=run.densities + 1)
        cancels = apply("=", solution.slope, 0.0)
        if cancels is not False and evaluation.are_live([apply("indicator", cancels)])[0]:
            yield from _observe_real(run._replace(state={**run.state, _OBSERVED: solution.offset}).where(cancels))
    else:
        hint = "observe a noisy measurement of it, as in `observe (y = sample (Gaussian(x, 0.01)))`"
        raise InferenceError("the reference engine cannot solve this for any of its draws", evaluation.span, hint)


def _pieces(kink: Term) -> list[tuple[Value, Value]]:
    """The smooth functions that make up `abs`, `min` or `max`, each with the condition under which it applies."""
    a, b = kink.arguments if kink.op != "abs" else (kink.arguments[0], apply("negate", kink.arguments[0]))
    is_first = apply("<=" if kink.op == "min" else ">=", a, b)
    return [(a, is_first), (b, apply("not", is_first))]


def _refuse_if_sampled(run: Run, draw: Term) -> None:
    """The runs split by sampled values need not include the value that the draw is about to be given."""
    if run.evaluation.was_sampled:
        splits = (t for t in subterms([run.log_weight], lambda t: t.latest >= draw.latest) if t.op == "sampled =")
        if draw.op in run.evaluation.cut_draws or holds(splits, draw):
            message = "the reference engine cannot observe a draw that has already decided a position or a count"
            raise InferenceError(message, run.evaluation.span, "move this observation before that use")
