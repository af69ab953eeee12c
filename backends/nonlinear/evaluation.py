"""The kernel of one nonlinear term, which evaluates it at a vector of quadrature nodes.

It reads the inputs u and v from a `QuadratureNodes`, and writes one of three things at each node:

- for a likelihood or a prior, its logarithm;
- for a term that `is_closed`, the result of integrating u out against its cavity, given v;
- for a quantity, its mean and variance given the inputs, or whatever else the struct's `value` asks for.

It also writes a *margin*, a smooth function that is 0 wherever the term jumps or has one of several peaks. Quadrature
refines its panels wherever the margin may reach 0, so that it misses no narrow event between two nodes.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from funfer.backends.distributions.bounded import Beta
from funfer.backends.distributions.table import are_valid, continuous_record, record_for
from funfer.backends.llvm.arithmetic import Real, absolute, maximum, minimum, nearest, sqrt, where
from funfer.backends.llvm.code import Code, kernel
from funfer.backends.llvm.values import REAL, Value, View
from funfer.backends.nonlinear.expressions import Expression, NonlinearTerm, Op, Slot, is_infinite, may_turn
from funfer.backends.nonlinear.shapes import shape_of
from funfer.backends.numerics import tilted_moments
from funfer.backends.numerics.functions import FUNCTIONS
from funfer.backends.numerics.primitives import is_finite
from funfer.backends.numerics.special import exp, log, log_add, logistic
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.runtime.abi.nonlinear import MOMENTS_ONLY, NODES, WHICH_PREDICTION, QuadratureNodes, parameter_request
from funfer.runtime.abi.plan import NonlinearKernel

_ORDER = {"<": operator.lt, "<=": operator.le}
_FAR = 1e100  # sds: a bound that lies further out is moved in to there, since the rule for intervals needs finite ones


def _power(x: Real, y: Real) -> Real:
    """As C's `pow`: a negative base needs a whole exponent, whose parity gives the sign."""
    size = where(y == 0.0, 1.0, exp(y * log(absolute(x))))
    is_even, is_whole = nearest(0.5 * y) == 0.5 * y, nearest(y) == y
    return where(x >= 0.0, size, where(is_even, size, where(is_whole, -size, math.nan)))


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
    "logit_beta": lambda x, a, b: Beta(a, b).log_density_of_logit(x),
    "log_add": log_add,
    "where": where,
    **{name: function.value for name, function in FUNCTIONS.items()},
}


class _Outputs(NamedTuple):
    """What is written at each node, by the names of the struct's arrays."""

    log: Real = 0.0
    mean: Real = 0.0
    result_variance: Real = 0.0


class _Quantity(NamedTuple):
    """A result given the inputs. `asked` is the probability of the count `value`, or what else that asks for."""

    mean: Real
    variance: Real
    asked: Real


def compile_term(term: NonlinearTerm) -> NonlinearKernel:
    predictions = tuple(dict.fromkeys(_predictions(term.expression)))
    ir = kernel(lambda code, nodes: _Evaluation(code, nodes, predictions).write(term), QuadratureNodes)
    return NonlinearKernel(ir, term.is_closed, predictions, int(shape_of(term)))


def _predictions(expression: Expression) -> Iterator[tuple[str, ...]]:
    if isinstance(expression, Op):
        if expression.name == "drawn":
            yield expression.detail
        for argument in expression.arguments:
            yield from _predictions(argument)


class _Evaluation:
    def __init__(self, code: Code, nodes: View, predictions: Sequence[tuple[str, ...]]) -> None:
        self.code, self.nodes, self._predictions = code, nodes, predictions
        self._values: dict[Expression, Value] = {}
        self._margins: list[Value] = []

    def write(self, term: NonlinearTerm) -> None:
        for name, output in self._outputs(term)._asdict().items():
            getattr(self.nodes, name).lanes(NODES)[0] = output
        margin = math.prod(self._margins, start=self.code.value(1.0 if self._margins else math.inf))
        self.nodes.margin.lanes(NODES)[0] = (margin == margin).select(margin, 0.0)

    def _outputs(self, term: NonlinearTerm) -> _Outputs:
        if term.is_quantity:
            quantity, wants_moments = self._quantity(term.expression), self.nodes.value == MOMENTS_ONLY
            mean = where(wants_moments, quantity.mean, quantity.asked)
            return _Outputs(mean=mean, result_variance=where(wants_moments, quantity.variance, 0.0))
        if term.is_closed and isinstance(term.expression, Op):
            return self._integrated_over_mean(term.expression)
        return _Outputs(log=self._value(term.expression))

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
            case Slot("given", number):
                return self.code.value(self.nodes.given[number])
            case Op("value"):
                return self.code.value(self.nodes.value)
            case Op("within", arguments, (below, above)):
                x, lower, upper = map(self._value, arguments)
                self._margins += [is_finite(bound).select(x - bound, 1.0) for bound in (lower, upper)]
                return self.code.value(_ORDER[below](lower, x) & _ORDER[above](x, upper)).to(REAL)
            case Op("density"):
                return self._log_density(expression)
            case Op("mass"):
                return self._log_mass(expression)
            case Op(name, arguments):
                return _FUNCTIONS[name](*map(self._value, arguments))
        raise ValueError(f"a nonlinear term cannot hold {expression}")

    def _log_density(self, density: Op) -> Real:
        x, *parameters = map(self._value, density.arguments)
        family = FAMILIES[density.detail[0]]
        if family.is_symmetric and (may_turn(density.arguments[0]) or may_turn(density.arguments[-2])):
            # The density has a peak wherever the residual passes through 0, and the spread is its width.
            *_, location, spread = parameters
            residual, variance = x - location, spread if family.symmetric_spread == "variance" else spread * spread
            self._margins.append(self.code.value(sqrt(residual * residual + variance)))
        if family.base and not family.is_discrete:
            # The density jumps at each bound.
            self._margins += [is_finite(bound).select(x - bound, 1.0) for bound in parameters[:2]]
        log_density = record_for(density.detail)(*parameters).log_density(x)
        return where(are_valid(density.detail, parameters), log_density, -math.inf)

    def _log_mass(self, mass: Op) -> Real:
        """An infinite bound is passed as a float, so that no code is written for its tail."""
        lower, upper = (bound.value if is_infinite(bound) else self._value(bound) for bound in mass.arguments[:2])
        parameters = list(map(self._value, mass.arguments[2:]))
        log_mass = continuous_record(mass.detail)(*parameters).log_mass(lower, upper)
        return where(are_valid(mass.detail, parameters), log_mass, -math.inf)

    def _quantity(self, expression: Expression) -> _Quantity:
        match expression:
            case Op("where", (condition, then, otherwise)):
                pairs = zip(self._quantity(then), self._quantity(otherwise), strict=True)
                return _Quantity(*(where(self._value(condition), *pair) for pair in pairs))
            case Op("drawn"):
                return self._prediction(expression)
        value = self._value(expression)
        is_the_count = (value == self.nodes.value) & (value >= 0.0)
        return _Quantity(mean=value, variance=0.0, asked=is_the_count.to(REAL))

    def _prediction(self, drawn: Op) -> _Quantity:
        """It is NaN where a parameter is out of range."""
        parameters = list(map(self._value, drawn.arguments))
        moments = record_for(drawn.detail)(*parameters).moments()
        asked: Real = 0.0
        if FAMILIES[drawn.detail[0]].yields == "int":
            asked = exp(self._value(Op("density", (Op("value"), *drawn.arguments), drawn.detail)))
        asked = where(self.nodes.value == WHICH_PREDICTION, self._predictions.index(drawn.detail) + 1.0, asked)
        for position, parameter in enumerate(parameters):
            asked = where(self.nodes.value == parameter_request(position), parameter, asked)
        is_valid = are_valid(drawn.detail, parameters)
        return _Quantity(*(where(is_valid, output, math.nan) for output in (*moments, asked)))

    def _integrated_over_mean(self, gaussian: Op) -> _Outputs:
        """For a density or a mass under N(m, noise), where m has the cavity N(u, s²) and the noise depends on v.

        The observed value is then N(u, s² + noise), on which EP has a closed rule. With g and −h the first two
        derivatives in u of the log mass, the mean of m moves by s² g, and its variance becomes

            s² (1 − s² h) = s² (remaining + h noise),   where remaining = 1 − (s² + noise) h.
        """
        *observed, mean, noise = map(self._value, gaussian.arguments)
        cavity_variance = self.nodes.variance
        variance, is_valid = cavity_variance + noise, are_valid(gaussian.detail, [mean, noise])
        sign = 1.0
        if gaussian.name == "density":
            tilt = tilted_moments.equal(mean, variance, *observed)
        elif is_infinite(gaussian.arguments[1]):
            tilt = tilted_moments.above(mean, variance, observed[0])
        elif is_infinite(gaussian.arguments[0]):
            sign = -1.0  # an upper bound on a value is a lower bound on its negative
            tilt = tilted_moments.above(-mean, variance, -observed[1])
        else:
            reach = _FAR * sqrt(variance)
            lower, upper = maximum(observed[0], mean - reach), minimum(observed[1], mean + reach)
            is_valid &= lower < upper
            # An empty interval has no mass, but the rule is still run, on a harmless one.
            width = where(is_valid, upper - lower, 1.0)
            tilt = tilted_moments.between(mean, variance, lower, where(is_valid, upper, lower + 1.0), width)
        return _Outputs(
            log=where(is_valid, tilt.log_mass, -math.inf),
            mean=sign * cavity_variance * tilt.slope,
            result_variance=cavity_variance * (tilt.remaining + tilt.curvature * noise),
        )
