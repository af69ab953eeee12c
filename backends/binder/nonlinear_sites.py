"""Binding nonlinear factors. Each makes a `NonlinearSite`, with rows for its inputs and a run of given values."""

import math
from collections.abc import Sequence

from funfer.backends.binder import case_tables, linear_forms, operations
from funfer.backends.binder.linear_forms import Form
from funfer.backends.binder.representation import FORM, Representation
from funfer.backends.binder.writer import Held, Writer
from funfer.backends.evaluator.heap import push, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.backends.nonlinear.expressions import NonlinearFactor
from funfer.compiler.ir import imp
from funfer.runtime.abi.discrete import NEVER, Role
from funfer.runtime.abi.nonlinear import NonlinearSite, SiteUse


@subroutine
def _add_site(code: Code, binding: View, rule: Operand, use: Value, u: View, v: View, origin: Operand) -> Value:
    """`v` has the address 0 if there is one input. Returns the site's number plus 1."""
    site = View(NonlinearSite, push(code, binding, binding.nonlinear_sites, len(NonlinearSite.fields)))
    site.rule, site.use, site.given, site.rows = rule, use, binding.givens.count, (v.address == 0).select(1, 3)
    site.start, site.value = 0.0, 0.0
    table = View(
        binding.nonlinear.struct,
        (use == int(SiteUse.ALWAYS)).select(binding.nonlinear.address, binding.auxiliary.address),
    )

    def add(form: View) -> None:
        row = succeeded(linear_forms.add_terms(code, binding, table, form, 1.0, origin)) - 1
        table.parameter[2 * row], table.parameter[2 * row + 1] = form.noise, form.offset

    site.row = table.count
    add(u)
    with code.when(v.address != 0):
        settled = linear_forms.without_noise(code, binding, v, origin)
        add(settled)
        both = linear_forms.begin(code, binding)
        for form in (u, settled):
            linear_forms.include(code, binding, both, form.address)
        add(both)
    return code.value(binding.nonlinear_sites.count // len(NonlinearSite.fields))


class Curves:
    def __init__(self, out: Writer, factor: NonlinearFactor, rule: int) -> None:
        self.out, self.code, self.binding, self.rule = out, out.code, out.binding, rule
        self.kind, self.inputs, self.is_scaled = factor.kind, factor.term.inputs, factor.term.is_scaled
        self.is_point = factor.term.is_point

    def bind(self, operands: Sequence[Held], shape: Representation | None) -> list[Held]:
        out = self.out
        if shape is None:
            if out.is_conditional(operands):
                out.effect(operands, Role.NONLINEAR, self._likelihood)
            else:
                self._likelihood(self.code.value(False), *operands)
            self.binding.observed += int(self.is_point)
            return []
        if self.kind == "latent":
            return [operations.bounded(out, out.in_cases(operands, self._latent))]
        if self.kind == "quantity":
            return [
                out.in_cases(
                    operands, lambda *leaves: Held(self._site(SiteUse.ASKED, leaves) - 1, Representation(imp.INT))
                )
            ]
        return [self._choice(operands, shape)]

    def _site(self, use: Operand, leaves: Sequence[Held]) -> Value:
        code, binding = self.code, self.binding
        inputs = [self.out.as_shape(leaf, FORM).value for leaf in leaves[: self.inputs]]
        u = View(Form, inputs[0]) if inputs else linear_forms.begin(code, binding)
        v = View(Form, inputs[1] if len(inputs) > 1 else code.value(0))
        number = succeeded(_add_site(code, binding, self.rule, code.value(use, INT), u, v, self.out.place.origin))
        self._last().is_scaled = int(self.is_scaled)
        given = Pointer.at(push(code, binding, binding.givens, len(leaves) - self.inputs), REAL)
        for k, leaf in enumerate(leaves[self.inputs :]):
            given[k] = leaf.value.to(REAL)
        return number

    def _last(self) -> View:
        return View(
            NonlinearSite,
            (
                self.binding.nonlinear_sites.items + (self.binding.nonlinear_sites.count - len(NonlinearSite.fields))
            ).address,
        )

    def _likelihood(self, is_gated: Value, *leaves: Held) -> Value:
        number = self._site(is_gated.select(int(SiteUse.GATED), int(SiteUse.ALWAYS)), leaves)
        if self.is_point:
            self._last().value = self.binding.observed.to(REAL)
        return number * is_gated.bits()

    def _latent(self, location: Held, start: Held, *leaves: Held) -> Held:
        code, binding, out = self.code, self.binding, self.out
        out.pass_over_unless((start.value > 0.0) & (start.value < math.inf))
        location = operations.built(out.as_shape(location, FORM))
        around = View(Form, location.value)
        spread = start.value + linear_forms.spread(code, binding, around)
        drawn = Held(linear_forms.free(code, binding, around.offset, spread, out.place.origin).address, FORM)
        own = operations.linear(out, "-", [drawn, location])
        self._site(SiteUse.ALWAYS, [own, *leaves])
        self._last().start = start.value
        return drawn

    def _choice(self, operands: Sequence[Held], shape: Representation) -> Held:
        """As a discrete draw, with a site for each value. How far a count reaches is not known until it is inferred."""
        out, code, binding, origin = self.out, self.code, self.binding, self.out.place.origin
        joint, values, is_cut = out.join(operands), code.cell(1), code.cell(False)
        for _, (most, *_), _ in out.each_case(joint, operands):
            is_cut.value |= most.value < 0
            needed = (most.value < 0).select((binding.reach * binding.reach).to(INT), most.value) + 1
            values.value = ((needed > values.value) | (needed < 0)).select(abs(needed), values.value)
        table = case_tables.widened(code, binding, joint, values.value, origin)
        for at in code.range(joint.size, table.size):
            table.leaves[at] = NEVER
        for case, (_, *leaves), _ in out.each_case(joint, operands):
            for value in code.range(values.value):
                table.leaves[value * joint.size + case] = self._site(SiteUse.GATED, leaves)
                self._last().value = value.to(REAL)
        succeeded(case_tables.list_table(code, binding, table, Role.NONLINEAR, origin, -1))
        drawn = case_tables.newest(code, binding, table, values.value)
        with code.when(is_cut.value):
            case_tables.watch_edge(code, binding, drawn, values.value // 2, origin)
        return Held(drawn.address, shape)
