"""Arithmetic on expressions. What is known or linear goes into the graph, and only the rest is left in a curve.

A known multiple of the exponential of a form stays in that shape through products, quotients and powers, and every way
of writing the logistic function becomes `logistic`. So how a link or a scale is spelled does not matter.
"""

from funfer.backends.nonlinear.expressions import (
    Expression,
    NonlinearFactor,
    NonlinearTerm,
    Op,
    Slot,
    locations,
    with_leaves,
)
from funfer.backends.refusal import NoRule
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Node
from funfer.compiler.ir.imp import Location, Operand
from funfer.runtime.errors import Span

ONE = imp.Constant(1.0, imp.REAL)
SMOOTH = ("+", "-", "*", "/", "negate", "exp", "log", "sqrt", "sin", "cos", "logistic", "**")
MOST_OPERATIONS = 400


def real(value: float) -> imp.Constant:
    return imp.Constant(value, imp.REAL)


def scaled_exp(expression: Expression) -> tuple[Operand, Location] | None:
    match expression:
        case Op("scaled_exp", (Location() | imp.Constant() as scale, Location() as exponent)):
            return scale, exponent
    return None


class Algebra:
    """`forms` holds the graph's linear values. `span` is that of the node at hand."""

    span: Span

    def __init__(self, forms: set[Operand]) -> None:
        self.forms = forms
        self.nodes: list[Node] = []

    def is_known(self, expression: Expression) -> bool:
        return not isinstance(expression, Op) and expression not in self.forms

    def is_linear(self, op: str, arguments: tuple[Expression, ...]) -> bool:
        """Whether the binder can do it without a curve."""
        if any(isinstance(argument, Op) for argument in arguments):
            return False
        random = [argument in self.forms for argument in arguments]
        if op in ("*", "dot"):
            return not all(random)
        return not random[1] if op == "/" else op in ("+", "-", "negate", "sum", "within") or not any(random)

    def emit(self, op: str, *operands: Operand, name: str = "") -> Location:
        output = Location(name, imp.assigned_type(op, operands))
        if output.type.base == "real" and self.forms.intersection(operands):
            self.forms.add(output)
        self.nodes.append(Factor(op, output, operands, self.span))
        return output

    def apply(self, op: str, *arguments: Expression) -> Expression:
        if self.is_linear(op, arguments):
            return self.emit(op, *(argument for argument in arguments if not isinstance(argument, Op | Slot)))
        return self.bounded(self._logistic(op, *arguments) or self._exponential(op, *arguments) or Op(op, arguments))

    def bounded(self, result: Expression) -> Expression:
        if isinstance(result, Op) and result.size > MOST_OPERATIONS:
            raise NoRule(f"a nonlinear function of more than {MOST_OPERATIONS} operations", self.span)
        return result

    def _exponential(self, op: str, x: Expression, y: Expression = ONE) -> Expression | None:
        first, second = scaled_exp(x), scaled_exp(y)
        if op == "exp" and x in self.forms:
            return Op("scaled_exp", (ONE, x))
        if op in ("*", "/") and (first or self.is_known(x)) and (second or self.is_known(y)):
            scale = self.apply(op, first[0] if first else x, second[0] if second else y)
            if first and second:
                return Op("scaled_exp", (scale, self.apply("+" if op == "*" else "-", first[1], second[1])))
            exponent = (first or second or (ONE, ONE))[1]
            return Op("scaled_exp", (scale, self.apply("negate", exponent) if second and op == "/" else exponent))
        if first and op == "log":
            return self.apply("+", self.apply("log", first[0]), first[1])
        if first and (op == "sqrt" or (op == "**" and self.is_known(y))):
            power = y if op == "**" else real(0.5)
            return Op("scaled_exp", (self.apply("**", first[0], power), self.apply("*", first[1], power)))
        return None

    def _logistic(self, op: str, x: Expression, y: Expression = ONE) -> Expression | None:
        match op, x, y:
            case "-", _, Op("logistic", (odds,)) if x == ONE:
                return Op("logistic", (self.apply("negate", odds),))
            case "/", _, Op("+", terms) if ONE in terms:
                power = terms[1 - terms.index(ONE)]
                if (parts := scaled_exp(power)) and parts[0] == ONE and x in (ONE, power):
                    return Op("logistic", (parts[1] if x == power else self.apply("negate", parts[1]),))
        return None

    def rough(self, expression: Expression) -> Expression:
        """A known value of about a positive expression's size."""
        return expression if self.is_known(expression) else (scaled_exp(expression) or (ONE,))[0]

    def factor(
        self,
        kind: str,
        output: Location | None,
        leading: tuple[Operand, ...],
        expression: Expression,
        own: bool = False,
    ) -> None:
        """Adds a `NonlinearFactor`. If it has an input of its `own`, that is slot 0 in the expression."""
        forms = [leaf for leaf in locations(expression) if leaf in self.forms]
        given = [leaf for leaf in locations(expression) if leaf not in self.forms]
        if len(forms) + own > 2:
            hint = "a site may depend on two sums of random terms, such as a mean and a scale: add the terms up first"
            raise NoRule(f"a function of {len(forms) + own} separate random values", self.span, hint)
        match expression:
            case Op("density" | "mass", (*_, Location() as mean, _), ("Gaussian", *_)) if mean in forms and not own:
                forms.sort(key=lambda form: form is not mean)
        slots: dict[Slot | Operand, Slot] = {leaf: Slot("form", k + own) for k, leaf in enumerate(forms)}
        slots |= {leaf: Slot("given", k) for k, leaf in enumerate(given)}
        template = with_leaves(expression, lambda leaf: slots.get(leaf, leaf))
        curve = NonlinearTerm(template, len(forms) + own, kind == "quantity")
        self.nodes.append(NonlinearFactor(kind, output, (*leading, *forms, *given), self.span, curve=curve))
