"""Nonlinear expressions, whose leaves are the linear forms and the known values of a graph.

    e ::= v | slot | name(e…)

Besides arithmetic, the names are `where`, `value` (the outcome being asked about), and those of distributions:
`density(x, parameters…)`, `mass(lower, upper, parameters…)` and `drawn(parameters…)`, which is a prediction.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias, TypeGuard

from funfer.compiler.ir import imp
from funfer.compiler.ir.families import LOCATED
from funfer.compiler.ir.graph import Factor
from funfer.compiler.ir.imp import Location, Operand


@dataclass(frozen=True)
class Slot:
    """A leaf's place in a template. `sort` is `form`, or the type of a known value."""

    sort: str
    number: int


@dataclass(frozen=True)
class Op:
    name: str
    arguments: tuple[Expression, ...] = ()
    detail: tuple[str, ...] = ()

    @cached_property
    def size(self) -> int:
        return 1 + sum(argument.size if isinstance(argument, Op) else 1 for argument in self.arguments)


Expression: TypeAlias = Op | Slot | Operand


@dataclass(frozen=True)
class NonlinearTerm:
    """The slots are `inputs` forms, then `given` values. A `quantity` is a result, and any other curve a log weight."""

    expression: Expression
    inputs: int
    is_quantity: bool = False

    @property
    def is_closed(self) -> bool:
        """Whether, given the second input, it is a Gaussian site on the first, which then needs no quadrature."""
        match self.expression:
            case Op("density" | "mass", (*others, Slot("form", 0), variance), ("Gaussian", *_)):
                return self.inputs == 2 and all(Slot("form", 0) not in leaves(e) for e in (*others, variance))
        return False

    @property
    def is_point(self) -> bool:
        """Whether it observes that a real is 0, which only the exact engine does by a curve."""
        return isinstance(self.expression, Op) and self.expression.name == "zero"

    @property
    def is_scaled(self) -> bool:
        """Whether the first input is a location, and the second only sets the scale."""
        match self.expression:
            case Op("density" | "mass", (*others, scale), (family, *_)) if family in LOCATED and self.inputs == 2:
                return Slot("form", 0) not in leaves(scale) and all(Slot("form", 1) not in leaves(e) for e in others)
        return False


@dataclass(frozen=True, eq=False)
class NonlinearFactor(Factor):
    """Its inputs end with the curve's. By `kind`:

    - `likelihood`: the curve;
    - `latent(location, start, …)`: the curve is the output's density, with output − location as an input of its own,
      whose variance is at first taken to be `start`;
    - `choice(most, …)`: the curve is the chance of the output as its `value`, at most `most` unless that is −1;
    - `quantity`: the output is the number of a result.
    """

    curve: NonlinearTerm = field(kw_only=True)


def is_infinite(bound: Expression) -> TypeGuard[imp.Constant]:
    return isinstance(bound, imp.Constant) and math.isinf(bound.value)


def leaves(expression: Expression) -> Iterator[Slot | Operand]:
    if isinstance(expression, Op):
        for argument in expression.arguments:
            yield from leaves(argument)
    else:
        yield expression


def may_turn(expression: Expression) -> bool:
    """Whether a template may rise and then fall along one input."""
    if not isinstance(expression, Op):
        return False
    forms = [leaf for leaf in leaves(expression) if isinstance(leaf, Slot) and leaf.sort == "form"]
    is_wavy = expression.name in ("sin", "cos", "**") and bool(forms)
    return is_wavy or len(set(forms)) < len(forms) or any(map(may_turn, expression.arguments))


def with_leaves(expression: Expression, change: Callable[[Slot | Operand], Expression]) -> Expression:
    if not isinstance(expression, Op):
        return change(expression)
    return Op(
        expression.name, tuple(with_leaves(argument, change) for argument in expression.arguments), expression.detail
    )


def locations(expression: Expression) -> list[Location]:
    return list(dict.fromkeys(leaf for leaf in leaves(expression) if isinstance(leaf, Location)))


def overlay(
    alternatives: Sequence[Expression], forms: Container[Operand]
) -> tuple[Expression, list[dict[Slot, Operand]]]:
    """One template that is each alternative when its slots are filled in that one's way."""
    templates, fillings = zip(*(_template(alternative, forms) for alternative in alternatives), strict=True)
    *distinct, whole = dict.fromkeys(templates)
    for number, template in enumerate(distinct):
        is_this = Op("=", (Slot("choice", 0), imp.Constant(number, imp.INT)))
        whole = Op("where", (is_this, template, whole))
    for template, filling in zip(templates, fillings, strict=True) if distinct else ():
        filling[Slot("choice", 0)] = imp.Constant([*distinct, template].index(template), imp.INT)
    return whole, list(fillings)


def _template(expression: Expression, forms: Container[Operand]) -> tuple[Expression, dict[Slot, Operand]]:
    """Constants get slots too, so that expressions that differ only in them have one template."""
    filling: dict[Slot, Operand] = {}
    slots: dict[Operand, Slot] = {}
    used: Counter[str] = Counter()

    def slot(leaf: Slot | Operand) -> Slot:
        assert not isinstance(leaf, Slot)
        if leaf not in slots or isinstance(leaf, imp.Constant):
            sort = "form" if leaf in forms else leaf.type.base
            slots[leaf] = Slot(sort, used[sort])
            filling[slots[leaf]] = leaf
            used[sort] += 1
        return slots[leaf]

    return with_leaves(expression, slot), filling
