"""Sites on Gaussian forms that hold only in some cases of discrete variables.

Each is a row of the table `gated`, named by a leaf: the row's number plus 1, or 0 for no site, or `NEVER`. A row
without noise also names its form's constraint, so that a gate can gather all that is said of one form.
"""

import math

from funfer.backends.binder import case_tables, events, linear_forms
from funfer.backends.binder.case_tables import CaseTable
from funfer.backends.binder.events import CLOSED, NO_SITE, POINT, Event, EventBounds, contains, has
from funfer.backends.binder.linear_forms import Form, add_row, is_constant
from funfer.backends.evaluator.heap import ABOVE_FAULT, fail_if, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Operand, Value, View
from funfer.backends.numerics.primitives import is_finite
from funfer.runtime.abi.binding import BindFault, Ends, Interval
from funfer.runtime.abi.discrete import DEAD, NEVER, Role
from funfer.runtime.abi.gates import IN_GATE

# The pieces into which an interval cuts the line. The third is needed only if both of its ends are finite.
_INSIDE, _FIRST_OUTSIDE = 0, 1


def _gated_constraint(code: Code, binding: View, unit: View, origin: Operand) -> Value:
    row = events.constraint_on(code, binding, unit, origin)
    events.constraint(binding, row).site = float(IN_GATE)
    return row.to(REAL)


@subroutine
def _site(code: Code, binding: View, form: View, lower: Value, upper: Value, ends: Value, origin: Operand) -> Value:
    is_number = (lower == lower) & (upper == upper) & (form.offset == form.offset)
    fail_if(code, binding, ~is_number, BindFault.NOT_FINITE, origin=origin)
    code.leave_if(is_constant(form), contains(lower, upper, ends, form.offset).select(0, NEVER) + ABOVE_FAULT)
    code.leave_if((lower > upper) | (lower == math.inf) | (upper == -math.inf), NEVER + ABOVE_FAULT)
    with code.when(form.noise > 0.0):
        code.leave_if((lower == upper) & ~has(ends, Ends.POINT), NEVER + ABOVE_FAULT)
        bounds = {"lower": lower - form.offset, "upper": upper - form.offset, "width": upper - lower}
        rest = {"ends": ends.to(REAL), "log_scale": 0.0, "site": NO_SITE, "noise": form.noise, "stand_in": 0.0}
        code.leave(add_row(code, binding, "gated", form, origin, 1.0, **bounds, **rest) + (1 + ABOVE_FAULT))
    unit, interval = events.normalised(code, binding, form, lower, upper, ends)
    fields = {name: getattr(interval, name) for name in Interval.fields}
    fields |= {"site": _gated_constraint(code, binding, unit, origin), "noise": 0.0, "stand_in": 0.0}
    return add_row(code, binding, "gated", unit, origin, 1.0, **fields) + (1 + ABOVE_FAULT)


def site(
    code: Code, binding: View, form: View, lower: Operand, upper: Operand, ends: Operand, origin: Operand
) -> Value:
    """The leaf for the form lying in the interval."""
    return (
        succeeded(_site(code, binding, form, code.value(lower), code.value(upper), code.value(ends), origin))
        - ABOVE_FAULT
    )


def event_site(code: Code, binding: View, event: View, origin: Operand) -> Value:
    """The event is not the outside of a bounded interval, unless its form is constant."""
    return site(code, binding, event.form, *events.turned(event), origin)


def _has_three_pieces(event: View) -> Value:
    return is_finite(event.lower) & is_finite(event.upper) & ~is_constant(event.form)


@subroutine
def discretised(code: Code, binding: View, table: View, origin: Operand) -> Value:
    """Truth values for a table of events. A new variable says if the form is inside, below or above the interval."""
    pieces = code.cell(1)
    for case in code.range(table.size):
        event = View(Event, table.leaves[case])
        with code.when(event.address != DEAD), code.when(~is_constant(event.form) & (pieces.value < 3)):
            pieces.value = _has_three_pieces(event).select(3, 2)
    sites = case_tables.widened(code, binding, table, pieces.value, origin)
    truths = case_tables.zeros_like(code, binding, sites)
    for at in code.range(sites.size):
        case, piece = at % table.size, at // table.size
        event = View(Event, table.leaves[case])
        # Where there is no site to tell the pieces apart, the variable takes its first value.
        sites.leaves[at] = (piece == _INSIDE).select(0, NEVER)
        truths.leaves[at] = DEAD
        with code.when(event.address != DEAD):
            for is_known in code.either(is_constant(event.form)):
                if is_known:
                    truths.leaves[at] = contains(event.lower, event.upper, event.ends, event.form.offset).bits()
                else:
                    truths.leaves[at] = ((piece == _INSIDE) ^ has(event.ends, Ends.OUTSIDE)).bits()
                    sites.leaves[at] = site(code, binding, event.form, *_piece(event, piece), origin)
    succeeded(case_tables.add_factor_table(code, binding, sites, Role.GAUSSIAN, origin))
    return truths.address


def _piece(event: View, piece: Value) -> EventBounds:
    """The first piece outside the interval is what lies below it, or what lies above if nothing lies below.

    An empty interval is moved to +∞, so that the whole line lies below it.
    """
    ends = event.ends & CLOSED
    is_empty = (event.lower > event.upper) | ((event.lower == event.upper) & (ends != CLOSED))
    low, high = is_empty.select(math.inf, event.lower), is_empty.select(math.inf, event.upper)
    is_inside = piece == _INSIDE
    is_below = (piece == _FIRST_OUTSIDE) ^ (low == -math.inf)
    return EventBounds(
        lower=is_inside.select(low, is_below.select(-math.inf, high)),
        upper=is_inside.select(high, is_below.select(low, math.inf)),
        ends=is_inside.select(ends, events.ends_of_neighbour(ends)),
    )


@subroutine
def without_holes(code: Code, binding: View, table: View, origin: Operand) -> Value:
    """The same events, of which none is the outside of a bounded interval."""
    has_hole = code.cell(False)
    for case in code.range(table.size):
        event = View(Event, table.leaves[case])
        with code.when(event.address != DEAD):
            has_hole.value |= _has_three_pieces(event) & has(event.ends, Ends.OUTSIDE)
    code.leave_if(~has_hole.value, table.address)
    truths = View(CaseTable, succeeded(discretised(code, binding, table, origin)))
    for case in code.range(truths.size):
        with code.when(truths.leaves[case] != DEAD):
            truths.leaves[case] = succeeded(events.certain(code, binding, truths.leaves[case] != 0))
    return truths.address


def _envelope(code: Code, binding: View, table: View) -> tuple[Value, Value]:
    """The first form's offset, and the largest prior mean square of any form about that."""
    centre, widest, is_first = code.cell(0.0), code.cell(0.0), code.cell(True)
    for case in code.range(table.size):
        form = View(Form, table.leaves[case])
        with code.when(form.address != DEAD):
            centre.value = is_first.value.select(form.offset, centre.value)
            is_first.value = False
            distance = form.offset - centre.value
            mean_square = linear_forms.prior_variance(code, binding, form) + distance * distance
            widest.value = (mean_square <= widest.value).select(widest.value, mean_square)
    return centre.value, widest.value


@subroutine
def merged(code: Code, binding: View, table: View, origin: Operand) -> Value:
    """One form for a table of forms: a new variable x, which each case defines by the site `its form − x = 0`.

    The stores need a proper prior for every variable. This one's is a stand-in, wide enough for every case, which each
    site divides out again.
    """
    code.leave_if((table.count == 0) & (table.leaves[0] != DEAD), table.leaves[0])
    centre, stand_in = _envelope(code, binding, table)
    prior = linear_forms.begin(code, binding, centre, stand_in)
    code.leave_if(stand_in == 0.0, prior.address)
    variable = linear_forms.without_noise(code, binding, prior, origin)
    unit = linear_forms.begin(code, binding)
    linear_forms.include(code, binding, unit, variable.address)
    constraint = _gated_constraint(code, binding, unit, origin)
    sites = case_tables.zeros_like(code, binding, table)
    for case in code.range(table.size):
        with code.when(table.leaves[case] != DEAD):
            residual = linear_forms.begin(code, binding)
            linear_forms.include(code, binding, residual, table.leaves[case])
            linear_forms.include(code, binding, residual, variable.address, -1.0)
            point = {"lower": -residual.offset, "upper": -residual.offset, "width": 0.0, "ends": float(POINT)}
            rest = {"log_scale": 0.0, "site": constraint, "noise": residual.noise, "stand_in": stand_in}
            sites.leaves[case] = add_row(code, binding, "gated", residual, origin, 1.0, **point, **rest) + 1
    succeeded(case_tables.add_factor_table(code, binding, sites, Role.GAUSSIAN, origin))
    return variable.address
