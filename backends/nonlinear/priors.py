"""Draws, densities and the ranges of parameters, as nonlinear sites.

Every continuous variable is Gaussian to EP's stores. A draw x from another prior p becomes a *latent* Gaussian
variable u with a flat prior, a transform x = T(u), and a site p(T(u)) |T′(u)|. T depends on the support, and on whether
the draw *needs its support*, as a scale or a probability does:

| Support | If it needs its support | Otherwise |
|---|---|---|
| the real line | u | u |
| (0, ∞) | size × exp(u) | u |
| (0, 1), or known bounds | logistic(u), stretched to the bounds | u |

Saved posteriors hold messages about u. Format 2 records T and its size, but format 1 needs both to stay as they are.
"""

import math
from collections.abc import Sequence

from funfer.backends.distributions.record import Positive
from funfer.backends.distributions.table import record_for
from funfer.backends.nonlinear.algebra import ONE, Algebra, real, scaled_exp
from funfer.backends.nonlinear.expressions import FIRST_INPUT, Expression, Op, Slot, is_infinite
from funfer.backends.refusal import NoRule
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES, LOGISTIC_STRETCH, WEIGHT
from funfer.compiler.ir.graph import ABOVE_ALL, BELOW_ALL, Factor
from funfer.compiler.ir.imp import ZERO, Location, Operand

# In a latent variable's site, the first input is that variable less its location.
_OWN = FIRST_INPUT
_UNBOUNDED = imp.Constant(-1, imp.INT)
_BOUNDS = {"positive": (0.0, math.inf), "non-negative": (0.0, math.inf), "probability": (0.0, 1.0)}


class SymbolicDistribution:
    """A scalar distribution whose parameters are expressions. `detail` is its family and its parameters' names."""

    def __init__(self, algebra: Algebra, detail: Sequence[str], parameters: Sequence[Expression]) -> None:
        self._algebra, self._family = algebra, FAMILIES[detail[0]]
        self._detail, self._parameters = tuple(detail), list(parameters)
        takes_logit = any(alternative.name == "logit" for alternative in self._family.alternatives)
        match detail[-1], parameters[-1]:
            case "p", Op("logistic", (logit,)) if takes_logit:
                self._detail, self._parameters[-1] = (*detail[:-1], "logit"), logit

    def _op(self, name: str, *leading: Expression) -> Op:
        return Op(name, (*leading, *self._parameters), self._detail)

    def _at_location(self, location: Expression) -> "SymbolicDistribution":
        *shapes, _, spread = self._parameters
        return SymbolicDistribution(self._algebra, self._detail, (*shapes, location, spread))

    def prediction(self) -> Op:
        """A draw that only results use. It needs no variable."""
        if self._family.base:
            raise NoRule("a prediction from a truncated distribution", self._algebra.span)
        return self._op("drawn")

    def add_likelihood(self, name: str, *values: Expression) -> None:
        """Of a `density` at one value, or of the `mass` between two."""
        for part in self._factorised(self.likelihood(name, values)):
            self._algebra.add_site("likelihood", None, (), part)

    def _factorised(self, likelihood: Op) -> Sequence[Op]:
        """A logistic stretch between two unknown cuts is σ(end) σ(width − end) (1 − exp(−width)).

        Three sites of one input each cost far less than one of two.
        """
        if likelihood.detail[:1] != (LOGISTIC_STRETCH.name,) or not self._algebra.forms.issuperset(
            likelihood.arguments[1:]
        ):
            return [likelihood]
        _, end, width = likelihood.arguments
        logits = end, self._algebra.apply("-", width, end)
        sides = [Op("density", (imp.TRUE, logit), ("Bernoulli", "logit")) for logit in logits]
        return [*sides, Op("mass", (BELOW_ALL, width, ONE), ("Exponential", "rate"))]

    def likelihood(self, name: str, values: Sequence[Expression]) -> Op:
        """Where a value and the location are both linear, only their difference matters. That saves an input."""
        algebra = self._algebra
        if self._family is WEIGHT and isinstance(weight := self._parameters[0], Op) and weight.name == "density":
            return weight
        origin = next((value for value in values if value in algebra.forms), None)
        if origin is None or not self._family.is_symmetric or isinstance(self._parameters[-2], Op):
            return self._op(name, *values)

        def from_origin(value: Expression) -> Expression:
            if value is origin:
                return ZERO
            return value if is_infinite(value) else algebra.apply("-", value, origin)

        shifted = self._at_location(algebra.apply("-", self._parameters[-2], origin))
        return shifted._op(name, *map(from_origin, values))

    def add_choice(self, output: Location) -> None:
        """Makes the output a discrete variable, with a site for the probability of each value."""
        greatest = self._family.bound(self._family.support.upper, self._parameters)
        if self._family.support.excludes_upper and not isinstance(greatest, float):
            greatest = self._algebra.apply("-", greatest, imp.Constant(1, imp.INT))
        if isinstance(greatest, float):
            greatest = _UNBOUNDED if greatest == math.inf else imp.Constant(int(greatest), imp.INT)
        assert not isinstance(greatest, Op | Slot), "an integer is never nonlinear"
        self._algebra.add_site("choice", output, (greatest,), self._op("density", Op("value")))

    def add_latent(self, name: str, needs_support: bool) -> Expression:
        """Adds a latent variable with this prior, and returns the draw as an expression in it."""
        record = record_for(self._detail)
        if self._family.name == "LogNormal":
            logarithm = SymbolicDistribution(self._algebra, ("Gaussian", *self._detail[1:]), self._parameters)
            return self._algebra.apply("exp", logarithm._latent_on_the_line(name))
        if self._family.base:
            return self._latent_truncated(name)
        if self._family.is_symmetric:
            return self._latent_on_the_line(name)
        if issubclass(record, Positive):
            return self._latent_positive(name, record, needs_support)
        if self._family.name == "Beta":
            return self._latent_beta(name, needs_support)
        if self._family.name == "Uniform":
            return self._latent_uniform(name, needs_support)
        raise NoRule(f"an unknown whose prior is a `{self._family.name}`", self._algebra.span)

    @property
    def has_transform(self) -> bool:
        """Of a truncated real: whether its bounds are 0 and ∞, or are known and finite."""
        bounds = self._parameters[:2]
        return bounds == [ZERO, ABOVE_ALL] or all(self._algebra.is_known(x) and not is_infinite(x) for x in bounds)

    def _latent_truncated(self, name: str) -> Expression:
        apply, (lower, upper, *_) = self._algebra.apply, self._parameters
        if upper == ABOVE_ALL:
            value = Op("scaled_exp", (ONE, _OWN))
            logarithm = self._variable(name, ZERO, ONE, Op("+", (self._op("density", value), _OWN)))
            return Op("scaled_exp", (ONE, logarithm))
        width = apply("-", upper, lower)
        value = Op("+", (lower, Op("*", (width, Op("logistic", (_OWN,))))))
        log_jacobian = Op("+", (apply("log", width), Op("logit_beta", (_OWN, ONE, ONE))))
        log_odds = self._variable(name, ZERO, ONE, Op("+", (self._op("density", value), log_jacobian)))
        return apply("+", lower, apply("*", width, apply("logistic", log_odds)))

    def _latent_on_the_line(self, name: str) -> Location:
        algebra, (*_, location, spread) = self._algebra, self._parameters
        variance = algebra.rough(
            spread if self._family.symmetric_spread == "variance" else algebra.apply("*", spread, spread)
        )
        if isinstance(location, Op):
            return self._variable(name, ZERO, variance, self._op("density", _OWN))
        # By symmetry, the density of x − location about 0 is that of 0 about x − location.
        return self._variable(name, location, variance, self._at_location(_OWN)._op("density", ZERO))

    def _latent_positive(self, name: str, record: type[Positive], needs_support: bool) -> Expression:
        size = self._typical_size(record)
        if not needs_support:
            return self._untransformed(name, centre=size, sd=size)
        value = Op("scaled_exp", (size, _OWN))
        log_jacobian = Op("log", (value,))
        logarithm = self._variable(name, ZERO, ONE, Op("+", (self._op("density", value), log_jacobian)))
        return Op("scaled_exp", (size, logarithm))

    def _typical_size(self, record: type[Positive]) -> Expression:
        """The record's formula, at rough values of the parameters."""
        rough = dict(zip(self._detail[1:], map(self._algebra.rough, self._parameters), strict=True))
        if isinstance(record.typical_size, str):
            return rough[record.typical_size]
        op, *operands = record.typical_size
        return self._algebra.apply(op, *(rough[x] if isinstance(x, str) else real(x) for x in operands))

    def _latent_beta(self, name: str, needs_support: bool) -> Expression:
        if needs_support:
            return self._logistic_of_latent(name, *self._parameters)
        return self._untransformed(name, centre=real(0.5), sd=real(0.25))

    def _latent_uniform(self, name: str, needs_support: bool) -> Expression:
        algebra, apply, (lo, hi) = self._algebra, self._algebra.apply, self._parameters
        has_known_bounds = algebra.is_known(lo) and algebra.is_known(hi)
        if needs_support and has_known_bounds:
            fraction = self._logistic_of_latent(name, ONE, ONE)
            return fraction if (lo, hi) == (ZERO, ONE) else apply("+", lo, apply("*", apply("-", hi, lo), fraction))
        width = apply("-", hi, lo) if has_known_bounds else ONE
        middle = apply("*", real(0.5), apply("+", algebra.rough(lo), algebra.rough(hi)))
        return self._untransformed(name, centre=middle, sd=apply("*", real(0.25), width))

    def _logistic_of_latent(self, name: str, a: Expression, b: Expression) -> Expression:
        """A Beta(a, b) draw, whose log odds are the variable."""
        return self._algebra.apply("logistic", self._variable(name, ZERO, ONE, Op("logit_beta", (_OWN, a, b))))

    def _untransformed(self, name: str, centre: Expression, sd: Expression) -> Location:
        variance = self._algebra.apply("*", sd, sd)
        return self._variable(name, centre, variance, self._op("density", Op("+", (centre, _OWN))))

    def _variable(self, name: str, location: Expression, variance: Expression, log_density: Op) -> Location:
        """EP starts by taking the variable to lie about `location` with this `variance`."""
        assert not isinstance(location, Op | Slot) and not isinstance(variance, Op | Slot)
        variable = Location(name, imp.REAL)
        self._algebra.forms.add(variable)
        self._algebra.add_site("latent", variable, (location, variance), log_density)
        return variable


def require(algebra: Algebra, factor: Factor, value: Expression) -> None:
    """Conditions on a random parameter lying in its range.

    A site checks its own parameters too, but that of a draw that nothing uses must still be in range.
    """
    allowed = factor.detail[0]
    if exponential := scaled_exp(value):
        if allowed != "probability":  # then only the known scale can be out of range
            algebra.nodes.append(Factor("require", None, (exponential.scale,), factor.span, factor.detail))
    elif isinstance(value, Location) and not value.type.rank and (bounds := _BOUNDS.get(allowed)):
        holds = Location("", imp.BOOL)
        inputs: tuple[Operand, ...] = (value, *map(real, bounds))
        algebra.nodes.append(Factor("within", holds, inputs, factor.span, ("<=", "<=")))
        algebra.nodes.append(Factor("observe", None, (holds,), factor.span))
