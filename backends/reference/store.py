"""What a run remembers. The store is a compound of cells, which is part of the state, and an `Address` names a cell.

    gensym ()         the address of an empty cell
    mem f             a cell (f, entries), with an entry (argument, value) for each argument so far
    lazy e            mem (fun () -> e), which `force` calls
    dpmem alpha f     a cell (f, entries, alpha), with an entry (argument, value, customers) for each table

A Dirichlet process is summed out, which leaves the Chinese restaurant process.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import cast

from funfer.backends.reference.calls import ARGUMENT, CLOSURE, RETURNED, STORE, Functions
from funfer.backends.reference.control import Meaning, Operand, add, lookup, reader
from funfer.backends.reference.measure import (
    Measure,
    Run,
    State,
    Transformer,
    choose,
    compose,
    extend,
    gather,
    pure,
    settle,
)
from funfer.backends.reference.terms import Address, Value, apply, compound, equal, parts, total
from funfer.runtime.errors import InferenceError

# The position of the entry that gives a call its value, or `_NEW`.
_ENTRY, _NEW = object(), -1
_BASE, _INNER = object(), object()


class NotYetDrawn(Exception):
    """A query needs what a function that was memoised outside it gives for an argument, and that is not yet drawn."""

    def __init__(self, function: Value, argument: Value) -> None:
        self.function, self.argument = function, argument


class MemoStore:
    def __init__(self, functions: Functions) -> None:
        base = add([_BASE], lambda state: _cell(state)[:1])
        self._draw = compose(base, functions.call(RETURNED, _BASE, ARGUMENT))
        # The function of a `memrec` takes the memoised function first, which is the closure that is running.
        given_itself = compose(base, functions.call(_INNER, _BASE, CLOSURE), functions.call(RETURNED, _INNER, ARGUMENT))
        self._mem, self._memrec = (
            functions.define(compose(settle(reader(ARGUMENT)), _find, choose(reader(_ENTRY), partial(_recall, draw))))
            for draw in (self._draw, given_itself)
        )
        seat = compose(settle(reader(ARGUMENT)), _refuse_outer_process, extend(_ENTRY, _tables))
        self._dpmem = functions.define(compose(seat, choose(reader(_ENTRY), self._serve)))

    def gensym(self, target: Hashable) -> Meaning:
        return _allocate(target, None, [])

    def mem(self, target: Hashable, function: Operand) -> Meaning:
        return _allocate(target, self._mem, [function])

    def memrec(self, target: Hashable, function: Operand) -> Meaning:
        return _allocate(target, self._memrec, [function])

    def dpmem(self, target: Hashable, alpha: Operand, function: Operand) -> Meaning:
        return _allocate(target, self._dpmem, [function, alpha])

    def _serve(self, position: int) -> Transformer:
        if position == _NEW:
            return compose(self._draw, pure(partial(_remember, customers=[1])))

        def join(state: State) -> State:
            entries = _entries(state)
            argument, value, customers = entries[position]
            entries[position] = argument, value, apply("+", customers, 1)
            return {**_with_entries(state, entries), RETURNED: value}

        return pure(join)


def _recall(draw: Transformer, position: int) -> Transformer:
    if position == _NEW:
        return compose(_ask_outside, draw, pure(_remember))
    return add([RETURNED], lambda state: [_entries(state)[position][1]])


def _allocate(target: Hashable, number: int | None, operands: Sequence[Operand]) -> Meaning:
    def change(state: State) -> State:
        cells, held = parts(state[STORE]), [lookup(operand, state) for operand in operands]
        cell, address = compound([*held[:1], compound(()), *held[1:]]), Address(len(cells))
        value = address if number is None else compound([number, address])
        return {**state, STORE: compound([*cells, cell]), target: value}

    return Meaning(pure(change), frozenset(operands), (target,))


def _address(state: State) -> int:
    return cast(int, parts(state[CLOSURE])[1])


def _cell(state: State) -> tuple[Value, ...]:
    return parts(parts(state[STORE])[_address(state)])


def _entries(state: State) -> list[tuple[Value, ...]]:
    return [parts(entry) for entry in parts(_cell(state)[1])]


def _with_entries(state: State, entries: Sequence[Sequence[Value]]) -> State:
    cells, (function, _, *rest) = list(parts(state[STORE])), _cell(state)
    cells[_address(state)] = compound([function, compound(map(compound, entries)), *rest])
    return {**state, STORE: compound(cells)}


def _remember(state: State, customers: Sequence[int] = ()) -> State:
    return _with_entries(state, [*_entries(state), (state[ARGUMENT], state[RETURNED], *customers)])


def _same(key: Value, argument: Value) -> Value:
    return key is argument or equal(key, argument)


def _find(measure: Measure) -> Measure:
    def cases(run: Run) -> Iterator[Run]:
        entries = _entries(run.state)
        run.evaluation.spend(len(entries) // 2 + len(parts(run.state[STORE])) // 16)
        for position, (key, _) in enumerate(entries):
            if (same := _same(key, run.state[ARGUMENT])) is not False:
                yield run._replace(state={**run.state, _ENTRY: position}).where(same)
                run = run.where(apply("not", same))
        yield run._replace(state={**run.state, _ENTRY: _NEW})

    return gather(part for run in measure for part in cases(run))


def _tables(run: Run, _: Iterator[int]) -> list[tuple[Value, Value]]:
    """A customer joins a table in proportion to those at it, and opens a new one in proportion to alpha."""
    entries = _entries(run.state)
    run.evaluation.spend(len(entries) + len(parts(run.state[STORE])) // 16)
    sizes = {at: apply("*", _same(key, run.state[ARGUMENT]), n) for at, (key, _, n) in enumerate(entries)}
    sizes[_NEW] = _cell(run.state)[2]
    whole = total(sizes.values())
    return [(position, apply("log", apply("/", size, whole))) for position, size in sizes.items()]


def _is_outer(run: Run) -> bool:
    return _address(run.state) < run.evaluation.outside.cells


def _ask_outside(measure: Measure) -> Measure:
    for run in filter(_is_outer, measure):
        raise NotYetDrawn(run.state[CLOSURE], run.state[ARGUMENT])
    return measure


def _refuse_outer_process(measure: Measure) -> Measure:
    for run in filter(_is_outer, measure):
        message = "the reference engine cannot draw, inside a query, from a `dpmem` that was made outside it"
        raise InferenceError(message, run.evaluation.span, "draw before the query, or make the `dpmem` inside it")
    return measure
