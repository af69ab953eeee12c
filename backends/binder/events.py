"""Events on linear forms, and the sites that observing them makes.

Everything observed of one form without noise is first gathered into one constraint. EP would otherwise count a
repeated inequality twice, and would not notice two that contradict each other.
"""

import math

from funfer.backends.binder import case_tables
from funfer.backends.binder.linear_forms import Form, Terms, add_row, begin, find, include
from funfer.backends.evaluator.heap import fail_if, record, reserve, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.primitives import is_finite
from funfer.runtime.abi.binding import BindFault, Ends, Interval
from funfer.runtime.abi.discrete import Role
from funfer.runtime.abi.gates import IN_GATE
from funfer.runtime.native.structs import Struct

CLOSED = int(Ends.LOWER_INCLUDED | Ends.UPPER_INCLUDED)
_SAME = 2.0**-44  # the relative difference within which two computed numbers are one


class Event(Struct):
    form: Form
    lower: float
    upper: float
    ends: int


def has(ends: Value, flag: Ends) -> Value:
    return (ends & int(flag)) != 0


def contains(lower: Value, upper: Value, ends: Value, x: Operand) -> Value:
    above = (lower < x) | ((lower == x) & has(ends, Ends.LOWER_INCLUDED))
    below = (upper > x) | ((upper == x) & has(ends, Ends.UPPER_INCLUDED))
    return (above & below) ^ has(ends, Ends.OUTSIDE)


@subroutine
def certain(code: Code, binding: View, holds: Value) -> Value:
    form = begin(code, binding, holds.to(REAL))
    return record(code, binding, Event, form=form.address, lower=1.0, upper=1.0, ends=CLOSED).address


@subroutine
def negated_if(code: Code, binding: View, event: View, negate: Value) -> Value:
    ends = event.ends ^ negate.select(int(Ends.OUTSIDE), 0)
    return record(
        code, binding, Event, form=event.form.address, lower=event.lower, upper=event.upper, ends=ends
    ).address


@subroutine
def observe_zero(code: Code, binding: View, form: View, origin: Operand) -> Operand:
    with code.when(form.noise > 0.0):
        add_row(code, binding, "equal", form, origin, noise=form.noise, target=-form.offset)
        code.leave(1)
    with code.when(form.count == 0):
        fail_if(code, binding, form.offset != form.offset, BindFault.NOT_FINITE, origin=origin)
        fail_if(code, binding, form.offset != 0.0, BindFault.IMPOSSIBLE, origin=origin)
        code.leave(1)
    return _constrain(code, binding, form, 0.0, 0.0, CLOSED | int(Ends.POINT), origin)


@subroutine
def observe_event(code: Code, binding: View, event: View, origin: Operand) -> Operand:
    form, outside = event.form, has(event.ends, Ends.OUTSIDE)
    is_number = (event.lower == event.lower) & (event.upper == event.upper) & (form.offset == form.offset)
    fail_if(code, binding, ~is_number, BindFault.NOT_FINITE, origin=origin)
    with code.when((form.count == 0) & (form.noise == 0.0)):
        fail_if(
            code,
            binding,
            ~contains(event.lower, event.upper, event.ends, form.offset),
            BindFault.IMPOSSIBLE,
            origin=origin,
        )
        code.leave(1)
    code.leave_if(outside & (event.lower > event.upper), 1)

    lower, upper, ends = turned(event)
    with code.when(has(ends, Ends.OUTSIDE)):
        with code.when(lower < upper):
            bounds = {"lower": lower - form.offset, "upper": upper - form.offset, "width": upper - lower}
            add_row(code, binding, "outside", form, origin, noise=form.noise, **bounds)
        code.leave(1)
    with code.when(form.noise == 0.0):
        code.leave(_constrain(code, binding, form, lower, upper, ends, origin))
    return _truncate(code, binding, form, lower - form.offset, upper - form.offset, upper - lower, origin)


def turned(event: View) -> tuple[Value, Value, Value]:
    """The event's bounds and ends, with the outside of a half line as the other half line."""
    no_lower, no_upper = event.lower == -math.inf, event.upper == math.inf
    turn = has(event.ends, Ends.OUTSIDE) & (no_lower | no_upper)
    lower = turn.select(no_lower.select(event.upper, -math.inf), event.lower)
    upper = turn.select(no_lower.select(math.inf, event.lower), event.upper)
    return lower, upper, turn.select(mirrored(event.ends & CLOSED) ^ CLOSED, event.ends)


def mirrored(ends: Value) -> Value:
    return (ends & ~CLOSED) | ((ends & 1) << 1) | ((ends >> 1) & 1)


@subroutine
def _truncate(
    code: Code, binding: View, form: View, lower: Value, upper: Value, width: Value, origin: Operand
) -> Value:
    """Adds the site lower < terms + noise < upper. Returns 2 more than its row, or 1 if it says nothing."""
    fail_if(code, binding, ~(width > 0.0), BindFault.IMPOSSIBLE, origin=origin)
    code.leave_if(~is_finite(lower) & ~is_finite(upper), 1)
    with code.when(is_finite(lower) & is_finite(upper)):
        row = add_row(code, binding, "between", form, origin, noise=form.noise, lower=lower, upper=upper, width=width)
        code.leave(row + 2)
    sign, bound = is_finite(lower).select(1.0, -1.0), is_finite(lower).select(lower, -upper)
    return add_row(code, binding, "above", form, origin, sign, noise=form.noise, lower=bound) + 2


def normalised(code: Code, binding: View, form: View, lower: Value, upper: Value, ends: Value) -> tuple[View, View]:
    """The same event on a form without offset, whose last variable has the coefficient 1."""
    last, pivot = code.cell(0), code.cell(1.0)
    for variable, coefficient in Terms(form):
        with code.when(variable > last.value):
            last.value, pivot.value = variable, coefficient
    a, b, flip = (lower - form.offset) / pivot.value, (upper - form.offset) / pivot.value, pivot.value < 0.0
    interval = record(
        code,
        binding,
        Interval,
        lower=flip.select(b, a),
        upper=flip.select(a, b),
        width=(upper - lower) / abs(pivot.value),
        ends=flip.select(mirrored(ends), ends).to(REAL),
        log_scale=-code.intrinsic("log", abs(pivot.value)),
    )
    unit = begin(code, binding)
    include(code, binding, unit, form.address, 1.0 / pivot.value)
    return unit, interval


def _is_same(a: Value, b: Value) -> Value:
    return (a == b) | (abs(a - b) < _SAME * abs(a + b))


@subroutine
def _bucket(code: Code, binding: View, unit: View) -> Value:
    """The address of the bucket for the form last built. It holds 1 more than the form's constraint, or 0."""
    table, terms, key = binding.constraint, Terms(unit), code.cell(0)
    for variable, coefficient in terms:
        mixed = (((coefficient * math.pi).bits() >> 28) + (variable << 36)) * 0x2545F4914F6CDD1D
        key.value += (mixed ^ (mixed >> 32)) * 0x2545F4914F6CDD1D
    at = code.cell((key.value >> 24) % (2 * table.room))
    with code.repeat(lambda: binding.buckets[at.value] != 0):
        start = table.start + (binding.buckets[at.value] - 1)
        same = code.cell(start[1] - start[0] == unit.count)
        for k in code.range(start[0], same.value.select(start[1], 0)):
            j = find(code, binding, terms, unit.count, table.variable[k])
            same.value &= (j >= 0) & _is_same(terms[(j >= 0).select(j, 0)][1], table.coefficient[k])
        code.leave_if(same.value, (binding.buckets + at.value).address)
        at.value = (at.value + 1) % (2 * table.room)
    address: Value = (binding.buckets + at.value).address
    return address


def constraint(binding: View, row: Value) -> View:
    return View(Interval, (binding.constraint.parameter + row * len(Interval.fields)).address)


def _holds_at(interval: View, point: Value) -> Value:
    x = _is_same(point, interval.lower).select(
        interval.lower, _is_same(point, interval.upper).select(interval.upper, point)
    )
    return contains(interval.lower, interval.upper, interval.ends.to(INT), x)


@subroutine
def _constraint_on(code: Code, binding: View, unit: View, origin: Operand) -> Value:
    bucket = Pointer.at(_bucket(code, binding, unit), binding.buckets.item)
    with code.when(bucket[0] == 0):
        anywhere = {"lower": -math.inf, "upper": math.inf, "width": math.inf, "ends": 0.0, "log_scale": 0.0}
        binding.has_buckets = 1
        bucket[0] = add_row(code, binding, "constraint", unit, origin, 1.0, site=-1.0, **anywhere) + 1
    return bucket[0]


def constraint_on(code: Code, binding: View, unit: View, origin: Operand) -> Value:
    """The row of the constraint on the form last built, which says nothing if it is new."""
    return succeeded(_constraint_on(code, binding, unit, origin)) - 1


@subroutine
def _constrain(
    code: Code, binding: View, form: View, lower: Operand, upper: Operand, ends: Operand, origin: Operand
) -> int:
    fail_if(code, binding, ~is_finite(form.offset), BindFault.NOT_FINITE, origin=origin)
    unit, new = normalised(code, binding, form, *map(code.value, (lower, upper, ends)))
    row = constraint_on(code, binding, unit, origin)
    fail_if(code, binding, intersect(code, constraint(binding, row), new) == 0, BindFault.IMPOSSIBLE, origin=origin)
    binding.constraint.origin[row] = origin
    return 1


@subroutine
def intersect(code: Code, old: View, new: View) -> int:
    """Narrows the old interval to the new. Returns 0 if either is a point that the other does not hold."""
    old_ends, new_ends = old.ends.to(INT), new.ends.to(INT)
    code.leave_if(has(old_ends, Ends.POINT), _holds_at(new, old.lower).bits())
    with code.when(has(new_ends, Ends.POINT)):
        holds = _holds_at(old, new.lower)
        old.lower, old.upper, old.ends, old.log_scale = new.lower, new.upper, new.ends, new.log_scale
        code.leave(holds.bits())

    raised, lowered = new.lower > old.lower, new.upper < old.upper
    low_end = raised.select(new_ends, (new.lower == old.lower).select(old_ends & new_ends, old_ends))
    high_end = lowered.select(new_ends, (new.upper == old.upper).select(old_ends & new_ends, old_ends))
    old.ends = ((low_end & int(Ends.LOWER_INCLUDED)) | (high_end & int(Ends.UPPER_INCLUDED))).to(REAL)
    old.lower, old.upper = raised.select(new.lower, old.lower), lowered.select(new.upper, old.upper)
    old.width = (raised ^ lowered).select(old.upper - old.lower, raised.select(new.width, old.width))
    return 1


def constraints_to_sites(code: Code, binding: View, has_gates: bool) -> None:
    table, top = binding.constraint, binding.top
    for row in code.range(table.count):
        interval, origin, first = constraint(binding, row), table.origin[row], table.start[row]
        form = begin(code, binding)
        form.count = table.start[row + 1] - first
        reserve(code, binding, 2 * form.count)
        for j in code.range(form.count):
            Terms(form)[j] = table.variable[first + j], table.coefficient[first + j]
        is_gated = interval.site == float(IN_GATE)
        if has_gates:
            with code.when(is_gated):
                succeeded(_constraint_to_gate(code, binding, form, interval, row))
        with code.when(~is_gated):
            succeeded(_constraint_to_site(code, binding, form, interval, origin))
        binding.top = top


@subroutine
def _constraint_to_site(code: Code, binding: View, form: View, interval: View, origin: Value) -> int:
    with code.when(has(interval.ends.to(INT), Ends.POINT)):
        add_row(code, binding, "exact", form, origin, noise=0.0, target=interval.lower, log_scale=interval.log_scale)
        code.leave(1)
    site = _truncate(code, binding, form, interval.lower, interval.upper, interval.width, origin)
    interval.site = (succeeded(site) - 2).to(REAL)
    return 1


@subroutine
def _constraint_to_gate(code: Code, binding: View, form: View, interval: View, row: Value) -> int:
    """Some case says more of this form, so what holds in all cases joins that case's gate."""
    code.leave_if((interval.lower == -math.inf) & (interval.upper == math.inf), 1)
    fields = {name: getattr(interval, name) for name in Interval.fields} | {"site": row.to(REAL)}
    origin = binding.constraint.origin[row]
    leaf = add_row(code, binding, "gated", form, origin, 1.0, noise=0.0, stand_in=0.0, **fields) + 1
    succeeded(case_tables.list_table(code, binding, case_tables.constant(code, binding, leaf), Role.GAUSSIAN, origin))
    return 1


@subroutine
def ask_chance(code: Code, binding: View, event: View, origin: Operand) -> int:
    """Adds a row to `chance`. An event on a constrained form is asked of the cut distribution, not of its Gaussian."""
    form = event.form

    def ask(of: View, lower: Operand, upper: Operand, ends: Operand, given: Operand = -1.0) -> None:
        add_row(code, binding, "event", of, origin, noise=of.noise, lower=lower, upper=upper, ends=ends, given=given)
        code.leave(1)

    def decided(holds: Value) -> None:
        ask(begin(code, binding), holds.select(0.0, 1.0), 1.0, float(CLOSED))

    fail_if(
        code, binding, (event.lower != event.lower) | (event.upper != event.upper), BindFault.NOT_FINITE, origin=origin
    )
    with code.when((form.noise == 0.0) & (form.count == 0)):
        decided(contains(event.lower, event.upper, event.ends, form.offset))
    with code.when((form.noise == 0.0) & (binding.constraint.count > 0)):
        unit, interval = normalised(code, binding, form, event.lower, event.upper, event.ends)
        row = Pointer.at(_bucket(code, binding, unit), binding.buckets.item)[0] - 1
        with code.when(row >= 0):
            given = constraint(binding, row)
            with code.when(has(given.ends.to(INT), Ends.POINT)):
                decided(_holds_at(interval, given.lower))
            with code.when(given.site >= 0.0):
                ask(unit, interval.lower, interval.upper, interval.ends, row.to(REAL))
    ask(form, event.lower - form.offset, event.upper - form.offset, event.ends.to(REAL))
    return 1
