"""Values, which may depend on draws that have not been given numbers yet.

    v ::= bool | int | float | compound(v…) | op(v…) | Density(x, parameters…) | Draw(parameters…)

A continuous draw stays a symbol until the program ends, so that an observation can still be solved for it. Operations
on numbers are done at once. Equal terms are one object, so comparing and hashing them takes constant time.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias, cast
from weakref import WeakValueDictionary

from funfer.backends.reference.arithmetic import OPERATIONS
from funfer.backends.reference.scalars import ScalarDistribution
from funfer.runtime.locks import fork_waits_for

NEVER = -math.inf
_ROUNDING = 4e-15


@dataclass(frozen=True)
class SymbolicDraw:
    """`serial` tells apart the draws of one run, and rises with each."""

    distribution: ScalarDistribution
    serial: int


@dataclass(frozen=True)
class Density:
    """The logarithm of the distribution's density, or of its probability."""

    distribution: ScalarDistribution


@dataclass(frozen=True)
class Formula:
    """Some other function of numbers."""

    compute: Callable[..., Any]


class Solved(float):
    """A number that came of solving an observation. Two that differ only by rounding are equal."""


class Address(int):
    """The position of a cell in a run's store."""


class Term:
    """`latest` is the highest serial of a draw inside, or −1. `summable` is one whose values can be listed."""

    __slots__ = ("__weakref__", "arguments", "latest", "op", "summable")

    def __init__(self, op: Op, arguments: tuple[Value, ...]) -> None:
        self.op, self.arguments = op, arguments
        inner = [argument for argument in arguments if isinstance(argument, Term)]
        self.latest: int = max((term.latest for term in inner), default=-1)
        self.summable: Term | None = next((term.summable for term in inner if term.summable), None)
        if isinstance(op, SymbolicDraw):
            self.latest = max(self.latest, op.serial)
            if not inner and op.distribution.can_list(*arguments):
                self.summable = self


Op: TypeAlias = str | SymbolicDraw | Density | Formula
Value: TypeAlias = bool | int | float | Term

_TERMS: WeakValueDictionary[object, Term] = WeakValueDictionary()
_LOCK = fork_waits_for(threading.Lock())


def apply(op: Op, *arguments: Value) -> Value:
    if op == "times" and (0.0 in arguments or NEVER in arguments):
        return NEVER if NEVER in arguments else arguments[arguments[0] == 0.0]
    if op == "and" and not isinstance(arguments[0], Term):
        return arguments[0] and arguments[1]
    kinds = tuple(map(type, arguments))
    if Term in kinds or op == "compound" or isinstance(op, SymbolicDraw):
        key = op, arguments, kinds
        with _LOCK:
            return _TERMS.get(key) or _TERMS.setdefault(key, Term(op, arguments))
    if Solved in kinds and op in ("<", "<=", "=", ">=", ">") and apply("-", *arguments) == 0.0:
        return op in ("<=", "=", ">=")
    number: bool | int | float = function(op)(*arguments).item()
    if Solved in kinds and isinstance(number, float):
        cancels = op in ("+", "-") and abs(number) < _ROUNDING * abs(cast(float, arguments[0]))
        return Solved(0.0 if cancels else number)
    return number


def function(op: str | Density | Formula) -> Callable[..., Any]:
    if isinstance(op, Formula):
        return op.compute
    return OPERATIONS[op] if isinstance(op, str) else op.distribution.log_density


def compound(items: Iterable[Value]) -> Value:
    """A tuple, a record or an array."""
    return apply("compound", *items)


def parts(value: Value) -> tuple[Value, ...]:
    return cast(Term, value).arguments


def is_compound(value: Value) -> bool:
    return isinstance(value, Term) and value.op == "compound"


def scalars(value: Value) -> list[Value]:
    return [scalar for part in parts(value) for scalar in scalars(part)] if is_compound(value) else [value]


def every(conditions: Iterable[Value]) -> Value:
    return reduce(lambda a, b: apply("and", a, b), conditions, cast(Value, True))


def equal(left: Value, right: Value) -> Value:
    holds: Value = True
    pending = [(left, right)]
    while pending:
        left, right = pending.pop()
        if is_compound(left) and len(parts(left)) == len(parts(right)):
            pending += reversed(list(zip(parts(left), parts(right), strict=True)))
            continue
        # Variants of different cases differ in their first part, and their payloads cannot be compared.
        if is_compound(left) or (same := apply("=", left, right)) is False:
            return False
        holds = apply("and", holds, same)
    return holds


def total(values: Iterable[Value], zero: Value = 0.0) -> Value:
    return reduce(lambda a, b: apply("+", a, b), values, zero)


def dot(left: Iterable[Value], right: Iterable[Value]) -> Value:
    return total(apply("*", a, b) for a, b in zip(left, right, strict=True))


def subterms(roots: Iterable[Value], enter: Callable[[Term], bool] = lambda _: True) -> list[Term]:
    """Each term once, after its arguments. Those of a term that is not to be entered are left out."""
    order: list[Term] = []
    seen: set[Term] = set()
    pending = [(root, False) for root in roots if isinstance(root, Term)][::-1]
    while pending:
        term, is_done = pending.pop()
        if is_done:
            order.append(term)
        elif term not in seen:
            seen.add(term)
            pending.append((term, True))
            if enter(term):
                pending += [(inner, False) for inner in reversed(term.arguments) if isinstance(inner, Term)]
    return order


def holds(values: Iterable[Value], draw: Term) -> bool:
    return draw in subterms(values, lambda term: term.latest >= draw.latest)


def substitute(values: list[Value], old: Term, new: Value, spend: Callable[[int], None]) -> list[Value]:
    """`spend` is told how many steps the search was worth."""
    changed: dict[Value, Value] = {old: new}
    order = subterms(values, lambda term: term.latest >= old.latest and term is not old)
    spend(len(order) // 16)
    for term in order:
        if term.latest >= old.latest and any(argument in changed for argument in term.arguments):
            changed[term] = apply(term.op, *(changed.get(argument, argument) for argument in term.arguments))
    return [changed.get(value, value) for value in values]
