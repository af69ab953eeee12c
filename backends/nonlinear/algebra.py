"""Arithmetic on expressions. What is known or linear goes into the graph, and only the rest is left in a site.

Two families of expressions are kept in one shape, so that it does not matter how a link or a scale is written:

- c exp(f), for a known c and a linear form f, is `scaled_exp(c, f)`. It stays so through products, quotients and
  powers, and its logarithm is linear again.
- 1 / (1 + exp(−f)), exp(f) / (1 + exp(f)) and 1 − logistic(−f) are all `logistic(f)`.
"""

from typing import NamedTuple

from funfer.backends.nonlinear.expressions import (
    Expression,
    NonlinearFactor,
    NonlinearTerm,
    Op,
    Slot,
    locations,
    with_leaves,
)
from funfer.backends.numerics.functions import SMOOTH_FUNCTIONS
from funfer.backends.refusal import NoRule
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Node
from funfer.compiler.ir.imp import Location, Operand
from funfer.runtime.errors import Span

ONE = imp.Constant(1.0, imp.REAL)
SMOOTH = ("+", "-", "*", "/", "negate", "exp", "log", "sqrt", "sin", "cos", "logistic", "**", *SMOOTH_FUNCTIONS)
MOST_OPERATIONS = 400
_MOST_INPUTS = 2


def real(value: float) -> imp.Constant:
    return imp.Constant(value, imp.REAL)


class ScaledExp(NamedTuple):
    """`scale` × exp(`exponent`)."""

    scale: Operand
    exponent: Location


def scaled_exp(expression: Expression) -> ScaledExp | None:
    match expression:
        case Op("scaled_exp", (Location() | imp.Constant() as scale, Location() as exponent)):
            return ScaledExp(scale, exponent)
    return None


class Algebra:
    """Appends to `nodes`. `forms` holds the graph's random linear values, and `span` is that of the node at hand."""

    span: Span

    def __init__(self, forms: set[Operand]) -> None:
        self.forms = forms
        self.nodes: list[Node] = []

    def is_known(self, expression: Expression) -> bool:
        return not isinstance(expression, Op) and expression not in self.forms

    def is_linear(self, op: str, arguments: tuple[Expression, ...]) -> bool:
        """Whether the binder can do it without a site."""
        if any(isinstance(argument, Op) for argument in arguments):
            return False
        is_random = [argument in self.forms for argument in arguments]
        match op:
            case "+" | "-" | "negate" | "sum" | "within":
                return True
            case "*" | "dot":
                return not all(is_random)
            case "/":
                _, is_divisor_random = is_random
                return not is_divisor_random
        return not any(is_random)

    def emit(self, op: str, *operands: Operand, name: str = "") -> Location:
        """Adds a known or linear operation to the graph."""
        output = Location(name, imp.assigned_type(op, operands))
        if output.type.base == "real" and self.forms.intersection(operands):
            self.forms.add(output)
        self.nodes.append(Factor(op, output, operands, self.span))
        return output

    def apply(self, op: str, *arguments: Expression) -> Expression:
        if self.is_linear(op, arguments):
            return self.emit(op, *(argument for argument in arguments if not isinstance(argument, Op | Slot)))
        simplified = self._as_logistic(op, arguments) or self._with_exponentials(op, arguments)
        return self.bounded(simplified or Op(op, arguments))

    def bounded(self, result: Expression) -> Expression:
        if isinstance(result, Op) and result.size > MOST_OPERATIONS:
            raise NoRule(f"a nonlinear function of more than {MOST_OPERATIONS} operations", self.span)
        return result

    def _with_exponentials(self, op: str, arguments: tuple[Expression, ...]) -> Expression | None:
        match op, arguments:
            case "exp", (x,) if x in self.forms:
                return Op("scaled_exp", (ONE, x))
            case "log", (x,) if exponential := scaled_exp(x):
                return self.apply("+", self.apply("log", exponential.scale), exponential.exponent)
            case "sqrt", (x,) if exponential := scaled_exp(x):
                return self._power(exponential, real(0.5))
            case "**", (x, power) if (exponential := scaled_exp(x)) and self.is_known(power):
                return self._power(exponential, power)
            case "*" | "/", (x, y) if all(scaled_exp(side) or self.is_known(side) for side in (x, y)):
                return self._product(op, x, y)
        return None

    def _power(self, base: ScaledExp, power: Expression) -> Op:
        """(c exp f)ᵖ = cᵖ exp(p f)."""
        return Op("scaled_exp", (self.apply("**", base.scale, power), self.apply("*", base.exponent, power)))

    def _product(self, op: str, x: Expression, y: Expression) -> Op:
        """Or the quotient. One side is an exponential, and the other is known or an exponential too."""
        left, right = scaled_exp(x), scaled_exp(y)
        scale = self.apply(op, left.scale if left else x, right.scale if right else y)
        exponent: Expression
        if left and right:
            exponent = self.apply("+" if op == "*" else "-", left.exponent, right.exponent)
        elif left:
            exponent = left.exponent
        else:
            assert right
            exponent = right.exponent if op == "*" else self.apply("negate", right.exponent)
        return Op("scaled_exp", (scale, exponent))

    def _as_logistic(self, op: str, arguments: tuple[Expression, ...]) -> Expression | None:
        match op, *arguments:
            case "-", one, Op("logistic", (logit,)) if one == ONE:
                return Op("logistic", (self.apply("negate", logit),))
            case "/", numerator, Op("+", (first, second)) if ONE in (first, second):
                odds = second if first == ONE else first
                exponential = scaled_exp(odds)
                if exponential and exponential.scale == ONE and numerator == odds:
                    return Op("logistic", (exponential.exponent,))
                if exponential and exponential.scale == ONE and numerator == ONE:
                    return Op("logistic", (self.apply("negate", exponential.exponent),))
        return None

    def rough(self, expression: Expression) -> Expression:
        """A known value of about a positive expression's size."""
        if self.is_known(expression):
            return expression
        exponential = scaled_exp(expression)
        return exponential.scale if exponential else ONE

    def add_site(
        self, kind: str, output: Location | None, leading: tuple[Operand, ...], expression: Expression
    ) -> None:
        """Adds a `NonlinearFactor`, whose term is the expression with slots in place of the graph's values."""
        forms = [leaf for leaf in locations(expression) if leaf in self.forms]
        given = [leaf for leaf in locations(expression) if leaf not in self.forms]
        # A latent variable is its own site's first input, and is already a slot.
        own_inputs = 1 if kind == "latent" else 0
        inputs = own_inputs + len(forms)
        if inputs > _MOST_INPUTS:
            hint = "a site may depend on two sums of random terms, such as a mean and a scale: add the terms up first"
            raise NoRule(f"a function of {inputs} separate random values", self.span, hint)
        match expression:
            case Op("density" | "mass", (*_, Location() as mean, _), ("Gaussian", *_)) if not own_inputs:
                forms.sort(key=lambda form: form is not mean)  # as the first input, it is integrated in closed form
        slots: dict[Slot | Operand, Slot] = {leaf: Slot("form", k) for k, leaf in enumerate(forms, own_inputs)}
        slots |= {leaf: Slot("given", k) for k, leaf in enumerate(given)}
        template = with_leaves(expression, lambda leaf: slots.get(leaf, leaf))
        term = NonlinearTerm(template, inputs, is_quantity=kind == "quantity")
        self.nodes.append(NonlinearFactor(kind, output, (*leading, *forms, *given), self.span, term=term))
