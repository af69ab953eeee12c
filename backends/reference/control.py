"""Sequences, branches and loops, which mean the same in Fun, Imp and the factor graph."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

from funfer.backends.reference.measure import Measure, Reader, State, Transformer, choose, compose, merge, pure
from funfer.backends.reference.terms import Value, compound, parts
from funfer.compiler.ir import anf, imp
from funfer.runtime.errors import Span

# A constant, or else the key of a variable.
Operand: TypeAlias = Hashable

_EMPTY = compound(())
# A loop's cost is extrapolated once it has run this many rounds, or holds this many states.
_ROUNDS_TO_JUDGE, _RUNS_TO_JUDGE = 64, 1000


class Meaning(NamedTuple):
    """The transformer adds `writes` to every state, and looks only at `reads`."""

    transformer: Transformer
    reads: frozenset[Operand]
    writes: tuple[Hashable, ...]


# The meaning of a block whose values are to be put in these variables.
Block: TypeAlias = Callable[[Sequence[Hashable]], Meaning]


def lookup(operand: Operand, state: State) -> Value:
    if isinstance(operand, anf.Const):
        return True if operand.value is None else operand.value
    if isinstance(operand, imp.Constant):
        return _EMPTY if operand.type.rank else operand.value
    return state[operand]


def reader(operand: Operand) -> Reader:
    return partial(lookup, operand)


def head(operand: Operand) -> Reader:
    """Reads the first part of a compound: a variant's case, or the number of a function or a distribution."""
    return lambda state: parts(lookup(operand, state))[0]


def add(variables: Sequence[Hashable], values: Callable[[State], Iterable[Value]]) -> Transformer:
    return pure(lambda state: {**state, **dict(zip(variables, values(state), strict=True))})


def copy(targets: Sequence[Hashable], sources: Sequence[Operand]) -> Transformer:
    return add(targets, lambda state: (lookup(source, state) for source in sources))


def drop(variables: Iterable[Hashable]) -> Transformer:
    """Sums the variables out."""
    dead = frozenset(variables)
    return compose(pure(lambda state: {v: x for v, x in state.items() if v not in dead}), merge) if dead else compose()


def sequence(
    steps: Sequence[tuple[Meaning, Span | None]], values: Sequence[Operand], targets: Sequence[Hashable]
) -> Meaning:
    """The steps in turn. Each variable that they write is dropped after its last use, so chains stay small."""
    last_use = {v: i for i, (step, _) in enumerate(steps) for v in (*step.reads, *step.writes)}
    last_use.update(dict.fromkeys(values, len(steps)))
    own = {variable for step, _ in steps for variable in step.writes}
    dying = defaultdict(list)
    for variable in own:
        dying[last_use[variable]].append(variable)
    plan = [(step.transformer, span, drop(dying[i])) for i, (step, span) in enumerate(steps)]
    leave = compose(copy(targets, values), drop(dying[len(steps)]))

    def transform(measure: Measure) -> Measure:
        for transformer, span, forget in plan:
            if not measure:
                break
            evaluation = measure[0].evaluation
            outside, evaluation.span = evaluation.span, span
            evaluation.spend(len(measure) * (1 + len(measure[0].state) // 32))
            measure = forget(transformer(measure))
            evaluation.span = outside
        return leave(measure)

    return Meaning(transform, frozenset(last_use) - own, tuple(targets))


def branch(targets: Sequence[Hashable], condition: Operand, then: Block, otherwise: Block) -> Meaning:
    yes, no = then(targets), otherwise(targets)
    transformer = choose(reader(condition), lambda holds: (yes if holds else no).transformer)
    return Meaning(transformer, yes.reads | no.reads | {condition}, tuple(targets))


def loop(
    targets: Sequence[Hashable],
    repetition: imp.Repetition,
    count: Operand,
    position: Hashable,
    chain: tuple[Sequence[Hashable], Sequence[Operand]],
    block: Block,
) -> Meaning:
    """As `imp.Loop`, with its states and their starts in `chain`. It means its body composed `count` times."""
    states, starts = chain
    yielded = [object() for _ in targets]
    body = block(yielded)

    # Until the loop ends an array is a linked list, so that adding an item copies nothing.
    def push(items: Sequence[Hashable]) -> Transformer:
        return add(targets, lambda s: (compound((s[t], s[item])) for t, item in zip(targets, items, strict=True)))

    begin, advance = [copy(states, starts)], [copy(states, yielded)] if states else []
    if repetition == "fold":
        end = copy(targets, states)
    else:
        begin += [add(targets, lambda _: [_EMPTY] * len(targets)), *([push(states)] if states else [])]
        advance.append(push(yielded))
        end = add(targets, lambda state: (_array(state[target]) for target in targets))
    following = compose(*advance, drop([position, *yielded]))

    def repeat(rounds: int, measure: Measure) -> Measure:
        evaluation = measure[0].evaluation
        if rounds < 0 and any(evaluation.are_live([run.log_weight for run in measure])):
            raise evaluation.fault(f"an array cannot have {rounds} items")
        measure, before, earlier = compose(*begin)(measure), evaluation.steps, len(measure)
        for i in range(rounds):
            if not measure:
                break
            if i >= _ROUNDS_TO_JUDGE:
                evaluation.foresee((evaluation.steps - before) / i * (rounds - i))
            if repetition != "fold" and earlier > _RUNS_TO_JUDGE:
                # States that hold different arrays never merge, so growth goes on.
                evaluation.hold(len(measure) * (len(measure) / earlier) ** min(rounds - i, _ROUNDS_TO_JUDGE))
            earlier = len(measure)
            evaluation.spend(len(measure))
            measure = following(body.transformer([run._replace(state={**run.state, position: i}) for run in measure]))
        return drop(states)(end(measure))

    reads = (body.reads - {position, *states}) | {count, *starts}
    return Meaning(choose(reader(count), lambda rounds: partial(repeat, rounds)), reads, tuple(targets))


def _array(linked: Value) -> Value:
    items = []
    while parts(linked):
        linked, item = parts(linked)
        items.append(item)
    return compound(reversed(items))
