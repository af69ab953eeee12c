"""`query` and `expectation`: an inner measure, divided by its own mass.

What is lazy or memoised outside a query belongs to the outer run. When the inner runs need such a value, they are
given up, the outer run draws it, and the query starts again for each outcome.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

from funfer.backends.reference.calls import RETURNED, STORE, Functions, Truncation
from funfer.backends.reference.control import Operand, add, drop, lookup, reader
from funfer.backends.reference.evaluation import Impossible, Outside
from funfer.backends.reference.measure import Measure, Run, Transformer, compose, gather, settle, undominated
from funfer.backends.reference.store import NotYetDrawn
from funfer.backends.reference.terms import NEVER, Address, Term, Value, apply, parts, subterms, total
from funfer.runtime.errors import InferenceError, Span

_FUNCTION, _ARGUMENT, _VALUE = object(), object(), object()


class NestedQuery(NamedTuple):
    """`body` reads the `operands` and the store, and puts its value under `RETURNED`."""

    functions: Functions
    operands: Sequence[Operand]
    body: Transformer
    span: Span

    def sample(self, target: Hashable) -> Transformer:
        def use(group: Measure) -> Iterator[Run]:
            for inner, log_share in self._posterior(group, self.body, _sum(group)):
                group[0].evaluation.spend(len(group))
                for run in group:
                    state = {**run.state, STORE: inner.state[STORE], target: inner.state[RETURNED]}
                    yield run._replace(state=state, draws=inner.draws).times(log_share)

        return lambda measure: gather(self._each(measure, use))

    def mean(self, target: Hashable) -> Transformer:
        """Neither the outer weight nor the calls in progress touch the sum, so it is rounded alike at every call."""
        body = compose(self.body, settle(reader(RETURNED)))

        def use(group: Measure) -> Measure:
            is_symbolic = any(_has_draw(lookup(operand, group[0].state)) for operand in (*self.operands, STORE))
            with self.functions.afresh():
                posterior = self._posterior(group, body, _sum(group) if is_symbolic else 0.0)
            mean = total(apply("weighted", log_share, inner.state[RETURNED]) for inner, log_share in posterior)
            self._refuse_integral(mean, group)
            return add([target], lambda _: [mean])(group) if posterior else []

        return lambda measure: gather(self._each(measure, use))

    def _each(self, measure: Measure, use: Callable[[Measure], Iterable[Run]]) -> Iterator[Run]:
        """The runs that agree on all that the query can read share one evaluation of it."""
        if not measure:
            return
        readers, cut = [reader(operand) for operand in (*self.operands, STORE)], Truncation(measure)
        pending = deque([(0, measure)])
        while pending:
            rounds, measure = pending.popleft()
            groups: defaultdict[Hashable, Measure] = defaultdict(list)
            for run in settle(*readers)(cut(rounds, measure)):
                groups[tuple(read(run.state) for read in readers)].append(run)
            for group in groups.values():
                try:
                    yield from use(group)
                except NotYetDrawn as unknown:
                    pending.append((rounds + 1, self._draw_outside(group, unknown)))

    def _posterior(self, group: Measure, body: Transformer, start: Value) -> list[tuple[Run, Value]]:
        """The inner runs, each with the logarithm of its probability. Their weight at the `start` cancels."""
        evaluation, state, outer = group[0].evaluation, group[0].state, _sum(group)
        outside = _outside(group)
        given = {operand: lookup(operand, state) for operand in (*self.operands, STORE)}
        with evaluation.inside_query(outside):
            inner = body([Run(evaluation, given, start, outside.draws)])
            log_neglected = evaluation.log_neglected
        if len({(run.atoms, run.densities) for run in inner}) > 1:
            inner = [inner[i] for i in undominated(inner, evaluation.are_live([run.log_weight for run in inner]))]
        mass = _sum(inner)
        self._refuse_integral(mass, group)
        if log_neglected > NEVER:
            log_share = log_neglected - evaluation.log_mass([log_neglected, mass])
            evaluation.neglect(evaluation.log_mass([outer]) + log_share)
        elif evaluation.are_live([apply("times", outer, apply("indicator", apply("=", mass, NEVER)))])[0]:
            raise Impossible("the observations inside this query have probability zero", self.span)
        return [(run, apply("-", run.log_weight, mass)) for run in inner]

    def _refuse_integral(self, value: Value, group: Measure) -> None:
        if _has_draw(value, _outside(group).draws):
            message = "the reference engine cannot integrate over the continuous draws inside this query"
            raise InferenceError(message, self.span)

    def _draw_outside(self, group: Measure, unknown: NotYetDrawn) -> Measure:
        evaluation, argument = group[0].evaluation, unknown.argument
        scalars = [argument, *(x for term in subterms([argument]) for x in term.arguments)]
        is_inner = any(isinstance(x, Address) and x >= _outside(group).cells for x in scalars)
        if is_inner or _has_draw(argument):
            what = "what was made inside it" if is_inner else "a continuous draw"
            message = f"the reference engine cannot let this query pass {what} to a `mem` that was made outside it"
            raise InferenceError(message, self.span)
        ask = add([_FUNCTION, _ARGUMENT], lambda _: [unknown.function, argument])
        call = self.functions.call(_VALUE, _FUNCTION, _ARGUMENT)
        with evaluation.on_behalf_of_query():
            return compose(ask, call, drop([_FUNCTION, _ARGUMENT, _VALUE]))(group)


def _has_draw(value: Value, first: int = 0) -> bool:
    return isinstance(value, Term) and value.latest >= first


def _outside(group: Measure) -> Outside:
    return Outside(len(parts(group[0].state[STORE])), max(run.draws for run in group))


def _sum(measure: Measure) -> Value:
    return reduce(lambda a, b: apply("plus", a, b), [run.log_weight for run in measure] or [NEVER])
