"""Draws, densities and ranges of parameters as curves."""

import math
from collections.abc import Sequence

from funfer.backends.nonlinear.algebra import ONE, Algebra, real, scaled_exp
from funfer.backends.nonlinear.expressions import Expression, Op, Slot, is_infinite
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import LOCATED
from funfer.compiler.ir.graph import Factor
from funfer.compiler.ir.imp import ZERO, Location, Operand

_OWN = Slot("form", 0)
_BOUNDS = {"positive": (0.0, math.inf), "non-negative": (0.0, math.inf), "probability": (0.0, 1.0)}


class Law:
    """A distribution whose parameters are expressions."""

    def __init__(self, algebra: Algebra, detail: Sequence[str], parameters: Sequence[Expression]) -> None:
        self._algebra, self.detail, self.parameters = algebra, tuple(detail), list(parameters)
        self.family = detail[0]
        match detail[-1], parameters[-1]:
            case "p", Op("logistic", (odds,)) if self.family != "Geometric":
                self.detail, self.parameters[-1] = (*detail[:-1], "logit"), odds

    def op(self, name: str, *leading: Expression) -> Op:
        return Op(name, (*leading, *self.parameters), self.detail)

    def _relative(self, *values: Expression) -> tuple[Expression, ...]:
        """Where a value and the location are both linear, only their difference matters. That saves an input."""
        algebra, location = self._algebra, self.parameters[-2:][0]
        if self.family not in LOCATED or isinstance(location, Op):
            return values
        origin = next((value for value in values if value in algebra.forms), None)
        if origin is None:
            return values
        self.parameters[-2] = algebra.apply("-", location, origin)
        return tuple(
            ZERO if value is origin else value if is_infinite(value) else algebra.apply("-", value, origin)
            for value in values
        )

    def weigh(self, name: str, *values: Expression) -> None:
        """`name` is `density` or `mass`."""
        values = self._relative(*values)
        self._algebra.factor("likelihood", None, (), self.op(name, *values))

    def choose(self, output: Location) -> None:
        most = {"Bernoulli": imp.Constant(1, imp.INT), "Binomial": self.parameters[0]}.get(self.family)
        limit = most if isinstance(most, Location | imp.Constant) else imp.Constant(-1, imp.INT)
        self._algebra.factor("choice", output, (limit,), self.op("density", Op("value")))

    def latent(self, name: str, is_bent: bool) -> Expression:
        """A new variable with this prior. If it `is_bent` and bounded, its logarithm or log odds is the Gaussian."""
        algebra, (first, last) = self._algebra, (self.parameters[0], self.parameters[-1])
        apply, rough = algebra.apply, algebra.rough
        if self.family == "LogNormal":
            return apply("exp", Law(algebra, ("Gaussian", *self.detail[1:]), self.parameters).latent(name, False))
        if self.family in LOCATED:
            location, start = self.parameters[-2], rough(last if self.family == "Gaussian" else apply("*", last, last))
            if isinstance(location, Op):
                return self._variable(name, ZERO, start, self.op("density", _OWN))
            self.parameters[-2] = _OWN  # these families are symmetric
            return self._variable(name, location, start, self.op("density", ZERO))
        if self.family == "Beta" and is_bent:
            return apply("logistic", self._variable(name, ZERO, ONE, Op("logit_beta", (_OWN, first, last))))
        if self.family == "Uniform" and is_bent and algebra.is_known(first) and algebra.is_known(last):
            share = apply("logistic", self._variable(name, ZERO, ONE, Op("logit_beta", (_OWN, ONE, ONE))))
            return (
                share if (first, last) == (ZERO, ONE) else apply("+", first, apply("*", apply("-", last, first), share))
            )
        centre, sd = self._start()
        if is_bent and self.family != "Uniform":
            value = Op("scaled_exp", (centre, _OWN))
            density = Op("+", (self.op("density", value), Op("log", (value,))))
            return Op("scaled_exp", (centre, self._variable(name, ZERO, ONE, density)))
        return self._variable(name, centre, apply("*", sd, sd), self.op("density", Op("+", (centre, _OWN))))

    def _start(self) -> tuple[Expression, Expression]:
        """Roughly where a bounded family lies, and how widely."""
        algebra, apply = self._algebra, self._algebra.apply
        first, last = algebra.rough(self.parameters[0]), algebra.rough(self.parameters[-1])
        match self.family:
            case "Beta":
                return real(0.5), real(0.25)
            case "Uniform":
                width = apply("-", last, first) if all(map(algebra.is_known, self.parameters)) else ONE
                return apply("*", real(0.5), apply("+", first, last)), apply("*", real(0.25), width)
            case "HalfGaussian":
                size = apply("sqrt", last)
            case "Exponential" | "Gamma":
                size = apply("/", ONE if self.family == "Exponential" else first, last)
            case _:
                size = apply("/", last, first) if self.family == "InverseGamma" else last
        return size, size

    def _variable(self, name: str, location: Expression, start: Expression, density: Op) -> Location:
        assert not isinstance(location, Op | Slot) and not isinstance(start, Op | Slot)
        variable = Location(name, imp.REAL)
        self._algebra.forms.add(variable)
        self._algebra.factor("latent", variable, (location, start), density, own=True)
        return variable


def require(algebra: Algebra, factor: Factor, value: Expression) -> None:
    """A curve checks its own parameters too, but that of a draw that nothing uses must still be in range."""
    if parts := scaled_exp(value):
        if factor.detail[0] != "probability":
            algebra.nodes.append(Factor("require", None, parts[:1], factor.span, factor.detail))
    elif isinstance(value, Location) and factor.detail[0] in _BOUNDS and not value.type.rank:
        holds = Location("", imp.BOOL)
        bounds: tuple[Operand, ...] = tuple(map(real, _BOUNDS[factor.detail[0]]))
        algebra.nodes.append(Factor("within", holds, (value, *bounds), factor.span, ("<=", "<=")))
        algebra.nodes.append(Factor("observe", None, (holds,), factor.span))
