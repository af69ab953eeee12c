"""Linear forms: offset + Σ aⱼ xⱼ + noise, where the noise stands for the draws that nothing else uses.

A form's terms follow it in the heap. Each variable has at most one, and no coefficient is 0, so `x + x` is `2x`, and a
player on both sides of a game cancels out.
"""

import math
from collections.abc import Iterator

from funfer.backends.evaluator.heap import fail_if, record, reserve, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.primitives import is_finite
from funfer.runtime.abi.binding import PARAMETERS, BindFault
from funfer.runtime.native.structs import Struct

_ROUNDING = 2.0**-50
_FEW_TERMS = 16
_BROAD = 1e60


class Form(Struct):
    """`noise` is a variance."""

    count: int
    offset: float
    noise: float


class Terms:
    """A form's pairs of a variable and a coefficient."""

    def __init__(self, form: View) -> None:
        self._form = form
        self._words = Pointer.at(form.address, INT) + len(Form.fields)

    def __getitem__(self, j: Operand) -> tuple[Value, Value]:
        return self._words[2 * j], self._words.of(REAL)[2 * j + 1]

    def __setitem__(self, j: Operand, term: tuple[Operand, Operand]) -> None:
        self._words[2 * j], self._words.of(REAL)[2 * j + 1] = term

    def __iter__(self) -> Iterator[tuple[Value, Value]]:
        for j in self._words.code.range(self._form.count):
            yield self[j]


@subroutine
def _begin(code: Code, binding: View, offset: Operand, noise: Operand) -> Value:
    return record(code, binding, Form, count=0, offset=offset, noise=noise).address


def begin(code: Code, binding: View, offset: Operand = 0.0, noise: Operand = 0.0) -> View:
    """A form without terms. It can grow until something else is allocated."""
    return View(Form, succeeded(_begin(code, binding, offset, noise)))


def find(code: Code, binding: View, terms: Terms, count: Value, variable: Value) -> Value:
    """The variable's place in the form last built, or −1.

    A few terms are searched. More are a sparse set: `slot` is believed only if the term that it names agrees.
    """
    found = code.cell(-1)
    for is_short in code.either(count <= _FEW_TERMS):
        if is_short:
            for j in code.range(count):
                found.value = (terms[j][0] == variable).select(j, found.value)
        else:
            j = (binding.slot[variable] < count).select(binding.slot[variable], 0)
            found.value = (terms[j][0] == variable).select(j, -1)
    return found.value


@subroutine
def _include(code: Code, binding: View, form: View, other: View, scale: Value) -> int:
    reserve(code, binding, 2 * other.count)
    form.offset += scale * other.offset
    form.noise += scale * (scale * other.noise)
    terms, count = Terms(form), code.cell(form.count)
    for variable, coefficient in Terms(other):
        addend, j = scale * coefficient, find(code, binding, terms, count.value, variable)
        with code.when(j >= 0):
            total = terms[j][1] + addend
            terms[j] = variable, total
            with code.when(abs(total) < _ROUNDING * abs(addend)):
                count.value -= 1
                terms[j] = last = terms[count.value]
                binding.slot[last[0]] = j
        with code.when((j < 0) & (addend != 0.0)):
            terms[count.value] = variable, addend
            count.value += 1
            with code.when(count.value > _FEW_TERMS):
                for k in code.range((count.value == _FEW_TERMS + 1).select(0, count.value - 1), count.value):
                    binding.slot[terms[k][0]] = k
    form.count = count.value
    binding.top = form.address + 8 * (len(Form.fields) + 2 * count.value)
    return 1


def include(code: Code, binding: View, form: View, other: Value, scale: Operand = 1.0) -> None:
    """Adds `scale` × `other` to the form last begun."""
    succeeded(_include(code, binding, form, View(Form, other), code.value(scale)))


@subroutine
def add_terms(code: Code, binding: View, table: View, form: View, sign: Operand, origin: Operand) -> Value:
    """Starts a row, leaving room for one more term. Returns the table's new count."""
    row = table.count
    at = code.cell(table.start[row])
    is_full = (row == table.room) | (at.value + form.count >= table.term_room)
    fail_if(code, binding, is_full, BindFault.TABLE_FULL, found=table.address)
    finite = code.cell(is_finite(form.offset) & is_finite(form.noise))
    for variable, coefficient in Terms(form):
        table.variable[at.value], table.coefficient[at.value] = variable, sign * coefficient
        finite.value &= is_finite(coefficient)
        at.value += 1
    fail_if(code, binding, ~finite.value, BindFault.NOT_FINITE, origin=origin)
    table.start[row + 1], table.origin[row] = at.value, origin
    table.count = count = code.value(row + 1)
    return count


def add_row(
    code: Code, binding: View, name: str, form: View, origin: Operand, sign: Operand = 1.0, **parameters: Operand
) -> Value:
    """Returns the row's number."""
    table, names = getattr(binding, name), PARAMETERS[name]
    row = succeeded(add_terms(code, binding, table, form, sign, origin)) - 1
    for k, parameter in enumerate(names):
        table.parameter[row * len(names) + k] = parameters[parameter]
    return row


def spread(code: Code, binding: View, form: View) -> Value:
    """The size of the form's prior variance, taking its terms as independent."""
    total = code.cell(form.noise)
    for variable, coefficient in Terms(form):
        total.value += coefficient * coefficient * binding.spread[variable]
    return total.value


@subroutine
def settle(code: Code, binding: View, form: View, most_terms: Operand, origin: Operand) -> Value:
    """The same value as a form that may be used many times: its noise becomes a variable.

    So does a form with more than `most_terms`, which keeps a running sum from growing with its chain.
    """
    code.leave_if((form.noise == 0.0) & (form.count <= most_terms), form.address)
    variable = binding.variables
    fail_if(code, binding, variable == binding.variable_room, BindFault.VARIABLES_FULL)
    fail_if(code, binding, ~is_finite(form.noise), BindFault.NOT_FINITE, origin=origin)
    binding.variables = variable + 1
    binding.prior[variable], binding.slot[variable] = (form.count == 0).select(form.noise, math.inf), 0
    binding.spread[variable] = spread(code, binding, form)
    with code.when(form.count > 0):
        link = binding.link
        end = link.start + (add_row(code, binding, "link", form, origin, noise=form.noise, target=0.0) + 1)
        link.variable[end[0]], link.coefficient[end[0]] = variable, -1.0
        end[0] += 1
    settled = begin(code, binding, form.offset)
    reserve(code, binding, 2)
    Terms(settled)[0], settled.count = (variable, 1.0), 1
    binding.top += 16
    return settled.address


def without_noise(code: Code, binding: View, form: View, origin: Operand) -> View:
    return View(Form, succeeded(settle(code, binding, form, form.count, origin)))


def free(code: Code, binding: View, centre: Operand, spread: Operand, origin: Operand) -> View:
    """A new variable about that centre, whose prior is for other factors to give.

    The stores need a proper one, so it gets one that is flat but for a constant, and that constant is taken out again.
    """
    variable = binding.variables
    form = View(Form, succeeded(settle(code, binding, begin(code, binding, centre, _BROAD), 0, origin)))
    binding.spread[variable] = spread
    binding.log_weight += 0.5 * math.log(2 * math.pi * _BROAD)
    return form
