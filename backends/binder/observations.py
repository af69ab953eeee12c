"""Observations, and the ranges of parameters, which are observations where the parameter is random.

The observed reals along a run are counted, so that the n-th of one branch can be set against the n-th of the other:
where it is 0 outright in some possible case, that atom outweighs every density.
"""

import math
from collections.abc import Callable, Sequence

from funfer.backends.binder import events, gated, quadratics
from funfer.backends.binder.conjugates import Share
from funfer.backends.binder.events import Event
from funfer.backends.binder.linear_forms import Form
from funfer.backends.binder.representation import SHARES, Representation
from funfer.backends.binder.writer import Held, Writer
from funfer.backends.evaluator.heap import succeeded
from funfer.backends.llvm.values import BOOL, REAL, Operand, Value, View
from funfer.backends.numerics.primitives import RANGES
from funfer.compiler.ir import imp
from funfer.runtime.abi.discrete import Role


def observe(out: Writer, held: Held, has_atoms: bool) -> None:
    if has_atoms and held.shape.type == imp.REAL:
        out.effect([held], Role.ATOM, lambda _, leaf: _is_atom(out, leaf), out.binding.observed)
        note_density(out, [held], lambda leaf: ~_is_atom(out, leaf))
    if held.shape.kind == "gaussian":
        observe_form(out, held)
    elif held.shape.kind == "event":
        _observe_event(out, held)
    else:
        out.weigh([held], lambda leaf: _log_indicator(leaf.value))


def note_density(out: Writer, operands: Sequence[Held], is_density: Callable[..., Operand]) -> None:
    out.effect(operands, Role.DENSITY, lambda _, *leaves: is_density(*leaves), out.binding.observed)
    out.binding.observed += 1


def _log_indicator(value: Value) -> Value:
    if value.type == BOOL:
        return value.select(0.0, -math.inf)
    return (value == 0).select(0.0, (value == value).select(-math.inf, math.nan))


def _is_atom(out: Writer, leaf: Held) -> Value:
    if leaf.shape.kind == "known":
        return leaf.value == 0.0
    form = View(Form, leaf.value)
    return out.code.value((form.count == 0) & (form.noise == 0.0) & (form.offset == 0.0))


def _observe(out: Writer, held: Held, always: Callable[[Value], Value], in_gate: Callable[[Value], Value]) -> None:
    def leaf(is_gated: Value, one: Held) -> Value:
        word = out.code.cell(0)
        for holds in out.code.either(is_gated):
            if holds:
                word.value = in_gate(one.value)
            else:
                out.done(always(one.value))
        return word.value

    if out.is_conditional([held]):
        out.effect([held], Role.GAUSSIAN, leaf)
    else:
        out.done(always(held.value))


def observe_form(out: Writer, held: Held) -> None:
    code, binding, origin = out.code, out.binding, out.place.origin
    if out.is_variational:
        none = Held(code.value(0.0), Representation(imp.REAL))
        out.statistic([held], lambda is_gated, leaf: quadratics.gaussian(out, is_gated, View(Form, leaf.value), none))
        return
    _observe(
        out,
        held,
        lambda form: events.observe_zero(code, binding, View(Form, form), origin),
        lambda form: gated.site(code, binding, View(Form, form), 0.0, 0.0, gated.POINT, origin),
    )


def _observe_event(out: Writer, held: Held) -> None:
    code, binding, origin = out.code, out.binding, out.place.origin
    if out.is_conditional([held]):
        held = out.as_shape(held, held.shape.table)
        held = Held(succeeded(gated.without_holes(code, binding, held.table, origin)), held.shape)
    _observe(
        out,
        held,
        lambda event: events.observe_event(code, binding, View(Event, event), origin),
        lambda event: gated.event_site(code, binding, View(Event, event), origin),
    )


def require(out: Writer, held: Held, range: str, what: str) -> None:
    if held.shape.kind in ("gaussian", "wishart"):
        return
    if held.shape.cased:
        out.weigh([out.gathered(held)], lambda leaf: is_in_range(out, leaf, range).select(0.0, -math.inf))
    elif held.shape.type.rank:
        with out.code.when(~is_drawn_vector(out, held)):
            for i in out.code.range(held.array.length):
                require(out, held.item(i), range, what if what.startswith("each") else f"each of {what}")
    else:
        words, holds = RANGES[range].words, is_in_range(out, held, range)
        if held.shape.kind in SHARES:
            out.weigh([], lambda: holds.select(0.0, -math.inf))
        else:
            out.check(holds, f"{what} must be {words}, but is {{found}}", held.value)


def is_in_range(out: Writer, leaf: Held, range: str) -> Value:
    if not leaf.shape.type.rank:
        number = View(Share, leaf.value).scale if leaf.shape.kind in SHARES else leaf.value.to(REAL)
        return RANGES[range].holds(number)
    holds = out.code.cell(True)
    with out.code.when(~is_drawn_vector(out, leaf)):
        for i in out.code.range(leaf.array.length):
            holds.value &= is_in_range(out, leaf.item(i), range)
    return holds.value


def is_drawn_vector(out: Writer, array: Held) -> Value:
    """Whether it is a Dirichlet variable, whose items need no checks and sum to 1."""
    is_drawn = out.code.cell(False)
    if array.shape.kind == "dirichlet":
        with out.code.when(array.array.length > 0):
            is_drawn.value = View(Share, array.item(0).value).component >= 0
    return is_drawn.value
