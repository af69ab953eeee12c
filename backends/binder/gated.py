"""Sites on Gaussian forms that hold only in some cases of discrete variables.

Each is a row of the table `gated`, named by a leaf: the row's number plus 1, or 0 for no site, or `NEVER`. A row
without noise also names its form's constraint, so that a gate can gather all that is said of one form.
"""

import math

from funfer.backends.binder import case_tables, events, linear_forms
from funfer.backends.binder.case_tables import Cases
from funfer.backends.binder.events import CLOSED, Event, contains, has
from funfer.backends.binder.linear_forms import Form, add_row
from funfer.backends.evaluator.heap import SHIFT, fail_if, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Operand, Value, View
from funfer.backends.numerics.primitives import is_finite
from funfer.runtime.abi.binding import BindFault, Ends, Interval
from funfer.runtime.abi.discrete import DEAD, NEVER, Role
from funfer.runtime.abi.gates import IN_GATE

POINT = CLOSED | int(Ends.POINT)


def _is_constant(form: View) -> Value:
    is_constant: Value = (form.count == 0) & (form.noise == 0.0)
    return is_constant


def _gated_constraint(code: Code, binding: View, unit: View, origin: Operand) -> Value:
    row = events.constraint_on(code, binding, unit, origin)
    events.constraint(binding, row).site = float(IN_GATE)
    return row.to(REAL)


@subroutine
def _site(code: Code, binding: View, form: View, lower: Value, upper: Value, ends: Value, origin: Operand) -> Value:
    is_number = (lower == lower) & (upper == upper) & (form.offset == form.offset)
    fail_if(code, binding, ~is_number, BindFault.NOT_FINITE, origin=origin)
    code.leave_if(_is_constant(form), contains(lower, upper, ends, form.offset).select(0, NEVER) + SHIFT)
    code.leave_if((lower > upper) | (lower == math.inf) | (upper == -math.inf), NEVER + SHIFT)
    with code.when(form.noise > 0.0):
        code.leave_if((lower == upper) & ~has(ends, Ends.POINT), NEVER + SHIFT)
        bounds = {"lower": lower - form.offset, "upper": upper - form.offset, "width": upper - lower}
        rest = {"ends": ends.to(REAL), "log_scale": 0.0, "site": -1.0, "noise": form.noise, "stand_in": 0.0}
        code.leave(add_row(code, binding, "gated", form, origin, 1.0, **bounds, **rest) + (1 + SHIFT))
    unit, interval = events.normalised(code, binding, form, lower, upper, ends)
    fields = {name: getattr(interval, name) for name in Interval.fields}
    fields |= {"site": _gated_constraint(code, binding, unit, origin), "noise": 0.0, "stand_in": 0.0}
    return add_row(code, binding, "gated", unit, origin, 1.0, **fields) + (1 + SHIFT)


def site(
    code: Code, binding: View, form: View, lower: Operand, upper: Operand, ends: Operand, origin: Operand
) -> Value:
    """The leaf for the form lying in the interval."""
    return succeeded(_site(code, binding, form, code.value(lower), code.value(upper), code.value(ends), origin)) - SHIFT


def event_site(code: Code, binding: View, event: View, origin: Operand) -> Value:
    """The event is not the outside of a bounded interval, unless its form is constant."""
    return site(code, binding, event.form, *events.turned(event), origin)


def _has_three_pieces(event: View) -> Value:
    return is_finite(event.lower) & is_finite(event.upper) & ~_is_constant(event.form)


@subroutine
def discretised(code: Code, binding: View, table: View, origin: Operand) -> Value:
    """Truth values for a table of events. A new variable says if the form is inside, below or above the interval."""
    pieces = code.cell(1)
    for case in code.range(table.size):
        event = View(Event, table.leaves[case])
        with code.when(event.address != DEAD), code.when(~_is_constant(event.form) & (pieces.value < 3)):
            pieces.value = _has_three_pieces(event).select(3, 2)
    sites = case_tables.widened(code, binding, table, pieces.value, origin)
    truths = case_tables.like(code, binding, sites)
    for at in code.range(sites.size):
        event, piece = View(Event, table.leaves[at % table.size]), at // table.size
        sites.leaves[at], truths.leaves[at] = (piece == 0).select(0, NEVER), DEAD
        with code.when(event.address != DEAD):
            for is_constant in code.either(_is_constant(event.form)):
                if is_constant:
                    truths.leaves[at] = contains(event.lower, event.upper, event.ends, event.form.offset).bits()
                else:
                    truths.leaves[at] = ((piece == 0) ^ has(event.ends, Ends.OUTSIDE)).bits()
                    sites.leaves[at] = site(code, binding, event.form, *_piece(event, piece), origin)
    succeeded(case_tables.list_table(code, binding, sites, Role.GAUSSIAN, origin))
    return truths.address


def _piece(event: View, piece: Value) -> tuple[Value, Value, Value]:
    """Piece 0 is the interval, and 1 is what lies below it, or above if nothing lies below."""
    ends = event.ends & CLOSED
    is_empty = (event.lower > event.upper) | ((event.lower == event.upper) & (ends != CLOSED))
    low, high = is_empty.select(math.inf, event.lower), is_empty.select(math.inf, event.upper)
    is_below = (piece == 1) ^ (low == -math.inf)
    lower = (piece == 0).select(low, is_below.select(-math.inf, high))
    upper = (piece == 0).select(high, is_below.select(low, math.inf))
    return lower, upper, (piece == 0).select(ends, events.mirrored(ends) ^ CLOSED)


@subroutine
def without_holes(code: Code, binding: View, table: View, origin: Operand) -> Value:
    """The same events, of which none is the outside of a bounded interval."""
    has_hole = code.cell(False)
    for case in code.range(table.size):
        event = View(Event, table.leaves[case])
        with code.when(event.address != DEAD):
            has_hole.value |= _has_three_pieces(event) & has(event.ends, Ends.OUTSIDE)
    code.leave_if(~has_hole.value, table.address)
    truths = View(Cases, succeeded(discretised(code, binding, table, origin)))
    for case in code.range(truths.size):
        with code.when(truths.leaves[case] != DEAD):
            truths.leaves[case] = succeeded(events.certain(code, binding, truths.leaves[case] != 0))
    return truths.address


@subroutine
def united(code: Code, binding: View, table: View, origin: Operand) -> Value:
    """One form for a table of forms: a new variable, which each case defines in its own way.

    The stores need a proper prior for every variable. This one's is a stand-in, which each row divides out again.
    """
    code.leave_if((table.count == 0) & (table.leaves[0] != DEAD), table.leaves[0])
    centre, spread, is_first = code.cell(0.0), code.cell(0.0), code.cell(True)
    for case in code.range(table.size):
        form = View(Form, table.leaves[case])
        with code.when(form.address != DEAD):
            centre.value, is_first.value = is_first.value.select(form.offset, centre.value), False
            own = linear_forms.spread(code, binding, form) + (form.offset - centre.value) * (form.offset - centre.value)
            spread.value = (own <= spread.value).select(spread.value, own)
    one = linear_forms.begin(code, binding, centre.value, spread.value)
    code.leave_if(spread.value == 0.0, one.address)
    one = View(Form, succeeded(linear_forms.settle(code, binding, one, 0, origin)))
    unit = linear_forms.begin(code, binding)
    linear_forms.include(code, binding, unit, one.address)
    constraint, sites = _gated_constraint(code, binding, unit, origin), case_tables.like(code, binding, table)
    for case in code.range(table.size):
        with code.when(table.leaves[case] != DEAD):
            miss = linear_forms.begin(code, binding)
            linear_forms.include(code, binding, miss, table.leaves[case])
            linear_forms.include(code, binding, miss, one.address, -1.0)
            fields = {"lower": -miss.offset, "upper": -miss.offset, "width": 0.0, "ends": float(POINT)}
            fields |= {"log_scale": 0.0, "site": constraint, "noise": miss.noise, "stand_in": spread.value}
            sites.leaves[case] = add_row(code, binding, "gated", miss, origin, 1.0, **fields) + 1
    succeeded(case_tables.list_table(code, binding, sites, Role.GAUSSIAN, origin))
    return one.address
