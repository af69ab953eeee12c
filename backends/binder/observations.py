"""Observations, and the ranges of parameters, which are observations where the parameter is random.

The observed reals along a run are counted, so that the n-th of one branch can be set against the n-th of the other:
where it is 0 outright in some possible case, that atom outweighs every density.
"""

import math
from collections.abc import Callable, Sequence

from funfer.backends.binder import events, gated, quadratics
from funfer.backends.binder.conjugates import ConjugateValue
from funfer.backends.binder.events import Event
from funfer.backends.binder.linear_forms import Form, is_constant
from funfer.backends.binder.representation import CONJUGATE_KINDS
from funfer.backends.binder.writer import KNOWN_REAL, BinderWriter, Staged
from funfer.backends.evaluator.heap import succeeded
from funfer.backends.llvm.values import BOOL, REAL, Operand, Value, View
from funfer.backends.numerics.primitives import RANGES
from funfer.compiler.ir import imp
from funfer.runtime.abi.discrete import Role


def observe(out: BinderWriter, staged: Staged, has_atoms: bool) -> None:
    if has_atoms and staged.representation.type == imp.REAL:
        out.effect([staged], Role.ATOM, lambda _, leaf: _is_atom(out, leaf), out.binding.observed)
        note_density(out, [staged], lambda leaf: ~_is_atom(out, leaf))
    if staged.kind == "gaussian":
        observe_form(out, staged)
    elif staged.kind == "event":
        _observe_event(out, staged)
    else:
        out.weigh([staged], lambda leaf: _log_indicator(leaf.value))


def note_density(out: BinderWriter, operands: Sequence[Staged], is_density: Callable[..., Operand]) -> None:
    out.effect(operands, Role.DENSITY, lambda _, *leaves: is_density(*leaves), out.binding.observed)
    out.binding.observed += 1


def _log_indicator(value: Value) -> Value:
    """Of a truth value being true, or a number being 0. NaN is passed on, to be reported."""
    if value.type == BOOL:
        return value.select(0.0, -math.inf)
    return (value == 0).select(0.0, (value == value).select(-math.inf, math.nan))


def _is_atom(out: BinderWriter, leaf: Staged) -> Value:
    if leaf.kind == "known":
        return leaf.value == 0.0
    form = View(Form, leaf.value)
    return out.code.value(is_constant(form) & (form.offset == 0.0))


def _observe(
    out: BinderWriter, staged: Staged, always: Callable[[Value], Value], in_gate: Callable[[Value], Value]
) -> None:
    """Adds a site for the value's one case with `always`, or one for each of several with `in_gate`.

    How many cases there are shows only with the data.
    """

    def leaf(is_gated: Value, one: Staged) -> Value:
        word = out.code.cell(0)
        for holds in out.code.either(is_gated):
            if holds:
                word.value = in_gate(one.value)
            else:
                out.stop_on_fault(always(one.value))
        return word.value

    if out.is_conditional([staged]):
        out.effect([staged], Role.GAUSSIAN, leaf)
    else:
        out.stop_on_fault(always(staged.value))


def observe_form(out: BinderWriter, staged: Staged) -> None:
    """Observes that it is 0."""
    code, binding, origin = out.code, out.binding, out.place.origin
    if out.is_variational:
        no_variance = Staged(code.value(0.0), KNOWN_REAL)
        out.conjugate_effect(
            [staged], lambda is_gated, leaf: quadratics.gaussian(out, is_gated, View(Form, leaf.value), no_variance)
        )
        return
    _observe(
        out,
        staged,
        lambda form: events.observe_zero(code, binding, View(Form, form), origin),
        lambda form: gated.site(code, binding, View(Form, form), 0.0, 0.0, events.POINT, origin),
    )


def _observe_event(out: BinderWriter, staged: Staged) -> None:
    code, binding, origin = out.code, out.binding, out.place.origin
    if out.is_conditional([staged]):
        staged = out.converted(staged, staged.representation.table)
        staged = Staged(succeeded(gated.without_holes(code, binding, staged.table, origin)), staged.representation)
    _observe(
        out,
        staged,
        lambda event: events.observe_event(code, binding, View(Event, event), origin),
        lambda event: gated.event_site(code, binding, View(Event, event), origin),
    )


def require(out: BinderWriter, staged: Staged, range: str, what: str) -> None:
    """A parameter out of range is an error if the data put it there, and has the weight zero if chance did."""
    if staged.kind in ("gaussian", "wishart"):
        return
    if staged.representation.cased:
        out.weigh([out.gathered(staged)], lambda leaf: is_in_range(out, leaf, range).select(0.0, -math.inf))
    elif staged.representation.type.rank:
        with out.code.when(~is_drawn_vector(out, staged)):
            for i in out.code.range(staged.array.length):
                require(out, staged.item(i), range, what if what.startswith("each") else f"each of {what}")
    else:
        words, holds = RANGES[range].words, is_in_range(out, staged, range)
        if staged.kind in CONJUGATE_KINDS:
            out.weigh([], lambda: holds.select(0.0, -math.inf))
        else:
            out.check(holds, f"{what} must be {words}, but is {{found}}", staged.value)


def reference_value(leaf: Staged) -> Value:
    """A known number as a real, or a conjugate value where its variable is at the reference point."""
    number: Value = View(ConjugateValue, leaf.value).scale if leaf.kind in CONJUGATE_KINDS else leaf.value.to(REAL)
    return number


def is_in_range(out: BinderWriter, leaf: Staged, range: str) -> Value:
    if not leaf.representation.type.rank:
        return RANGES[range].holds(reference_value(leaf))
    holds = out.code.cell(True)
    with out.code.when(~is_drawn_vector(out, leaf)):
        for i in out.code.range(leaf.array.length):
            holds.value &= is_in_range(out, leaf.item(i), range)
    return holds.value


def is_drawn_vector(out: BinderWriter, array: Staged) -> Value:
    """Whether it is a Dirichlet variable, whose items need no checks and sum to 1."""
    is_drawn = out.code.cell(False)
    if array.kind == "dirichlet":
        with out.code.when(array.array.length > 0):
            is_drawn.value = View(ConjugateValue, array.item(0).value).component >= 0
    return is_drawn.value
