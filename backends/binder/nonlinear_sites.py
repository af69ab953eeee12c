"""Binding a `NonlinearFactor`: a `NonlinearSite`, rows for its linear inputs, and its known values.

A site on one input u has one row. A site on u and v has three, for u, v and u + κ v, since the variances of those
three give the covariance. So the stores need only ever work on single forms. The *balance* κ starts as 1, and the
sweeps change it where u and v have very different sizes.
"""

import math
from collections.abc import Sequence

from funfer.backends.binder import case_tables, linear_forms, operations
from funfer.backends.binder.linear_forms import Form, FormTerms
from funfer.backends.binder.representation import FORM, Representation
from funfer.backends.binder.writer import KNOWN_INT, BinderWriter, Staged
from funfer.backends.evaluator.heap import push, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.backends.nonlinear.expressions import NonlinearFactor
from funfer.runtime.abi.binding import PARAMETERS, FormTable
from funfer.runtime.abi.discrete import MOST_CASES, NEVER, Role
from funfer.runtime.abi.nonlinear import NonlinearSite, SiteUse


@subroutine
def set_balance(code: Code, site: View, table: View, balance: Value) -> None:
    """Writes the coefficients of u + `balance` × v into the site's third row, whose first terms are those of u."""
    site.balance = balance
    u_first, v_first, first, stop = (table.start[site.row + k] for k in range(4))
    for k in code.range(first, stop):
        of_u = u_first + (k - first)
        table.coefficient[k] = (of_u < v_first).select(table.coefficient[of_u], 0.0)
        for of_v in code.range(v_first, first):
            with code.when(table.variable[of_v] == table.variable[k]):
                table.coefficient[k] += balance * table.coefficient[of_v]


@subroutine
def _add_site(code: Code, binding: View, rule: Operand, use: Value, u: View, v: View, origin: Operand) -> Value:
    """`v` has the address 0 if there is one input. Returns the site's number plus 1."""
    site = View(NonlinearSite, push(code, binding, binding.nonlinear_sites, len(NonlinearSite.fields)))
    site.rule, site.use, site.given = rule, use, binding.givens.count
    site.start, site.value, site.balance = 0.0, 0.0, 1.0
    always_holds = use == int(SiteUse.ALWAYS)
    table = View(FormTable, always_holds.select(binding.nonlinear.address, binding.auxiliary.address))
    site.row, site.rows = table.count, (v.address == 0).select(1, 3)

    def add_row(form: View) -> None:
        row = succeeded(linear_forms.add_terms(code, binding, table, form, 1.0, origin)) - 1
        linear_forms.set_parameters(table, PARAMETERS["nonlinear"], row, noise=form.noise, offset=form.offset)

    add_row(u)
    with code.when(v.address != 0):
        plain_v = linear_forms.without_noise(code, binding, v, origin)  # only u may have noise
        add_row(plain_v)
        total = linear_forms.begin(code, binding)
        linear_forms.include(code, binding, total, u.address)
        # The row needs a term for every variable, even for one that cancels at this balance.
        for j in code.range(total.count):
            FormTerms(total)[j] = FormTerms(total)[j].variable, 0.0
        linear_forms.include(code, binding, total, plain_v.address)
        add_row(total)
        set_balance(code, site, table, code.value(1.0))
    return code.value(binding.nonlinear_sites.count // len(NonlinearSite.fields))


class NonlinearSites:
    """`rule` is the number of the kernel that evaluates the factor's term."""

    def __init__(self, out: BinderWriter, factor: NonlinearFactor, rule: int) -> None:
        self.out, self.code, self.binding = out, out.code, out.binding
        self._kind, self._term, self._rule = factor.kind, factor.term, rule

    def bind(self, operands: Sequence[Staged]) -> list[Staged]:
        """Any kind of factor but a choice. Returns its outputs."""
        out = self.out
        match self._kind:
            case "likelihood":
                if out.is_conditional(operands):
                    out.effect(operands, Role.NONLINEAR, self._likelihood)
                else:
                    self._likelihood(self.code.value(False), *operands)
                self.binding.observed += int(self._term.is_point)
                return []
            case "latent":
                return [operations.bounded(out, out.in_cases(operands, self._latent))]
            case "quantity":
                return [out.in_cases(operands, self._quantity)]
        raise ValueError(f"no nonlinear factor is a `{self._kind}`")

    def _site(self, use: Operand, leaves: Sequence[Staged]) -> Value:
        """Returns its number plus 1."""
        code, binding = self.code, self.binding
        forms = [self.out.converted(leaf, FORM).value for leaf in leaves[: self._term.inputs]]
        known_values = leaves[self._term.inputs :]
        u = View(Form, forms[0]) if forms else linear_forms.begin(code, binding)
        v = View(Form, forms[1] if len(forms) > 1 else code.value(0))
        number = succeeded(_add_site(code, binding, self._rule, code.value(use, INT), u, v, self.out.place.origin))
        self._last().is_scaled = int(self._term.is_scaled)
        given = Pointer.at(push(code, binding, binding.givens, len(known_values)), REAL)
        for k, leaf in enumerate(known_values):
            given[k] = leaf.value.to(REAL)
        return number

    def _last(self) -> View:
        sites = self.binding.nonlinear_sites
        return View(NonlinearSite, (sites.items + (sites.count - len(NonlinearSite.fields))).address)

    def _likelihood(self, is_gated: Value, *leaves: Staged) -> Value:
        """Returns the leaf that names a gated site. One that always holds needs none."""
        number = self._site(is_gated.select(int(SiteUse.GATED), int(SiteUse.ALWAYS)), leaves)
        if self._term.is_point:
            self._last().value = self.binding.observed.to(REAL)
        return is_gated.select(number, 0)

    def _quantity(self, *leaves: Staged) -> Staged:
        return Staged(self._site(SiteUse.ASKED, leaves) - 1, KNOWN_INT)

    def _latent(self, location: Staged, variance: Staged, *leaves: Staged) -> Staged:
        code, binding, out = self.code, self.binding, self.out
        out.pass_over_unless((variance.value > 0.0) & (variance.value < math.inf))
        location = operations.built(out.converted(location, FORM))
        around = View(Form, location.value)
        size = variance.value + linear_forms.prior_variance(code, binding, around)
        drawn = Staged(linear_forms.free_variable(code, binding, around.offset, size, out.place.origin).address, FORM)
        self._site(SiteUse.ALWAYS, [operations.linear(out, "-", [drawn, location]), *leaves])
        self._last().start = variance.value
        return drawn

    def bind_choice(self, operands: Sequence[Staged], representation: Representation) -> Staged:
        """As a discrete draw, with a site for the probability of each value in each case."""
        out, code, binding, origin = self.out, self.code, self.binding, self.out.place.origin
        joint = out.join(operands)
        values, is_cut = self._extent(joint, operands)
        table = case_tables.widened(code, binding, joint, values, origin)
        for at in code.range(joint.size, table.size):
            table.leaves[at] = NEVER
        for case in out.each_case(joint, operands):
            _, *leaves = case.leaves
            for value in code.range(values):
                table.leaves[value * joint.size + case.number] = self._site(SiteUse.GATED, leaves)
                self._last().value = value.to(REAL)
        succeeded(case_tables.add_factor_table(code, binding, table, Role.NONLINEAR, origin, case_tables.DEFINITION))
        drawn = case_tables.last_variable(code, binding, table, values)
        with code.when(is_cut):
            case_tables.ask_beyond_edge(code, binding, drawn, values // 2, origin)
        return Staged(drawn.address, representation)

    def _extent(self, joint: View, operands: Sequence[Staged]) -> tuple[Value, Value]:
        """How many values the choice needs in any case, and whether that cuts an unbounded count short.

        How far such a count goes is not known until its parameters are inferred. It is cut at the square of the reach,
        which the driver raises if the posterior comes near.
        """
        values, is_cut, reach = self.code.cell(1), self.code.cell(False), self.binding.reach
        for case in self.out.each_case(joint, operands):
            greatest = case.leaves[0].value
            is_cut.value |= greatest < 0
            last = (greatest < 0).select((reach * reach).to(INT), greatest)
            needed = (last < MOST_CASES).select(last, MOST_CASES) + 1  # too many either way, but without overflow
            values.value = (needed > values.value).select(needed, values.value)
        return values.value, is_cut.value
