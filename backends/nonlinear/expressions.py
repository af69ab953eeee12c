"""Nonlinear expressions, whose leaves are the linear forms and the known values of a graph.

    e ::= v | slot | name(e…)

A *template* has slots in place of the graph's values, so that all the sites of one shape share a kernel. The names are
Imp's smooth operations, `within`, `=`, and:

| Name | Value |
|---|---|
| `where(c, a, b)` | a if c holds, and otherwise b |
| `scaled_exp(c, x)` | c exp(x) |
| `variance(sd)` | sd², or NaN unless the sd is above 0 |
| `value` | the outcome of a discrete draw that is being asked about |
| `density(x, parameters…)` | a log density |
| `mass(lower, upper, parameters…)` | the log probability of an interval |
| `logit_beta(x, a, b)` | the log density of a Beta's log odds |
| `drawn(parameters…)` | a prediction: a new draw that only results use |

For `density`, `mass` and `drawn`, the `detail` is the family and its parameters' names.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias, TypeGuard

from funfer.backends.numerics.functions import FUNCTIONS
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor
from funfer.compiler.ir.imp import Location, Operand
from funfer.runtime.locks import cached_property


@dataclass(frozen=True)
class Slot:
    """A leaf's place in a template. Slots are numbered within each `sort`.

    A site's sorts are `form` and `given`. `overlay` sorts known values by their types, and adds a `choice`.
    """

    sort: str
    number: int


FIRST_INPUT, SECOND_INPUT = Slot("form", 0), Slot("form", 1)
WHICH_TEMPLATE = Slot("choice", 0)


@dataclass(frozen=True)
class Op:
    name: str
    arguments: tuple[Expression, ...] = ()
    detail: tuple[str, ...] = ()

    @cached_property
    def size(self) -> int:
        return 1 + sum(argument.size if isinstance(argument, Op) else 1 for argument in self.arguments)


Expression: TypeAlias = Op | Slot | Operand
_WAVY = ("sin", "cos", "**", *(name for name, function in FUNCTIONS.items() if function.may_turn))


@dataclass(frozen=True)
class NonlinearTerm:
    """A template with one or two linear `inputs`. It is a result if it `is_quantity`, and otherwise a log weight."""

    expression: Expression
    inputs: int
    is_quantity: bool = False

    @property
    def is_closed(self) -> bool:
        """Whether, given the second input, it is a Gaussian site on the first, which then needs no quadrature."""
        match self.expression:
            case Op("density" | "mass", (*observed, mean, variance), ("Gaussian", *_)) if self.inputs == 2:
                return mean == FIRST_INPUT and not _holds(FIRST_INPUT, *observed, variance)
        return False

    @property
    def is_point(self) -> bool:
        """Whether it observes that a real is 0, which only the exact engine does by a nonlinear site."""
        return isinstance(self.expression, Op) and self.expression.name == "zero"

    @property
    def is_scaled(self) -> bool:
        """Whether the first input is a location, and the second only sets the scale."""
        match self.expression:
            case Op("density" | "mass", (*others, scale), (family, *_)) if self.inputs == 2:
                are_apart = not _holds(FIRST_INPUT, scale) and not _holds(SECOND_INPUT, *others)
                return FAMILIES[family].is_symmetric and are_apart
        return False


@dataclass(frozen=True, eq=False)
class NonlinearFactor(Factor):
    """Its inputs end with those that fill the term's slots: first the linear forms, then the known values. By `kind`:

    - `likelihood(…)`: the term is a log weight.
    - `latent(location, variance, …)`: the output is a new variable, and the term its log prior. The term's first input
      is output − location, which EP starts with that variance.
    - `choice(greatest, …)`: the output is a discrete variable, and the term the log probability of its `value`. It is
      at most `greatest`, unless that is −1.
    - `quantity(…)`: the term is a result, and the output the number of its site.
    """

    term: NonlinearTerm = field(kw_only=True)


def _holds(slot: Slot, *expressions: Expression) -> bool:
    return any(slot in leaves(expression) for expression in expressions)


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
    is_wavy = expression.name in _WAVY and bool(forms)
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
    """One template that is each alternative when its slots are filled in that one's way, and those fillings.

    Alternatives of different shapes are joined by `where`, on the slot `WHICH_TEMPLATE`.
    """
    templates, fillings = zip(*(_template(alternative, forms) for alternative in alternatives), strict=True)
    shapes = list(dict.fromkeys(templates))
    joined = shapes[-1]
    for number, shape in enumerate(shapes[:-1]):
        is_this = Op("=", (WHICH_TEMPLATE, imp.Constant(number, imp.INT)))
        joined = Op("where", (is_this, shape, joined))
    if len(shapes) > 1:
        for template, filling in zip(templates, fillings, strict=True):
            filling[WHICH_TEMPLATE] = imp.Constant(shapes.index(template), imp.INT)
    return joined, list(fillings)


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
