"""Draws, and the densities of draws that are observed. What each becomes depends on its parameters:

| | Known parameters | The last is conjugate | Gaussian, around a linear form |
|---|---|---|---|
| a continuous draw | a conjugate variable | under VMP, a variable and its density | that form plus noise |
| a discrete draw | a variable, and a table of its log probabilities | the same, of sufficient statistics | |
| a density | a log weight | sufficient statistics | a site, or VMP's quadratic terms |

Any other has already become a nonlinear site, or been refused. A parameter that is out of range in one case has already
given that case the weight zero, so here the case is passed over.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import assert_never

from funfer.backends.binder import case_tables, conjugates, linear_forms, observations, operations, quadratics, vectors
from funfer.backends.binder.conjugates import NO_COMPONENT, ConjugateValue
from funfer.backends.binder.linear_forms import Form
from funfer.backends.binder.observations import reference_value
from funfer.backends.binder.representation import CONJUGATE_KINDS, FORM, Representation
from funfer.backends.binder.writer import BinderWriter, Staged
from funfer.backends.distributions import categorical
from funfer.backends.distributions.record import Conjugate, Statistics, Unbounded
from funfer.backends.distributions.table import conjugate_record, record_for
from funfer.backends.evaluator.heap import new_array, reals, succeeded
from funfer.backends.llvm.arithmetic import minimum
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Cell, Operand, Value, View
from funfer.backends.numerics.primitives import require_same_length
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES, ArrayConstraint, Inequality
from funfer.runtime.abi.discrete import MOST_CASES, NEVER, Role

# An unbounded count is cut further out if much of its posterior lies beyond this share of the reach.
_EDGE = 0.7


def log_density(code: Code, detail: Sequence[str], x: Value, parameters: Sequence[Value]) -> Value:
    """Of a scalar distribution, by a call to the module's one copy of its formula."""

    def formula(code: Code, x: Value, *parameters: Value) -> Value:
        return code.value(record_for(detail)(*parameters).log_density(x)).bits()

    return code.routine(f"density.{detail[0]}.{detail[-1]}", formula, x, *parameters).bits(REAL)


@subroutine
def _categorical_log_probability(code: Code, weight: Value, total: Value) -> Value:
    return code.value(categorical.log_probability(weight, total)).bits()


def conjugate_of(detail: Sequence[str]) -> type[Conjugate]:
    record = conjugate_record(detail)
    if record is None:
        raise TypeError(f"the `{detail[-1]}` of `{detail[0]}` has no conjugate prior")
    return record


def log_constant(code: Code, detail: Sequence[str], x: Value, parameters: Sequence[Value]) -> Value:
    """As `log_density`, for the factor of a conjugate density that is free of its variable."""

    def formula(code: Code, x: Value, *parameters: Value) -> Value:
        return code.value(conjugate_of(detail)(*parameters).log_constant(x)).bits()

    return code.routine(f"constant.{detail[0]}.{detail[-1]}", formula, x, *parameters).bits(REAL)


def _raise_to(cell: Cell, least: Value) -> None:
    cell.value = (least > cell.value).select(least, cell.value)


class DistributionBinder:
    """`detail` is the family and its parameters' names."""

    def __init__(self, out: BinderWriter, detail: Sequence[str], parameters: Sequence[Staged]) -> None:
        self.out, self.code, self.binding = out, out.code, out.binding
        self.detail, self.family, self.names = detail, detail[0], detail[1:]
        self.signature = FAMILIES[self.family]
        self.parameters = [out.gathered(parameter) for parameter in parameters]
        self.is_conjugate = parameters[-1].kind in CONJUGATE_KINDS
        self._require_constraints()

    def draw(self, representation: Representation) -> Staged:
        if representation.kind == "known":
            return self._choice(representation)
        drawn = self.out.in_cases(self.parameters, functools.partial(self._variable, representation))
        return operations.bounded(self.out, drawn)

    def density(self, value: Staged, has_atoms: bool) -> None:
        """`has_atoms` says whether the model may set densities against atoms, as `observations` describes."""
        out, operands = self.out, [value, *self.parameters]
        if has_atoms and value.representation.type == imp.REAL:
            observations.note_density(out, [], lambda: True)
        is_gaussian = any(operand.kind == "gaussian" for operand in operands)
        if out.is_variational and (is_gaussian or self.family == "MultivariateGaussian"):
            out.conjugate_effect([out.gathered(value), *self.parameters], self.quadratic_terms)
        elif is_gaussian:
            observations.observe_form(out, out.in_cases(operands, self._residual))
        elif not self.is_conjugate:
            out.weigh(operands, lambda *leaves: self._leaf(self.code.value(True), *leaves))
        else:
            out.conjugate_effect(operands, self._leaf)

    # Parameters

    def _are_in_range(self, parameters: Sequence[Staged]) -> Value:
        """A parameter that is known and the same in every case has been checked already."""
        holds = self.code.cell(True)
        for name, parameter, given in zip(self.names, parameters, self.parameters, strict=True):
            if given.kind in CONJUGATE_KINDS or (given.representation.cased and given.kind == "known"):
                holds.value &= observations.is_in_range(self.out, parameter, self.signature.parameter(name).range)
        for constraint_holds, _ in self._constraints(parameters):
            holds.value &= constraint_holds
        return holds.value

    def _total(self, weights: Staged) -> Value:
        """That of a Dirichlet variable is 1."""
        total = self.code.cell(1.0)
        with self.code.when(~observations.is_drawn_vector(self.out, weights)):
            total.value = 0.0
            for i in self.code.range(weights.array.length):
                total.value += reference_value(weights.item(i))
        return total.value

    def _constraints(self, parameters: Sequence[Staged]) -> Iterator[tuple[Value, str]]:
        """Whether each of the family's constraints holds, and its words."""
        for constraint in self.signature.constraints:
            match constraint:
                case Inequality(lower, upper):
                    sides = (self.signature.bound(bound, parameters) for bound in (lower, upper))
                    below, above = (reference_value(side) if isinstance(side, Staged) else side for side in sides)
                    yield self.code.value(below < above), constraint.words
                case ArrayConstraint.POSITIVE_TOTAL:
                    total = self._total(parameters[0])
                    yield (total > 0.0) & (total < math.inf), "the weights must have a finite sum above 0"
                case ArrayConstraint.NOT_EMPTY:
                    yield parameters[0].array.length > 0, "there must be at least one count"
                case ArrayConstraint.SAME_SIZE | ArrayConstraint.ENOUGH_DEGREES | ArrayConstraint.POSITIVE_DEFINITE:
                    pass  # checked where the matrix is factorised
                case _:
                    assert_never(constraint)

    def _require_constraints(self) -> None:
        """A breach is an error if the data decides it, and gives its case the weight zero if a discrete draw does."""

        def log_indicator(*leaves: Staged) -> Value:
            holds = functools.reduce(operator.and_, (holds for holds, _ in self._constraints(leaves)))
            return self.code.value(holds).select(0.0, -math.inf)

        if not self.signature.constraints or ArrayConstraint.POSITIVE_DEFINITE in self.signature.constraints:
            return
        if any(parameter.representation.cased for parameter in self.parameters):
            self.out.weigh(self.parameters, log_indicator)
        else:
            for holds, words in self._constraints(self.parameters):
                self.out.check(holds, f"in `{self.family}`, {words}")

    # Continuous draws

    def _variable(self, representation: Representation, *parameters: Staged) -> Staged:
        code, binding = self.code, self.binding
        self.out.pass_over_unless(self._are_in_range(parameters))
        first, last = parameters[0], parameters[-1]
        match self.family:
            case "Wishart":
                return quadratics.wishart(self.out, first, last, representation.leaf)
            case "Gaussian" | "MultivariateGaussian" if self.is_conjugate:
                drawn = self._free(first, last)
                self.quadratic_terms(code.value(False), drawn, first, last)
                return drawn
            case "MultivariateGaussian":
                return vectors.draw(self.out, self.names[-1] == "precision", first, last)
            case "Gaussian":
                return operations.linear(self.out, "copy", [first], last.value)
            case "Dirichlet":
                number = conjugates.new_variable(
                    code, binding, reals(first.value), first.array.length, first.array.length
                )
                array = new_array(code, binding, first.array.length)
                for i in code.range(array.length):
                    array.items[i] = conjugates.new_value(code, binding, number + i, 1.0)
                return Staged(array.address, representation.leaf)
            case "Beta":
                return Staged(
                    conjugates.new_scalar(code, binding, first.value, last.value, is_gamma=False), representation.leaf
                )
            case "Gamma" | "InverseGamma":
                return Staged(
                    conjugates.new_scalar(code, binding, first.value, last.value, is_gamma=True), representation.leaf
                )
            case "Exponential":
                return Staged(
                    conjugates.new_scalar(code, binding, code.value(1.0), last.value, is_gamma=True),
                    representation.leaf,
                )
        raise ValueError(f"the binder has no variable for a `{self.family}`")

    def _free(self, mean: Staged, spread: Staged) -> Staged:
        """A variable, or an array of them, with a flat prior about the mean's offset."""
        code, binding, out = self.code, self.binding, self.out

        def variable(mean: Staged, variance: Value) -> Value:
            around = View(Form, out.converted(mean, FORM).value)
            return linear_forms.free_variable(code, binding, around.offset, variance, out.place.origin).address

        if not mean.representation.type.rank:
            return Staged(variable(mean, quadratics.typical_variance(out, spread)), FORM)
        require_same_length(mean.array.length, spread.array.length, out.check)
        array = new_array(code, binding, mean.array.length)
        for i in code.range(array.length):
            array.items[i] = variable(mean.item(i), quadratics.typical_variance_of_item(out, spread, i))
        return Staged(array.address, Representation(imp.REAL.array, "gaussian"))

    def quadratic_terms(self, is_gated: Value, value: Staged, mean: Staged, spread: Staged) -> Value:
        """The leaf of a Gaussian's density under VMP."""
        out = self.out
        out.pass_over_unless(self._are_in_range([mean, spread]))
        if self.family == "Gaussian":
            return quadratics.gaussian(
                out, is_gated, View(Form, operations.linear(out, "-", [mean, value]).value), spread
            )
        require_same_length(value.array.length, mean.array.length, out.check)
        residuals = new_array(self.code, self.binding, mean.array.length)
        for i in self.code.range(residuals.length):
            residual = View(Form, operations.linear(out, "-", [mean.item(i), value.item(i)]).value)
            residuals.items[i] = linear_forms.without_noise(self.code, self.binding, residual, out.place.origin).address
        return quadratics.multivariate(out, is_gated, residuals, spread, self.names[-1] == "precision")

    def _residual(self, value: Staged, mean: Staged, variance: Staged) -> Staged:
        self.out.pass_over_unless(self._are_in_range([mean, variance]))
        return operations.linear(self.out, "-", [mean, value], variance.value)

    # Weights

    def _leaf(self, is_gated: Value, value: Staged, *parameters: Staged) -> Value:
        self.out.pass_over_unless(self._are_in_range(parameters))
        return self._weigher(is_gated, parameters)(value.value)

    def _weigher(self, is_gated: Value, parameters: Sequence[Staged]) -> Callable[[Value], Value]:
        """From a value to its log density, or for a conjugate parameter to the leaf of its statistics."""
        if self.family == "Categorical":
            [weights] = parameters
            return functools.partial(self._weigh_position, is_gated, weights, self._total(weights))
        return functools.partial(self._weigh_scalar, is_gated, parameters)

    def _weigh_position(self, is_gated: Value, weights: Staged, total: Value, position: Value) -> Value:
        code = self.code
        weight, component = code.cell(0.0), code.cell(NO_COMPONENT)
        with code.when((position >= 0) & (position < weights.array.length)):
            weight.value = reference_value(weights.item(position))
            if self.is_conjugate:
                component.value = View(ConjugateValue, weights.item(position).value).component
        log_probability = _categorical_log_probability(code, weight.value, total).bits(REAL)
        if not self.is_conjugate:
            return log_probability
        return self._statistic(is_gated, component.value, NO_COMPONENT, Statistics(1.0, 0.0), log_probability)

    def _weigh_scalar(self, is_gated: Value, parameters: Sequence[Staged], value: Value) -> Value:
        code, x, numbers = self.code, value.to(REAL), list(map(reference_value, parameters))
        if not self.is_conjugate:
            return log_density(code, self.detail, x, numbers)
        record, component = conjugate_of(self.detail), View(ConjugateValue, parameters[-1].value).component
        statistics = record(*numbers).statistics(x)
        log_scale = code.cell(0.0)
        for has_variable in code.either(component >= 0):
            log_scale.value = (log_constant if has_variable else log_density)(code, self.detail, x, numbers)
        other = conjugates.partner(code, self.binding, component)
        return self._statistic(is_gated, component, other, statistics, log_scale.value)

    def _statistic(
        self, is_gated: Value, component: Value, other: Operand, statistics: Statistics, log_scale: Value
    ) -> Value:
        fields = {"component": component, "count": statistics.first, "other": other, "other_count": statistics.second}
        leaf = conjugates.add_statistic(
            self.code, self.binding, is_gated, self.out.place.origin, log_scale=log_scale, **fields
        )
        self.out.stop_on_fault((leaf >= NEVER).bits())
        return leaf

    # Discrete draws

    def _choice(self, representation: Representation) -> Staged:
        """A new variable, with a table of its log probabilities in each case of the parameters."""
        out, code, binding, origin = self.out, self.code, self.binding, self.out.place.origin
        joint = out.join(self.parameters)
        values, edge = self._extent(joint)
        table = case_tables.widened(code, binding, joint, values, origin)
        # A case that is passed over has the weight zero already. It takes the first value, and no other.
        never = code.value(NEVER if self.is_conjugate else -math.inf).bits()
        for at in code.range(joint.size, table.size):
            table.leaves[at] = never
        for case in out.each_case(joint, self.parameters):
            case.skip_if(~self._are_in_range(case.leaves))
            weigh = self._weigher(code.value(True), case.leaves)
            for value in code.range(values):
                table.leaves[value * joint.size + case.number] = weigh(value).bits()
        role = Role.STATISTIC if self.is_conjugate else Role.WEIGHT
        succeeded(case_tables.add_factor_table(code, binding, table, role, origin, case_tables.DEFINITION))
        drawn = case_tables.last_variable(code, binding, table, values)
        if self._is_unbounded:
            case_tables.ask_beyond_edge(code, binding, drawn, edge, origin)
        return Staged(drawn.address, representation)

    def _extent(self, joint: View) -> tuple[Value, Value]:
        """How many values the draw needs in any case, and for an unbounded count the first that is near the cut."""
        values, edge, reach = self.code.cell(1), self.code.cell(0), self.binding.reach
        for case in self.out.each_case(joint, self.parameters):
            case.skip_if(~self._are_in_range(case.leaves))
            if self._is_unbounded:
                _raise_to(values, self._values_within(reach, case.leaves))
                _raise_to(edge, self._values_within(_EDGE * reach, case.leaves))
            else:
                _raise_to(values, self._number_of_values(case.leaves))
        return values.value, edge.value

    @property
    def _is_unbounded(self) -> bool:
        return self.signature.is_scalar and self.signature.support.upper == math.inf

    def _number_of_values(self, parameters: Sequence[Staged]) -> Value:
        """Of a bounded draw. One that has too many may be given fewer, but still too many."""
        if self.family == "Categorical":
            return self.code.value(parameters[0].array.length)
        support = self.signature.support
        bound = self.signature.bound(support.upper, parameters)
        upper = bound.value if isinstance(bound, Staged) else self.code.value(int(bound))
        return upper if support.excludes_upper else (upper < MOST_CASES).select(upper, MOST_CASES) + 1

    def _values_within(self, sds: Value, parameters: Sequence[Staged]) -> Value:
        """How many values of an unbounded count must be listed, to leave out no more than a Gaussian's tail."""
        record = record_for(self.detail)
        if not issubclass(record, Unbounded):
            raise TypeError(f"`{self.family}` has no greatest value, so its record must be `Unbounded`")
        mean, variance = self._moments(parameters[-1])
        reach = record(*map(reference_value, parameters[:-1]), mean).reach(sds, uncertainty=variance)
        return self.code.value(minimum(reach, float(MOST_CASES))).to(INT) + 2

    def _moments(self, parameter: Staged) -> tuple[Value, Value]:
        """The parameter's mean and variance, as far as the statistics counted so far tell.

        A Gamma(a, b) has the variance mean² / a, and a Beta(a, b) less than that.
        """
        code, mean, variance = self.code, self.code.cell(reference_value(parameter)), self.code.cell(0.0)
        if self.is_conjugate:
            number = View(ConjugateValue, parameter.value).component
            with code.when(number >= 0):
                numbers = number, conjugates.partner(code, self.binding, number)
                a, b = (conjugates.component(self.binding, k).posterior for k in numbers)
                match conjugate_of(self.detail).prior:
                    case "gamma":
                        mean.value = mean.value * a / b
                    case "beta":
                        mean.value = a / (a + b)
                    case "inverse":
                        mean.value = mean.value * b / a
                variance.value = mean.value * mean.value / a
        return mean.value, variance.value
