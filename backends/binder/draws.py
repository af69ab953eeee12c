"""Draws, and the densities of draws that are observed.

A parameter that is out of range in one case has already given that case the weight zero, so here it is passed over.
"""

import functools
import math
from collections.abc import Callable, Sequence

from funfer.backends.binder import case_tables, conjugates, linear_forms, observations, operations, quadratics, vectors
from funfer.backends.binder.conjugates import Share
from funfer.backends.binder.linear_forms import Form
from funfer.backends.binder.representation import FORM, SHARES, Representation
from funfer.backends.binder.writer import Held, Writer
from funfer.backends.distributions.conjugacy import CONJUGATES
from funfer.backends.distributions.densities import LOG_DENSITIES, count_reach
from funfer.backends.evaluator.heap import new_array, reals, succeeded
from funfer.backends.llvm.arithmetic import minimum
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import INT, REAL, Operand, Value, View
from funfer.backends.numerics.primitives import require_same_length
from funfer.backends.numerics.special import log1p
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.runtime.abi.discrete import MOST_CASES, NEVER, Role

# An unbounded count is cut further out if much of its posterior lies beyond this share of the reach.
_EDGE = 0.7


def log_density(code: Code, spelling: tuple[str, str], arguments: Sequence[Value]) -> Value:
    def native(code: Code, *arguments: Value) -> Value:
        return code.value(LOG_DENSITIES[spelling](*arguments)).bits()

    return code.routine(f"density.{'.'.join(spelling)}", native, *arguments).bits(REAL)


class Draws:
    """`detail` is the family and its parameters' names."""

    def __init__(self, out: Writer, detail: Sequence[str], parameters: Sequence[Held]) -> None:
        self.out, self.code, self.binding = out, out.code, out.binding
        self.family, self.names, self.spelling = detail[0], detail[1:], (detail[0], detail[-1])
        self.parameters = [out.gathered(parameter) for parameter in parameters]
        self.is_conjugate = parameters[-1].shape.kind in SHARES
        self._require_together()

    def draw(self, shape: Representation) -> Held:
        if shape.kind == "known":
            return self._choice(shape)
        return operations.bounded(
            self.out, self.out.in_cases(self.parameters, functools.partial(self._variable, shape))
        )

    def density(self, value: Held, has_atoms: bool) -> None:
        out, operands = self.out, [value, *self.parameters]
        if has_atoms and value.shape.type == imp.REAL:
            observations.note_density(out, [], lambda: True)
        is_gaussian = any(operand.shape.kind == "gaussian" for operand in operands)
        if out.is_variational and (is_gaussian or self.family == "MultivariateGaussian"):
            out.statistic([out.gathered(value), *self.parameters], self.squares)
        elif is_gaussian:
            observations.observe_form(out, out.in_cases(operands, self._miss))
        elif not self.is_conjugate:
            out.weigh(operands, lambda *leaves: self._leaf(self.code.value(True), *leaves))
        else:
            out.statistic(operands, self._leaf)

    # Parameters

    def _number(self, held: Held) -> Value:
        number: Value = View(Share, held.value).scale if held.shape.kind in SHARES else held.value.to(REAL)
        return number

    def _are_in_range(self, parameters: Sequence[Held]) -> Value:
        holds = self.code.cell(True)
        for name, parameter, given in zip(self.names, parameters, self.parameters, strict=True):
            if given.shape.kind in SHARES or (given.shape.cased and given.shape.kind == "known"):
                holds.value &= observations.is_in_range(
                    self.out, parameter, FAMILIES[self.family].parameter(name).range
                )
        return holds.value & self._fit_together(parameters)[0]

    def _total(self, weights: Held) -> Value:
        total = self.code.cell(1.0)
        with self.code.when(~observations.is_drawn_vector(self.out, weights)):
            total.value = 0.0
            for i in self.code.range(weights.array.length):
                total.value += self._number(weights.item(i))
        return total.value

    def _fit_together(self, parameters: Sequence[Held]) -> tuple[Value, str]:
        match self.family:
            case "Uniform":
                return parameters[0].value < parameters[1].value, "`lo` must be below `hi`"
            case "Geometric":
                return self._number(parameters[0]) > 0.0, "`p` must be above 0"
            case "Categorical":
                total = self._total(parameters[0])
                return (total > 0.0) & (total < math.inf), "the weights must have a finite sum above 0"
            case "Dirichlet":
                return parameters[0].array.length > 0, "there must be at least one count"
        return self.code.value(True), ""

    def _require_together(self) -> None:
        if self.family not in ("Uniform", "Geometric", "Categorical", "Dirichlet"):
            return
        if any(parameter.shape.cased for parameter in self.parameters):
            self.out.weigh(self.parameters, lambda *leaves: self._fit_together(leaves)[0].select(0.0, -math.inf))
        else:
            holds, words = self._fit_together(self.parameters)
            self.out.check(holds, f"in `{self.family}`, {words}")

    # Continuous draws

    def _variable(self, shape: Representation, *parameters: Held) -> Held:
        code, binding = self.code, self.binding
        self.out.pass_over_unless(self._are_in_range(parameters))
        first, last = parameters[0], parameters[-1]
        match self.family:
            case "Wishart":
                return quadratics.wishart(self.out, parameters, shape.leaf)
            case "Gaussian" | "MultivariateGaussian" if self.is_conjugate:
                drawn = self._free(first)
                self.squares(code.value(False), drawn, first, last)
                return drawn
            case "MultivariateGaussian":
                return vectors.draw(self.out, self.names[-1] == "precision", first, last)
            case "Gaussian":
                return operations.linear(self.out, "copy", [first], last.value)
            case "Dirichlet":
                number = conjugates.variable(code, binding, reals(first.value), first.array.length, first.array.length)
                array = new_array(code, binding, first.array.length)
                for i in code.range(array.length):
                    array.items[i] = conjugates.share(code, binding, number + i, 1.0)
                return Held(array.address, shape.leaf)
        leading = code.value(1.0) if self.family == "Exponential" else first.value
        return Held(conjugates.pair(code, binding, leading, last.value, self.family != "Beta"), shape.leaf)

    def _free(self, mean: Held) -> Held:
        code, binding = self.code, self.binding
        if not mean.shape.type.rank:
            centre = View(Form, self.out.as_shape(mean, FORM).value).offset
            return Held(linear_forms.free(code, binding, centre, 1.0, self.out.place.origin).address, FORM)
        array = new_array(code, binding, mean.array.length)
        for i in code.range(array.length):
            array.items[i] = self._free(mean.item(i)).value
        return Held(array.address, Representation(imp.REAL.array, "gaussian"))

    def squares(self, is_gated: Value, value: Held, mean: Held, spread: Held) -> Value:
        """The leaf of a Gaussian's density under VMP."""
        out = self.out
        out.pass_over_unless(self._are_in_range([mean, spread]))
        if self.family == "Gaussian":
            return quadratics.gaussian(
                out, is_gated, View(Form, operations.linear(out, "-", [mean, value]).value), spread
            )
        require_same_length(value.array.length, mean.array.length, out.check)
        misses = new_array(self.code, self.binding, mean.array.length)
        for i in self.code.range(misses.length):
            miss = View(Form, operations.linear(out, "-", [mean.item(i), value.item(i)]).value)
            misses.items[i] = linear_forms.without_noise(self.code, self.binding, miss, out.place.origin).address
        return quadratics.multivariate(out, is_gated, misses, spread, self.names[-1] == "precision")

    def _miss(self, value: Held, mean: Held, variance: Held) -> Held:
        self.out.pass_over_unless(self._are_in_range([mean, variance]))
        return operations.linear(self.out, "-", [mean, value], variance.value)

    # Weights

    def _leaf(self, is_gated: Value, value: Held, *parameters: Held) -> Value:
        self.out.pass_over_unless(self._are_in_range(parameters))
        return self._weigher(is_gated, parameters)(value.value)

    def _weigher(self, is_gated: Value, parameters: Sequence[Held]) -> Callable[[Value], Value]:
        """From a value to its log density, or for a conjugate parameter to the leaf of its tally."""
        code, last = self.code, parameters[-1]
        total = self._total(last) if self.family == "Categorical" else None

        def weigh(value: Value) -> Value:
            number = code.cell(-1)
            if total is None:
                arguments = [value.to(REAL), *map(self._number, parameters)]
                number.value = View(Share, last.value).component if self.is_conjugate else -1
            else:
                weight = code.cell(0.0)
                with code.when((value >= 0) & (value < last.array.length)):
                    weight.value = self._number(last.item(value))
                    number.value = View(Share, last.item(value).value).component if self.is_conjugate else -1
                arguments = [value.to(REAL), weight.value, total]
            own = log_density(code, self.spelling, arguments)
            return self._statistic(is_gated, number.value, arguments, own) if self.is_conjugate else own

        return weigh

    def _statistic(self, is_gated: Value, number: Value, arguments: list[Value], log_density: Value) -> Value:
        """The density was taken where a Gamma variable is 1 and a Beta one ½, which leaves its constant factor."""
        counts: tuple[Operand, Operand] = 1.0, 0.0
        other: Operand = -1
        varying: Operand = 0.0
        if self.family != "Categorical":
            conjugate, other = CONJUGATES[self.spelling], conjugates.partner(self.code, self.binding, number)
            counts = conjugate.statistics(*arguments)
            varying = (counts[0] + counts[1]) * math.log(2) if conjugate.kind == "beta" else counts[1]
        is_constant = (number < 0) | (log_density == -math.inf)
        log_scale = log_density + is_constant.select(0.0, varying)
        fields = {"component": number, "count": counts[0], "other": other, "other_count": counts[1]}
        leaf = conjugates.statistic(
            self.code, self.binding, is_gated, self.out.place.origin, log_scale=log_scale, **fields
        )
        self.out.done((leaf >= NEVER).bits())
        return leaf

    # Discrete draws

    def _choice(self, shape: Representation) -> Held:
        """A new variable, with a table of its chances in each case of the parameters."""
        out, code, binding, origin = self.out, self.code, self.binding, self.out.place.origin
        joint, values, edge = out.join(self.parameters), code.cell(1), code.cell(0)
        for _, parameters, skip in out.each_case(joint, self.parameters):
            skip(~self._are_in_range(parameters))
            for cell, reach in ((values, binding.reach), (edge, _EDGE * binding.reach))[: 1 + self._is_unbounded]:
                needed = self._values(parameters, reach)
                cell.value = (needed > cell.value).select(needed, cell.value)
        table = case_tables.widened(code, binding, joint, values.value, origin)
        never = code.value(NEVER if self.is_conjugate else -math.inf).bits()
        for at in code.range(joint.size, table.size):
            table.leaves[at] = never  # a case that is passed over takes the first value
        for case, parameters, skip in out.each_case(joint, self.parameters):
            skip(~self._are_in_range(parameters))
            weigh = self._weigher(code.value(True), parameters)
            for value in code.range(values.value):
                table.leaves[value * joint.size + case] = weigh(value).bits()
        succeeded(
            case_tables.list_table(
                code, binding, table, Role.STATISTIC if self.is_conjugate else Role.WEIGHT, origin, -1
            )
        )
        drawn = case_tables.newest(code, binding, table, values.value)
        if self._is_unbounded:
            case_tables.watch_edge(code, binding, drawn, edge.value, origin)
        return Held(drawn.address, shape)

    @property
    def _is_unbounded(self) -> bool:
        return self.family in ("Poisson", "Geometric")

    def _values(self, parameters: Sequence[Held], sds: Value) -> Value:
        """How many values the draw needs."""
        first = parameters[0]
        match self.family:
            case "Bernoulli":
                return self.code.value(2)
            case "Categorical":
                return self.code.value(first.array.length)
            case "DiscreteUniform":
                return first.value
            case "Binomial":
                return (first.value < MOST_CASES).select(first.value, MOST_CASES) + 1
        mean, variance = self._moments(first)
        if self.family == "Poisson":
            reach = count_reach(
                sds, mean, mean + variance, log1p((mean < 20.0 * variance).select(mean / variance, 20.0))
            )
        else:
            p = mean * mean / (mean + sds * self.code.intrinsic("sqrt", variance))
            reach = count_reach(sds, 0.0, 0.0, -log1p(-p))
        return self.code.value(minimum(reach, float(MOST_CASES))).to(INT) + 2

    def _moments(self, parameter: Held) -> tuple[Value, Value]:
        """As far as the tallies so far tell."""
        code, mean, variance = self.code, self.code.cell(self._number(parameter)), self.code.cell(0.0)
        if self.is_conjugate:
            number = View(Share, parameter.value).component
            with code.when(number >= 0):
                numbers = number, conjugates.partner(code, self.binding, number)
                a, b = (conjugates.component(self.binding, k).posterior for k in numbers)
                mean.value = mean.value * a / b if self.family == "Poisson" else a / (a + b)
                variance.value = mean.value * mean.value / a
        return mean.value, variance.value
