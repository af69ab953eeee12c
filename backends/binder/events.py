"""Events on linear forms, and the sites that observing them makes.

An *event* is `lower < form < upper`, or its complement, with flags that say which ends are included. Observing one
adds a row to `above`, `between` or `outside`, and observing that a form with noise is 0 adds one to `equal`.

Everything observed of one form without noise is first gathered into one *constraint*, which a hash table finds by the
form's normalised terms. EP would otherwise count a repeated inequality twice, and would not notice two that contradict
each other. The constraints become sites once the whole program has run.
"""

import math
from typing import NamedTuple

from funfer.backends.binder import case_tables
from funfer.backends.binder.linear_forms import Form, FormTerms, add_row, begin, find, include, is_constant, make_room
from funfer.backends.evaluator.heap import ABOVE_FAULT, fail_if, record, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.primitives import is_finite
from funfer.runtime.abi.binding import BindFault, Ends, Interval
from funfer.runtime.abi.discrete import Role
from funfer.runtime.abi.gates import IN_GATE
from funfer.runtime.native.structs import Struct

CLOSED = int(Ends.LOWER_INCLUDED | Ends.UPPER_INCLUDED)
POINT = CLOSED | int(Ends.POINT)
NO_SITE = -1.0  # the `site` of an `Interval` that has none
_HASH_MULTIPLIER = 0x2545F4914F6CDD1D
_SAME = 2.0**-44  # the relative difference within which two computed numbers are one


class Event(Struct):
    form: Form
    lower: float
    upper: float
    ends: int


class EventBounds(NamedTuple):
    lower: Value
    upper: Value
    ends: Value


def has(ends: Value, flag: Ends) -> Value:
    return (ends & int(flag)) != 0


def contains(lower: Value, upper: Value, ends: Value, x: Operand) -> Value:
    above = (lower < x) | ((lower == x) & has(ends, Ends.LOWER_INCLUDED))
    below = (upper > x) | ((upper == x) & has(ends, Ends.UPPER_INCLUDED))
    return (above & below) ^ has(ends, Ends.OUTSIDE)


@subroutine
def certain(code: Code, binding: View, holds: Value) -> Value:
    """A known truth value as an event: that the constant 0 or 1 is 1."""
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
    return _constrain(code, binding, form, 0.0, 0.0, POINT, origin)


@subroutine
def observe_event(code: Code, binding: View, event: View, origin: Operand) -> Operand:
    form, outside = event.form, has(event.ends, Ends.OUTSIDE)
    is_number = (event.lower == event.lower) & (event.upper == event.upper) & (form.offset == form.offset)
    fail_if(code, binding, ~is_number, BindFault.NOT_FINITE, origin=origin)
    with code.when(is_constant(form)):
        holds = contains(event.lower, event.upper, event.ends, form.offset)
        fail_if(code, binding, ~holds, BindFault.IMPOSSIBLE, origin=origin)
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


def turned(event: View) -> EventBounds:
    """The event's bounds, with the outside of a half line written as the other half line."""
    has_no_lower, has_no_upper = event.lower == -math.inf, event.upper == math.inf
    must_turn = has(event.ends, Ends.OUTSIDE) & (has_no_lower | has_no_upper)
    return EventBounds(
        lower=must_turn.select(has_no_lower.select(event.upper, -math.inf), event.lower),
        upper=must_turn.select(has_no_lower.select(math.inf, event.lower), event.upper),
        ends=must_turn.select(ends_of_neighbour(event.ends), event.ends),
    )


def _mirrored(ends: Value) -> Value:
    """The flags with the lower end's and the upper end's exchanged."""
    lower = has(ends, Ends.UPPER_INCLUDED).select(int(Ends.LOWER_INCLUDED), 0)
    upper = has(ends, Ends.LOWER_INCLUDED).select(int(Ends.UPPER_INCLUDED), 0)
    return (ends & ~CLOSED) | lower | upper


def ends_of_neighbour(ends: Value) -> Value:
    """Those of the half line next to an interval, which includes their common end just if the interval does not."""
    return _mirrored(ends & CLOSED) ^ CLOSED


@subroutine
def _truncate(
    code: Code, binding: View, form: View, lower: Value, upper: Value, width: Value, origin: Operand
) -> Value:
    """Adds the site lower < terms + noise < upper. Returns `ABOVE_FAULT` plus its row, or −1 if it needs none."""
    fail_if(code, binding, ~(width > 0.0), BindFault.IMPOSSIBLE, origin=origin)
    code.leave_if(~is_finite(lower) & ~is_finite(upper), -1 + ABOVE_FAULT)
    with code.when(is_finite(lower) & is_finite(upper)):
        row = add_row(code, binding, "between", form, origin, noise=form.noise, lower=lower, upper=upper, width=width)
        code.leave(row + ABOVE_FAULT)
    # An upper bound on a form is a lower bound on its negative.
    sign, bound = is_finite(lower).select(1.0, -1.0), is_finite(lower).select(lower, -upper)
    return add_row(code, binding, "above", form, origin, sign, noise=form.noise, lower=bound) + ABOVE_FAULT


def normalised(code: Code, binding: View, form: View, lower: Value, upper: Value, ends: Value) -> tuple[View, View]:
    """The same event on the terms alone, scaled so that the newest variable has the coefficient 1. Returns both.

    Dividing a form by that `pivot` multiplies its density at a point by |pivot|, which `log_scale` takes out again.
    """
    newest, pivot = code.cell(0), code.cell(1.0)
    for variable, coefficient in FormTerms(form):
        with code.when(variable > newest.value):
            newest.value, pivot.value = variable, coefficient
    from_lower, from_upper = (lower - form.offset) / pivot.value, (upper - form.offset) / pivot.value
    is_flipped = pivot.value < 0.0
    interval = record(
        code,
        binding,
        Interval,
        lower=is_flipped.select(from_upper, from_lower),
        upper=is_flipped.select(from_lower, from_upper),
        width=(upper - lower) / abs(pivot.value),
        ends=is_flipped.select(_mirrored(ends), ends).to(REAL),
        log_scale=-code.intrinsic("log", abs(pivot.value)),
    )
    unit = begin(code, binding)
    include(code, binding, unit, form.address, 1.0 / pivot.value)
    return unit, interval


def _is_same(a: Value, b: Value) -> Value:
    return (a == b) | (abs(a - b) < _SAME * abs(a + b))


def _hash(code: Code, form: View) -> Value:
    """A sum over the terms, so that their order does not matter.

    Only a coefficient's leading bits count, so that rounding does not matter either. It is first multiplied by π,
    since round numbers lie just where those bits change.
    """
    key = code.cell(0)
    for variable, coefficient in FormTerms(form):
        mixed = (((coefficient * math.pi).bits() >> 28) + (variable << 36)) * _HASH_MULTIPLIER
        key.value += (mixed ^ (mixed >> 32)) * _HASH_MULTIPLIER
    return key.value >> 24


def _has_same_terms(code: Code, binding: View, unit: View, row: Value) -> Value:
    table, terms = binding.constraint, FormTerms(unit)
    first, stop = table.start[row], table.start[row + 1]
    is_same = code.cell(stop - first == unit.count)
    for k in code.range(first, is_same.value.select(stop, first)):
        j = find(code, binding, terms, unit.count, table.variable[k])
        is_same.value &= (j >= 0) & _is_same(terms[(j >= 0).select(j, 0)].coefficient, table.coefficient[k])
    return is_same.value


@subroutine
def _bucket(code: Code, binding: View, unit: View) -> Value:
    """The address of the bucket for the form last built, by linear probing. It holds its constraint's row + 1, or 0."""
    buckets, size = binding.buckets, 2 * binding.constraint.room
    at = code.cell(_hash(code, unit) % size)
    with code.repeat(lambda: buckets[at.value] != 0):
        code.leave_if(_has_same_terms(code, binding, unit, buckets[at.value] - 1), (buckets + at.value).address)
        at.value = (at.value + 1) % size
    address: Value = (buckets + at.value).address
    return address


def constraint(binding: View, row: Value) -> View:
    return View(Interval, (binding.constraint.parameter + row * len(Interval.fields)).address)


def _holds_at(interval: View, point: Value) -> Value:
    """A point that differs from an end only by rounding counts as that end."""
    x = _is_same(point, interval.upper).select(interval.upper, point)
    x = _is_same(point, interval.lower).select(interval.lower, x)
    return contains(interval.lower, interval.upper, interval.ends.to(INT), x)


@subroutine
def _constraint_on(code: Code, binding: View, unit: View, origin: Operand) -> Value:
    bucket = Pointer.at(_bucket(code, binding, unit), binding.buckets.item)
    with code.when(bucket[0] == 0):
        anywhere = {"lower": -math.inf, "upper": math.inf, "width": math.inf, "ends": 0.0, "log_scale": 0.0}
        binding.has_buckets = 1
        bucket[0] = add_row(code, binding, "constraint", unit, origin, 1.0, site=NO_SITE, **anywhere) + 1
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
    both = constraint(binding, row)
    fail_if(code, binding, intersect(code, both, new) == 0, BindFault.IMPOSSIBLE, origin=origin)
    is_empty = (both.width < 0.0) | ((both.width == 0.0) & ((both.ends.to(INT) & CLOSED) != CLOSED))
    fail_if(code, binding, is_empty, BindFault.IMPOSSIBLE, origin=origin)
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

    # Each end comes from the tighter interval, and where they tie it is included only if both include it.
    raised, lowered = new.lower > old.lower, new.upper < old.upper
    low_end = raised.select(new_ends, (new.lower == old.lower).select(old_ends & new_ends, old_ends))
    high_end = lowered.select(new_ends, (new.upper == old.upper).select(old_ends & new_ends, old_ends))
    old.ends = ((low_end & int(Ends.LOWER_INCLUDED)) | (high_end & int(Ends.UPPER_INCLUDED))).to(REAL)
    old.lower, old.upper = raised.select(new.lower, old.lower), lowered.select(new.upper, old.upper)
    # A width that was given has more digits than the difference of two ends.
    old.width = (raised ^ lowered).select(old.upper - old.lower, raised.select(new.width, old.width))
    return 1


def constraints_to_sites(code: Code, binding: View, has_gates: bool) -> None:
    """Each becomes a row of `exact`, `above` or `between`, or of `gated` if some case says more of its form."""
    table, top = binding.constraint, binding.top
    for row in code.range(table.count):
        interval, origin, first = constraint(binding, row), table.origin[row], table.start[row]
        form = begin(code, binding)
        form.count = table.start[row + 1] - first
        make_room(code, binding, form.count)
        for j in code.range(form.count):
            FormTerms(form)[j] = table.variable[first + j], table.coefficient[first + j]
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
    interval.site = (succeeded(site) - ABOVE_FAULT).to(REAL)
    return 1


@subroutine
def _constraint_to_gate(code: Code, binding: View, form: View, interval: View, row: Value) -> int:
    """Some case says more of this form, so what holds in all cases joins that case's gate."""
    code.leave_if((interval.lower == -math.inf) & (interval.upper == math.inf), 1)
    fields = {name: getattr(interval, name) for name in Interval.fields} | {"site": row.to(REAL)}
    origin = binding.constraint.origin[row]
    leaf = add_row(code, binding, "gated", form, origin, 1.0, noise=0.0, stand_in=0.0, **fields) + 1
    succeeded(
        case_tables.add_factor_table(code, binding, case_tables.constant(code, binding, leaf), Role.GAUSSIAN, origin)
    )
    return 1


@subroutine
def ask_probability(code: Code, binding: View, event: View, origin: Operand) -> int:
    """Adds a row to `event`. An event on a constrained form is asked of the cut distribution, not of its Gaussian."""
    form = event.form

    def ask(of: View, lower: Operand, upper: Operand, ends: Operand, given: Operand = NO_SITE) -> None:
        add_row(code, binding, "event", of, origin, noise=of.noise, lower=lower, upper=upper, ends=ends, given=given)
        code.leave(1)

    def decided(holds: Value) -> None:
        """Asks whether the constant 0 lies in [0, 1], or in [1, 1]."""
        ask(begin(code, binding), holds.select(0.0, 1.0), 1.0, float(CLOSED))

    fail_if(
        code, binding, (event.lower != event.lower) | (event.upper != event.upper), BindFault.NOT_FINITE, origin=origin
    )
    with code.when(is_constant(form)):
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
