"""A curve's own kernel, which evaluates it at a vector of nodes, as `layout.curves.Nodes` describes."""

import math
import operator
from collections.abc import Callable, Sequence

from funfer.backends.distributions.densities import LOG_DENSITIES, softplus
from funfer.backends.distributions.moments import MOMENTS, logistic
from funfer.backends.distributions.tails import LOG_MASSES
from funfer.backends.llvm.arithmetic import Real, absolute, maximum, minimum, nearest, sqrt, where
from funfer.backends.llvm.code import Code, kernel
from funfer.backends.llvm.values import REAL, Value, View
from funfer.backends.nonlinear.expressions import Expression, NonlinearTerm, Op, Slot, is_infinite, may_turn
from funfer.backends.numerics import tilted_moments
from funfer.backends.numerics.primitives import RANGES, is_finite
from funfer.backends.numerics.special import exp, lgamma, log
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES, LOCATED
from funfer.runtime.abi.nonlinear import NODES, QuadratureNodes
from funfer.runtime.distributions import LAW, MOMENTS_ONLY, NOISES

_ORDER = {"<": operator.lt, "<=": operator.le}


def _power(x: Real, y: Real) -> Real:
    size = where(y == 0.0, 1.0, exp(y * log(absolute(x))))
    return where(x >= 0.0, size, where(nearest(0.5 * y) == 0.5 * y, size, where(nearest(y) == y, -size, math.nan)))


def _logit_beta(x: Real, a: Real, b: Real) -> Real:
    """The log density of a Beta's log odds."""
    return lgamma(a + b) - lgamma(a) - lgamma(b) - a * softplus(-x) - b * softplus(x)


_FUNCTIONS: dict[str, Callable[..., Real]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
    "=": operator.eq,
    "**": _power,
    "exp": exp,
    "log": log,
    "sqrt": sqrt,
    "sin": lambda x: x.code.intrinsic("sin", x),
    "cos": lambda x: x.code.intrinsic("cos", x),
    "logistic": logistic,
    "scaled_exp": lambda scale, x: scale * exp(x),
    "variance": lambda sd: where(sd > 0.0, sd * sd, math.nan),
    "logit_beta": _logit_beta,
    "where": where,
}


def write(curve: NonlinearTerm) -> str:
    return kernel(lambda code, nodes: _Evaluation(code, nodes).write(curve), QuadratureNodes)


class _Evaluation:
    def __init__(self, code: Code, nodes: View) -> None:
        self.code, self.nodes = code, nodes
        self._values: dict[Expression, Value] = {}
        self._margins: list[Value] = []

    def write(self, curve: NonlinearTerm) -> None:
        nodes, expression = self.nodes, curve.expression
        outputs: Sequence[Real]
        if curve.is_quantity:
            mean, spread, chance = self._quantity(expression)
            is_plain = nodes.value == MOMENTS_ONLY
            outputs = 0.0, where(is_plain, mean, chance), where(is_plain, spread, 0.0)
        elif curve.is_closed and isinstance(expression, Op):
            outputs = self._closed(expression)
        else:
            outputs = self._value(expression), 0.0, 0.0
        for array, output in zip((nodes.log, nodes.mean, nodes.spread), outputs, strict=True):
            array.lanes(NODES)[0] = output
        margin = math.prod(self._margins, start=self.code.value(1.0 if self._margins else math.inf))
        nodes.margin.lanes(NODES)[0] = (margin == margin).select(margin, 0.0)

    def _value(self, expression: Expression) -> Value:
        if expression not in self._values:
            self._values[expression] = self.code.value(self._compute(expression))
        return self._values[expression]

    def _compute(self, expression: Expression) -> Real:
        match expression:
            case imp.Constant(value):
                return float(value)
            case Slot("form", number):
                return self.code.value((self.nodes.v if number else self.nodes.u).lanes(NODES)[0])
            case Slot(_, number):
                return self.code.value(self.nodes.given[number])
            case Op("value"):
                return self.code.value(self.nodes.value)
            case Op("within", arguments, (below, above)):
                x, lower, upper = map(self._value, arguments)
                self._margins += [is_finite(bound).select(x - bound, 1.0) for bound in (lower, upper)]
                return self.code.value(_ORDER[below](lower, x) & _ORDER[above](x, upper)).to(REAL)
            case Op("density" | "mass" as name, arguments, (family, *_, spelling)):
                weigh = LOG_DENSITIES[family, spelling] if name == "density" else LOG_MASSES[family]
                values = [x.value if is_infinite(x) and name == "mass" else self._value(x) for x in arguments]
                if name == "density" and family in LOCATED and any(map(may_turn, (arguments[0], arguments[-2]))):
                    miss, spread = values[0] - values[-2], values[-1] * (1.0 if family == "Gaussian" else values[-1])
                    self._margins.append(self.code.value(sqrt(miss * miss + spread)))
                return where(self._is_in_range(expression), weigh(*values), -math.inf)
            case Op(name, arguments):
                return _FUNCTIONS[name](*map(self._value, arguments))
        raise ValueError(f"a curve cannot hold {expression}")

    def _is_in_range(self, law: Op) -> Value:
        family, *names = law.detail
        parameters = [self._value(argument) for argument in law.arguments[-len(names) :]]
        holds = parameters[0] < parameters[1] if family == "Uniform" else self.code.value(True)
        for name, parameter in zip(names, parameters, strict=True):
            holds &= RANGES[FAMILIES[family].parameter(name).range][1](parameter)
        return holds

    def _quantity(self, expression: Expression) -> Sequence[Real]:
        """Its mean and variance given the inputs, and the chance of the count `value`, or what else that asks for."""
        match expression:
            case Op("where", (condition, then, otherwise)):
                pairs = zip(self._quantity(then), self._quantity(otherwise), strict=True)
                return [where(self._value(condition), *pair) for pair in pairs]
            case Op("drawn", parameters, (family, *_, spelling) as detail):
                moments = MOMENTS[family, spelling](*map(self._value, parameters))
                is_count = FAMILIES[family].yields == "int"
                chance = exp(self._value(Op("density", (Op("value"), *parameters), detail))) if is_count else 0.0
                law = self.code.value(list(NOISES).index((family, spelling)) + 1.0)
                for k, part in enumerate([law, *map(self._value, parameters)]):
                    chance = where(self.nodes.value == LAW - k, part, chance)
                return [where(self._is_in_range(expression), output, math.nan) for output in (*moments, chance)]
        value = self._value(expression)
        return value, 0.0, ((value == self.nodes.value) & (value >= 0.0)).to(REAL)

    def _closed(self, law: Op) -> Sequence[Real]:
        *bounds, mean, noise = map(self._value, law.arguments)
        own, finite = self.nodes.variance, [not is_infinite(bound) for bound in law.arguments[:2]]
        variance, holds, sign = own + noise, self._is_in_range(law), 1.0
        if law.name == "density":
            tilt = tilted_moments.equal(mean, variance, bounds[0])
        elif all(finite):
            reach = 1e100 * sqrt(variance)
            lower, upper = maximum(bounds[0], mean - reach), minimum(bounds[1], mean + reach)
            holds &= lower < upper
            tilt = tilted_moments.between(
                mean, variance, lower, where(holds, upper, lower + 1.0), where(holds, upper - lower, 1.0)
            )
        else:
            sign = 1.0 if finite[0] else -1.0
            tilt = tilted_moments.above(sign * mean, variance, sign * bounds[finite[1]])
        kept = tilt.remaining + tilt.curvature * noise
        return where(holds, tilt.log_mass, -math.inf), sign * own * tilt.slope, own * kept
